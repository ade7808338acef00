"""One plant under many headers and clocks gives the same fit, or a refusal that names the cause."""

import numpy as np
import pytest
from logs_for_tests import assert_exact, respond, steps, write_table

from koopman_h2_ros import DataError, read_log
from koopman_h2_ros.cli.main import main

N = 400
K = np.arange(N)
T, U, OTHER = 0.01 * K, steps(N, 1), steps(N, 1, 5)
X = respond(U)
NANOS = 1_700_000_000 * 10**9 + 10**7 * K

# name: the clock's columns, and for a clock that cannot be known, the option that settles it
CLOCKS = {
    "seconds": ({"t": T}, None),
    "marked": ({"time_ms": 10 * K}, None),
    "bracketed": ({"Time(us)": 10**4 * K}, None),
    "Unix": ({"timestamp": 1.7e9 + T}, None),
    "Unix milliseconds": ({"stamp": NANOS // 10**6}, None),
    "two parts": (dict(zip(("sec", "nanosec"), divmod(NANOS, 10**9), strict=True)), None),
    "timeval": (dict(zip(("tv_sec", "tv_usec"), divmod(NANOS // 1000, 10**6), strict=True)), None),
    "beside a temperature": ({"Timestamp": T, "T": 21 + 0.002 * K}, None),
    "twice": ({"time": T, "timestamp": NANOS // 1000}, None),
    "beside a wall clock's hands": (
        {"t": T, "Hour": 0 * K, "Minute": (58 + T) // 60, "Second": (58 + T) % 60 // 1},
        None,
    ),
    "seconds and millis": ({"seconds": 50 + K // 100, "millis": K % 100 * 10}, None),
    "uptime": ({"time": 432_000_000 + 10 * K}, {"time_unit": "ms"}),
    "long uptime": ({"time": 3_000_000_000 + 10 * K}, {"time_unit": "ms"}),
    "uptime in microseconds": ({"time": 432 * 10**9 + 10**4 * K}, {"time_unit": "us"}),
    "two paces": ({"time": 2 * T, "sim_time": T}, {"time": "sim_time"}),
}


def random_table(rng, columns):
    between = rng.choice([",", ";", "\t", " ", ", ", "   "])
    mark = "," if "," not in between and rng.random() < 0.4 else "."
    index = rng.choice(["", "", "", "unnamed", "absent"])
    index = "absent" if index and not between.strip(" ") else index

    def run(rows, counted):
        names = list(rng.permutation(list(columns)))
        lines = [between.join([""] * (index == "unnamed") + names)]
        for k in rows:
            cells = [f"{columns[name][k]:.16g}".replace(".", mark) for name in names]
            remark = rng.choice(["", " # load added", "  // checked, fine"], p=[0.98, 0.01, 0.01])
            lines.append(between.join([str(k + counted)] * bool(index) + cells) + remark)
        return lines

    cut = N if rng.random() < 0.6 else int(rng.integers(100, 300))
    lines = run(K[:cut], 1) + (run(K[cut:], 1) if cut < N else [])
    if rng.random() < 0.3 and not index:
        lines[0] = f"# {lines[0]}"
    above = [
        [],
        ["Bench A: run 7", ""],
        [between.join(["Kp", "Ki", "Kd"]), between.join(["2", f"0{mark}5", "0"]), ""],
        [f"Sample time (ms){between}10", "# rise time in ms: 440"],
        [f"gain{between}2", f"mode{between}fast"],
        ["# logged on 2024-01-31", "# rate: 100 Hz"],
    ][rng.integers(6)]
    return rng.choice(["\n", "\r\n"]).join(above + lines) + "\n"


@pytest.mark.parametrize("seed", range(260))
def test_any_layout_and_clock(tmp_path, seed):
    rng, (clock, option) = np.random.default_rng(seed), list(CLOCKS.values())[seed % len(CLOCKS)]
    columns = clock | {"x": X, "u": U} | ({"ref": OTHER} if rng.random() < 0.5 else {})
    path = tmp_path / "log.txt"
    path.write_bytes(random_table(rng, columns).encode())
    if option:
        with pytest.raises(DataError, match=f"ambiguous.*Set {next(iter(option))} "):
            read_log(path, "x", "u")
    assert_exact(path, least=N - 3, **option or {})


@pytest.mark.parametrize(
    "header",
    [
        "# time,x,u\n# ms,V,V",
        "time,x,u\nclock,angle,drive\n[ms],[rad],[V]",
        "ms,V,V\ntime,x,u",
        "# Time is in milliseconds\ntime,x,u",
        "# time unit: ms\ntime,x,u",
        "# columns: time,x,u\n# units: ms,V,V",
    ],
)
def test_a_unit_is_found_wherever_the_header_gives_it(tmp_path, header):
    assert_exact(write_table(tmp_path / "log.csv", header, 0.1 * K, X, U), period=1e-4)


@pytest.mark.parametrize("first", [0.4, 45_356.4, 61_000.4, 739_316.4, 2_460_375.9])
def test_a_clock_that_may_count_days_is_refused(tmp_path, first):
    path = write_table(tmp_path / "log.csv", "time,x,u", first + 10 * K / 86400, X, U)
    with pytest.raises(DataError, match="may count days"):
        read_log(path, "x", "u")
    assert read_log(path, "x", "u", time_unit="d")[0].dt == pytest.approx(10, rel=1e-4)


@pytest.mark.parametrize("copies", [2, 3])
def test_rows_that_are_written_again_keep_the_period(tmp_path, copies):
    columns = (np.repeat(column, copies) for column in (T, X, U))
    assert_exact(write_table(tmp_path / "log.csv", "t,x,u", *columns), least=N - 3)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("time,x,u", "{k:02}:30,{x},{u}", "set time to none and give dt"),
        ("time,x,u", "10:15:{k:02}:000,{x},{u}", "set time to none and give dt"),
        ("time [x10 ms],x,u", "{k},{x},{u}", "set time to none and give dt"),
        ("time,x,u", "6384500000{k:02}000000,{x},{u}", "ticks of 100 ns.*dt to 0.1"),
        ("time,x,u", "0.{k:02},{x},{u},1", "only 3 names for 4 columns"),
    ],
)
def test_a_refusal_says_what_to_do(tmp_path, header, row, cause):
    rows = [row.format(k=k, x=X[k], u=U[k]) for k in range(24)]
    (tmp_path / "log.csv").write_text("\n".join([header, *rows]))
    with pytest.raises(ValueError, match=cause):
        read_log(tmp_path / "log.csv", "x", "u")


def test_a_slow_clock_in_two_parts(tmp_path):
    parts = divmod(1_700_000_000 * 10**9 + 1_010_000_000 * K, 10**9)
    assert_exact(write_table(tmp_path / "log.csv", "sec,nanosec,x,u", *parts, X, U), period=1.01)


def test_a_slow_unix_clock_needs_no_option(tmp_path, caplog):
    assert_exact(write_table(tmp_path / "log.csv", "time,x,u", 1.7e9 + 10 * K, X, U), period=10)
    assert "Unix time in 2023" in caplog.text


def test_a_lone_t_is_a_time_only_where_it_behaves_as_one(tmp_path):
    path = tmp_path / "log.csv"
    assert_exact(write_table(path, "X,U,T", X, U, T), "X", "U")
    assert_exact(write_table(path, "X,U,T", X, U, 21 + OTHER), "X", "U", dt=0.01)
    write_table(path, "X,U,T", X, U, 21 + 0.002 * K)
    with pytest.raises(DataError, match="time or a temperature"):
        read_log(path, "X", "U", dt=0.01)
    assert_exact(path, "X", "U", time="none", dt=0.01)


@pytest.mark.parametrize(
    "header",
    [
        "Time,x,Time.1,u",
        "Time,x,Time,u",
        "t1,x,t2,u",
        "t_x,x,t_u,u",
        "x time (s),x,u time (s),u",
        "time,x,time_u,u",
        "x/time,x/v,u/time,u/v",
    ],
)
def test_each_signal_may_have_a_time_of_its_own(tmp_path, header):
    u = steps(N)
    slow = [np.append(each[5::5], np.full(N - N // 5 + 1, np.nan)) for each in (T, u)]
    path = write_table(tmp_path / "log.csv", header, T, respond(u), *slow)
    assert_exact(path, *header.split(",")[1::2], least=N - 6)


def test_times_that_cannot_be_told_apart_take_a_list(tmp_path):
    path = write_table(tmp_path / "log.csv", "Time,Time.1,x,u", T, T + 0.05, X, np.roll(U, -5))
    with pytest.raises(DataError, match="ambiguous.*one for each state and input"):
        read_log(path, "x", "u")
    assert_exact(path, time=["Time", "Time.1"])


def test_a_recorders_clock_is_doubted_where_the_stamps_keep_another_pace(tmp_path):
    path = write_table(tmp_path / "log.csv", "__time,/j/header/stamp,/j/x,/u", 2 * T, T, X, U)
    assert "simulator" in read_log(path, "/j/x", "/u")[0].origin.doubts[0]


@pytest.mark.parametrize(
    ("header", "between"),
    [
        ("t\tx\t\tu\tref", "\t"),
        ("t\t\tx\t\tu\t\tref", "\t"),
        ("t,x (m, filtered),u,ref", ","),
        ("#,t,x,u,ref", ","),
        ("t,x,u,ref,Comment", ","),
        ("Columns: t x u ref", " "),
    ],
)
def test_a_wider_header_that_fits_in_one_way(tmp_path, header, between):
    assert_exact(write_table(tmp_path / "log.csv", header, T, X, U, OTHER, between=between))


def test_a_wider_header_that_does_not_is_refused_until_numbers_are_given(tmp_path):
    path = write_table(tmp_path / "log.csv", "t,x,filtered,u,ref", T, X, U, OTHER)
    with pytest.raises(DataError, match="header is ambiguous.*5 names.*4 cells.*column numbers"):
        read_log(path, "x", "u")
    assert_exact(path, "1", "2", time="0")


def test_an_appended_run_with_another_unit_is_refused(tmp_path):
    runs = [
        write_table(tmp_path / "a", f"t [{unit}],x,u", T, X, U).read_text() for unit in ("s", "ms")
    ]
    (tmp_path / "log.csv").write_text("".join(runs))
    with pytest.raises(DataError, match=f"line {N + 2} is another header"):
        read_log(tmp_path / "log.csv", "x", "u")


def test_an_echo_of_two_publishers(tmp_path):
    rows = []
    for k, (x, u) in enumerate(zip(X, U, strict=True)):
        first, *others = (
            "{},{},".format(*divmod(NANOS[k] + ms * 10**6, 10**9)) for ms in (0, 2, 7)
        )
        rows += [
            f"{first},base,elbow,0.0,{x},0.0,0.0,0.0,{u}",
            *(f"{o},finger,0.1,0.0,0.0" for o in others),
        ]
    (tmp_path / "echo.csv").write_text("\n".join(rows[1:]))
    assert_exact(tmp_path / "echo.csv", "position/elbow", "effort/elbow")


def test_inspect_prints_its_reasons(tmp_path, capsys):
    header = "Kp,Ki\n2,1\n\nT,Timestamp,x,u\nC,ms,m,V"
    main(["inspect", str(write_table(tmp_path / "log.csv", header, 21 + T, 10 * K, X, U))])
    text = capsys.readouterr().out
    assert "Header: line 4" in text and "Clock: 'Timestamp' (column 1), because" in text
    assert "is ms, because the file marks it" in text
