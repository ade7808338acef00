"""Logs of real loops: slow passes, PX4's and SysId's files, and formats that are not read."""

import json
import struct

import numpy as np
import pytest

from koopman_h2_ros import DataError, Episode, OptionError, identify, read_log
from koopman_h2_ros.cli.main import main


def lag(u, steps):
    x = np.zeros(len(u))
    for k in range(len(u) - 1):
        x[k + 1] = x[k] + steps[k + 1] * (0.05 * u[k] - 0.02 * x[k])
    return x


def table(path, steps, kept=slice(None)):
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, len(steps)), 5)[: len(steps)]
    rows = np.c_[np.cumsum(1000 * steps).round(), lag(u, steps), u][kept]
    np.savetxt(path, rows, "%.9g", ",", header="time (us),x,u", comments="")
    return path


@pytest.mark.parametrize("slow", [1.65, 1.8, 2.5])
def test_a_slow_pass_is_no_gap(tmp_path, slow):
    rng = np.random.default_rng(1)
    steps = 1 + 0.015 * rng.normal(size=4000) + (slow - 1) * (rng.random(4000) < 0.04)
    (episode,) = read_log(table(tmp_path / "log.csv", steps), "x", "u")
    assert episode.pairs == 3999


def test_a_lost_row_among_slow_passes_is_one(tmp_path):
    rng = np.random.default_rng(1)
    steps = 1 + 0.015 * rng.normal(size=4000) + 0.65 * (rng.random(4000) < 0.04)
    kept = np.delete(np.arange(4000), [1000, 2500])
    assert len(read_log(table(tmp_path / "log.csv", steps, kept), "x", "u")) == 3


def ulog(path, count=500, delays=None, dropout=None):
    """Write a log by the format's specification: an attitude, and two instances of an output.

    The attitude is sent `delays` after it was sampled. Before the row `dropout`, data was lost.
    """

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, count // 5), 5)
    roll = lag(u, np.ones(count))
    parts = [b"ULog\x01\x125\x01" + bytes(8)]
    parts += [
        message("F", b"vehicle_attitude:uint64_t timestamp;uint64_t timestamp_sample;float[4] q;")
    ]
    parts += [message("F", b"actuator_outputs:uint64_t timestamp;float[2] output;")]
    for number, (instance, name) in enumerate(
        [(0, b"vehicle_attitude"), (0, b"actuator_outputs"), (1, b"actuator_outputs")]
    ):
        parts.append(message("A", struct.pack("<BH", instance, number) + name))
    for k in range(count):
        stamp = 7_000_000 + 4000 * k
        parts += [message("O", struct.pack("<H", 3))] * (k == dropout)
        times = (stamp, 0) if delays is None else (stamp + delays[k], stamp)
        turn = np.cos(roll[k] / 2), np.sin(roll[k] / 2), 0, 0
        parts.append(message("D", struct.pack("<H2Q4f", 0, *times, *turn)))
        parts += [message("D", struct.pack("<HQ2f", i, stamp, 0, (i - 1) * u[k])) for i in (1, 2)]
    path.write_bytes(b"".join(parts))
    return roll, u


def test_a_px4_state_has_its_samples_time_and_a_dropout_ends_an_episode(tmp_path):
    pytest.importorskip("pyulog", reason="pyulog is not installed")
    signals = "vehicle_attitude/q/roll", "actuator_outputs_1/output[1]"
    roll, u = ulog(file := tmp_path / "late.ulg", delays=[5000, 7000] * 250)
    (episode,) = read_log(file, *signals)
    assert episode.x[:, 0] == pytest.approx(roll, abs=1e-6)
    assert episode.u[:499, 0] == pytest.approx(u[:499], abs=1e-6)
    ulog(file, dropout=200)
    assert [len(e.x) for e in read_log(file, *signals)] == [200, 300]


def test_a_sysid_file_is_in_its_units_and_its_voltage_drives_the_way_it_moves(tmp_path):
    times = np.arange(100) / 200
    rows = np.c_[times, 7 + 0 * times, -(times**2), -2 * times]
    content = {"fast-backward": rows.tolist(), "unitsPerRotation": 0.5, "units": "Meters"}
    (file := tmp_path / "data.json").write_text(json.dumps(content))
    (episode,) = read_log(file, ["position", "velocity"], "voltage")
    assert episode.x == pytest.approx(rows[:, 2:] / 2) and (episode.u == -7).all()
    file.write_text(json.dumps(content | {"unitsPerRotation": "far"}))
    with pytest.raises(DataError, match="unitsPerRotation"):
        read_log(file, "position", "voltage")


@pytest.mark.parametrize("name", ["times", "Timestamps", "tvec"])
def test_an_array_with_a_plural_name_is_the_clock(tmp_path, name):
    x, u = np.random.default_rng(0).normal(size=(2, 100))
    np.savez(file := tmp_path / "log.npz", x=x, u=u, **{name: 0.02 * np.arange(100)})
    assert read_log(file, "x", "u")[0].dt == pytest.approx(0.02)


def test_a_px4_log_is_read_under_any_name(tmp_path, capsys):
    pytest.importorskip("pyulog", reason="pyulog is not installed")
    roll, u = ulog(file := tmp_path / "flight.dat")
    (episode,) = read_log(file, "vehicle_attitude/q/roll", "/actuator_outputs_1/output[1]")
    assert episode.dt == 0.004 and episode.x[:, 0] == pytest.approx(
        roll[: len(episode.x)], abs=1e-6
    )
    assert episode.u[:, 0] == pytest.approx(u[: len(episode.u)], abs=1e-6)
    assert main(["inspect", str(file)]) == 0 and "vehicle_attitude/q[3]" in capsys.readouterr().out
    for state, words in (
        ("vehicle_atitude/q[0]", "vehicle_attitude"),
        ("vehicle_attitude/p", "no field"),
    ):
        with pytest.raises(OptionError, match=words):
            read_log(file, state, "actuator_outputs/output[0]")


@pytest.mark.parametrize(
    ("width", "state", "volts"), [(4, "velocity", "voltage"), (9, "left_position", "left_voltage")]
)
def test_each_test_of_a_sysid_file_is_an_episode(tmp_path, capsys, width, state, volts):
    rng = np.random.default_rng(0)
    tests = {
        name: np.c_[30 * k + np.arange(100) / 200, rng.normal(size=(100, width - 1))]
        for k, name in enumerate(("slow-forward", "fast-backward", "fast-forward"))
    }
    content = {name: tests[name].tolist() for name in sorted(tests)} | {"sysid": True}
    (file := tmp_path / "data.txt").write_text(json.dumps(content, indent=2), "utf-8-sig")
    episodes = read_log(file, state, volts)
    assert [e.x[:, 0].tolist() for e in episodes] == [
        tests[k][:, 3].tolist() for k in sorted(tests)
    ]
    assert episodes[0].dt == 0.005 and episodes[0].u[5, 0] == tests["fast-backward"][5, 1]
    assert main(["inspect", str(file)]) == 0 and "JSON of WPILib's SysId" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b'{\n "rows": [\n' + b"[1, 2, 3],\n" * 50, "JSON"),
        (b"[\n" + b"[1, 2, 3],\n" * 50, "JSON"),
        (b'{"t": 1, "x": 2, "u": 3}\n' * 50, "JSON"),
        (b'{"fast-forward": [[1, 2, 3, 4],', "truncated"),
        (b'{"fast-forward": [[1, 2, 3]]}', "4 or 9"),
        (b'<?xml version="1.0"?>\n' + b"<r>1,2,3</r>\n" * 50, "XML"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"WPILOG\x00\x01", "WPILib"),
        (b"\x1f\x8b\x08\x00", "gzip"),
        (b"H Product:Blackbox flight data recorder\n", "Blackbox"),
    ],
    ids=range(10),
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, words):
    (file := tmp_path / "log.csv").write_bytes(content)
    with pytest.raises(DataError, match=words):
        read_log(file, "1", "2")


def sweep(seed, friction, gain):
    """A motor with dry friction and a coarse encoder follows a sweep under a P controller."""
    rng, angle, speed, rows = np.random.default_rng(seed), 0.0, 0.0, []
    for k in range(2000):
        read = np.floor(angle + 0.5 + 0.05 * rng.normal())
        volts = np.clip(gain * (50 * np.sin(2.5 * np.pi * (0.002 * k) ** 2) - read), -200, 200)
        rows.append((read, volts))
        for _ in range(4):
            speed += 0.0005 * (150 * volts - 25 * speed)
            speed = np.sign(speed) * max(abs(speed) - 0.075 * friction * (1 + 0.3 * (speed > 0)), 0)
            angle += 0.0005 * speed
    return Episode(*np.hsplit(np.array(rows), 2))


@pytest.mark.parametrize(("friction", "gain"), [(55, 3), (40, 2), (70, 4)])
def test_an_integrator_is_not_an_instability(friction, gain):
    model = identify([[sweep(seed, friction, gain)] for seed in (0, 1)], dt=0.002)
    other = sweep(2, friction, gain)
    assert np.sqrt(np.mean((model.simulate(other, start=50) - other.x) ** 2)) < other.x.std()


def test_a_mostly_idle_signal_that_is_not_predicted_is_not_trusted(tmp_path, capsys):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 600), 5)
    gyro = rng.normal(size=3000) * np.where(rng.random(3000) < 0.1, 1, 0.05)
    rows = np.c_[np.arange(3000) / 100, lag(u, np.ones(3000)), gyro, u]
    np.savetxt(file := tmp_path / "log.csv", rows, "%.6g", ",", header="t,x,gyro,u", comments="")
    assert main(["identify", str(file), "--state=x,gyro", "--input=u", "--out", str(tmp_path)]) == 0
    assert "do not trust" in capsys.readouterr().out
