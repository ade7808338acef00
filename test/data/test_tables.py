"""CSV, TSV, .npz and .mat, as people save them."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from plants_for_tests import record
from scipy.io import savemat

from koopman_h2_ros import DataError, OptionError, read_log
from koopman_h2_ros.data import streams
from koopman_h2_ros.data.readers import text

X, U = (signal[:60].round(5) for signal in record())
T = np.arange(60) / 100
NOON = datetime(2024, 3, 1, 23, 59, 59, 800000)


def table(times=T, header="t,é,b,u"):
    rows = [f"{t},{a},{b},{u}" for t, (a, b), (u,) in zip(times, X, U, strict=True)]
    return "\n".join([header, *rows]) + "\n"


def dated(form):
    return table([f"{NOON + timedelta(seconds=t):{form}}" for t in T])


CLEAN = table()
BODY = CLEAN.split("\n", 1)[1]
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": '"'
    + CLEAN.replace(",", '","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "padded and quoted": table(header=' "T" , "É",B ,  U').replace(",", ", "),
    "units in the header": table(T * 1000, "Time (ms),é [m],b (m/s),u [V]"),
    "units row": table(T * 1000, "t,é,b,u\nms,m,m/s,V"),
    "title": "Run 7, bench A\nRate,100\n\n" + CLEAN,
    "groups": "clock,plant,plant,drive\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "blank rows": CLEAN.replace("\n0.2,", "\n\n  \n,,,\n# halfway\n0.2,") + ",,,\n\n",
    "savetxt": "# " + CLEAN.replace(",", " "),
    "spaces and units": table(header="Time [s],é (m),b,u").replace(",", " "),
    "an abbreviated unit": table(T * 1000, "Time (msec.),é,b,u"),
    "a temperature named T": table([f"{t},{20 + 9 * t}" for t in T], "Sample time,T,é,b,u"),
    "minus signs": CLEAN.replace("-", "\u2212"),
    "nanoseconds": table(1_700_000_000_000_000_000 + 10**7 * np.arange(60)),
    "nanoseconds from zero": table(10**7 * np.arange(60)),
    "Unix seconds": table(1.7e9 + T),
    "ISO dates": dated("%Y-%m-%dT%H:%M:%S.%f+01:00"),
    "German dates": dated("%d.%m.%Y %H:%M:%S.%f"),
    "American dates": dated("%m/%d/%Y %I:%M:%S.%f %p"),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, state=("é", "b"), input="u", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, state, input, **options)

    return write_and_read


def assert_clean(episodes):
    (episode,) = episodes
    assert episode.dt == 0.01
    np.testing.assert_array_equal(episode.x, X)
    np.testing.assert_array_equal(episode.u[:59], U[:59])


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, name):
    assert_clean(read(SAME[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,é,b,u\n", "no rows"),
        (b"PK\x03\x04\0\0\x08\0" + bytes(range(200)), "not a text table"),
        (table(range(0, 600, 10)), "ambiguous.*time_unit"),
        (table(45356.5 + T / 86400), "ambiguous.*spreadsheet"),
        (table(header="t motor é b u").replace(",", " "), "header is ambiguous"),
        (table(header="Zeit [Std],é,b,u"), "unknown; set time_unit"),
        (table([f"{t},{3 * t}" for t in T], "time,time,é,b,u"), "time is ambiguous"),
        (table(np.arange(60) // 4 * 0.04 + T / 100), "bursts.*0.00959 s apart"),
        (table(T[::-1]), "backwards"),
        (table(T.round(1)), "too coarse"),
        (table(header="t,é,b,u,b"), "ambiguous"),
        (table(header="n,é,b,u"), "no time column.*dt"),
        (CLEAN.replace("\n0.3,", "\nabout 0.3,"), "line 32, column 't'.*about"),
        (CLEAN.replace("\n0.0,", "\nabout 0.0,"), "line 2, column 't'.*about"),
        (CLEAN.replace("\n0.3,", "\n0,3,"), "line 32 has 5 cells"),
        ("t_s;é;b;u\n1;1,234;2;3\n2;2,345;3;4\n", "line 2.*ambiguous.*decimal"),
        (table(header="t,éa,b,u"), "Did you mean 'éa'"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_what_is_ambiguous_or_broken_is_named(read, content, message):
    with pytest.raises((DataError, OptionError), match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert_clean(read(table(range(0, 600, 10)), time_unit="ms"))
    assert_clean(read(table(range(60)), time="none", dt=0.01))
    assert_clean(read(table(header="t,ж,b,u").encode("cp1251"), ["ж", "b"], encoding="cp1251"))
    assert read("t_s;é;b;u\n1;1,234;2;3\n2;2,345;3;4\n", decimal="comma")[0].x[0, 0] == 1.234


@pytest.mark.parametrize(
    "row", ["0.3,nan,0,0", "0.3,0,,0", "0.3,0,0,", "0.3,#N/A,0,0", "0.3,1", ""]
)
def test_a_lost_row_splits_the_episode(read, caplog, row):
    lines = CLEAN.splitlines()
    lines[31] = row
    before, after = read("\n".join(lines))
    np.testing.assert_array_equal(np.vstack([before.x, after.x]), np.delete(X, 30, axis=0))
    assert ("Dropped 1 sample" if row else "1 gap") in caplog.text


def test_resets_and_an_episode_column_split(read):
    assert [e.pairs for e in read(CLEAN + BODY)] == [e.pairs for e in read(CLEAN * 2)] == [59, 59]
    marked = table([f"{'ab'[k >= 20]},{t}" for k, t in enumerate(T)], "Episode,t,é,b,u")
    assert [episode.pairs for episode in read(marked)] == [19, 39]


def test_plotjuggler_export(read):
    lines = ["__time,/cmd/data[0],/joint_states/j/position,/joint_states/j/velocity,/other"]
    for t, (a, b), (u,) in zip(T + 1.7e9, X, U, strict=True):
        lines += [f"{t - 0.002:.6f},{u},,,", f"{t:.6f},,{a},{b},", f"{t + 0.001:.6f},,,,7"]
    state = ["/joint_states/position/j", "/joint_states/j/velocity"]
    assert_clean(read("\n".join(lines), state, "/cmd/data[0]"))


def test_topic_echo_with_joints_in_any_order(read):
    lines = []
    for k, ((a, b), (u,)) in enumerate(zip(X, U, strict=True)):
        joints = f"j,k,{a},{b},,{u},0.0" if k % 2 == 0 else f"k,j,{b},{a},,0.0,{u}"
        lines.append(f"1700000000,{k * 10**7},,{joints}")
    assert_clean(read("\n".join(lines), ["position/j", "position/k"], "effort/j"))
    assert_clean(read("\n".join(lines), [5, 6], [8]))


def test_a_table_without_a_header_goes_by_number(read):
    assert_clean(read(BODY, [1, 2], [3], time="0"))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_arrays(tmp_path, suffix):
    def saved(**arrays):
        path = tmp_path / f"log{suffix}"
        np.savez(path, **arrays) if suffix == ".npz" else savemat(path, arrays)
        return path

    assert_clean(read_log(saved(t=T, a=X[:, 0], b=X[:, 1], u=U), "a,b", "u"))
    assert_clean(read_log(saved(dt=0.01, x=X.T, u=U[:-1]), "x", "u"))
    assert_clean(read_log(saved(t=T, x=X, u=U[:-1]), "x[0],x[1]", "u"))
    with pytest.raises(DataError, match="differ in length"):
        read_log(saved(x=X, u=U[:40]), "x", "u", dt=0.01)
    path = saved(x=X, u=U)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(DataError, match="truncated"):
        read_log(path, "x", "u", dt=0.01)


def test_a_struct_brings_its_own_time(tmp_path):
    for clock in ({"t": T}, {"Ts": 0.01}):
        savemat(tmp_path / "log.mat", {"log": {"x": X, "u": U, **clock}})
        assert_clean(read_log(tmp_path / "log.mat", "log/x", "log/u"))


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "log.npz", x=np.array([{}] * 60), u=U)
    with pytest.raises(OptionError, match="no column 'x'"):
        read_log(tmp_path / "log.npz", "x", "u", dt=0.01)


def test_batches_may_end_anywhere(read, monkeypatch):
    monkeypatch.setattr(text, "_BATCH", 100)
    noted = CLEAN.replace("\n", ",\n").replace(",\n", ",note\n", 1).replace("5,\n", '5,"a\nb"\n')
    assert_clean(read(noted))
    with pytest.raises(DataError, match="line 32"):
        read(CLEAN.replace("\n0.3,", "\nx,"))


def test_a_log_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(streams, "MAX_VALUES", 100)
    with pytest.raises(DataError, match="too large"):
        read(CLEAN)


@pytest.mark.parametrize("seed", range(60))
def test_random_damage_gives_episodes_or_a_clear_error(read, seed):
    rng, damaged = np.random.default_rng(seed), bytearray(CLEAN.encode())
    for position in rng.integers(len(damaged) // (1 + seed % 3 * 10), size=3):
        damaged[position] = rng.choice(list(b',;\n"\t -e#\xff:'))
    try:
        episodes = read(bytes(damaged))
    except (DataError, OptionError) as error:
        assert "log.csv" in str(error)
    else:
        assert 0 < sum(episode.pairs for episode in episodes) < 70
