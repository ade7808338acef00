"""MATLAB's, Excel's, LabVIEW's and the Arduino's files."""

import struct
import subprocess
import sys
import zipfile
import zlib
from datetime import datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pytest
from logs_for_tests import assert_exact, respond, steps, write_table
from scipy.io import savemat

from koopman_h2_ros import DataError, OptionError, read_log
from koopman_h2_ros.data.readers import workbook

N = 400
T, U = np.arange(N) / 100, steps(N)
X = respond(U)


def structs(*entries):
    keys = list(entries[0])
    return np.array([tuple(e[key] for key in keys) for e in entries], [(key, "O") for key in keys])


def save_7_3(path, variables):
    """As MATLAB does: HDF5 after a block of 512 bytes, axes reversed, lists by reference."""
    with h5py.File(path, "w", userblock_size=512) as file:
        stored = file.create_group("#refs#")

        def put(group, name, value):
            if isinstance(value, dict):
                node, kind = group.create_group(name), "struct"
                for key, member in value.items():
                    put(node, key, member)
            elif getattr(getattr(value, "dtype", None), "names", None):
                node, kind = group.create_group(name), "struct"
                for key in value.dtype.names:
                    links = [[put(stored, str(len(stored)), each).ref] for each in value[key]]
                    node.create_dataset(key, data=links, dtype=h5py.ref_dtype)
            elif isinstance(value, str):
                node = group.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2")
                kind = "char"
            else:
                node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
            node.attrs["MATLAB_class"] = np.bytes_(kind)
            return node

        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def logged(values, time=T):
    return {"time": time[:, None], "signals": {"values": values[:, None], "dimensions": 1}}


WORKSPACES = {
    "arrays": ({"t": T, "x": X, "u": U}, "x", "u"),
    "a matrix": ({"Ts": 0.01, "log": np.c_[X, U]}, "log[0]", "log[1]"),
    "a struct's own time": (
        {"Ts": 0.001, "t": 3 * T, "log": {"t": T, "x": X, "u": U}},
        "log/x",
        "log/u",
    ),
    "a struct's own period": ({"t": 3 * T, "log": {"dt": 0.01, "x": X, "u": U}}, "x", "u"),
    "one struct for each sample": (
        {"log": structs(*({"t": t, "x": x, "u": u} for t, x, u in zip(T, X, U, strict=True)))},
        "log/x",
        "log/u",
    ),
    "one struct for each run": (
        {"run": structs({"t": 2 * T[:50], "x": X[:50], "u": U[:50]}, {"t": T, "x": X, "u": U})},
        "run[1]/x",
        "run[1]/u",
    ),
    "Simulink": (
        {
            "out": {
                "time": T[:, None],
                "signals": structs(
                    {"values": X[:, None], "label": "x"}, {"values": U[None, None], "label": "<u>"}
                ),
            }
        },
        "x",
        "out/signals[1]/values",
    ),
    "Simulink, at two rates": (
        {"x": logged(X), "u": logged(U[::5], T[::5]), "Ts": 0.001},
        "x/signals/values",
        "u",
    ),
}


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
@pytest.mark.parametrize("name", WORKSPACES)
def test_a_workspace(tmp_path, name, version):
    path, (variables, *signals) = tmp_path / "log.mat", WORKSPACES[name]
    if version == "7.3":
        save_7_3(path, variables)
    else:
        savemat(path, variables, do_compression=version == "7")
    assert_exact(path, *signals, least=N - 1)


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_an_object_spoils_nothing_and_says_how_to_export_it(tmp_path, version):
    path = tmp_path / "log.mat"
    (savemat if version == "7" else save_7_3)(path, WORKSPACES["arrays"][0])
    if version == "7":
        texts = b"".join(element(1, text) for text in (b"speed", b"MCOS", b"timeseries"))
        packed = zlib.compress(element(14, element(6, struct.pack("<II", 17, 0)) + texts))
        path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    else:
        with h5py.File(path, "r+") as file:
            file.create_dataset("speed", data=np.ones((1, 6), "u4")).attrs["MATLAB_class"] = (
                "timeseries"
            )
    assert_exact(path)
    with pytest.raises(OptionError, match="'speed' is a MATLAB timeseries.*export plain arrays"):
        read_log(path, "speed", "u")


@pytest.mark.parametrize(
    "clock", [{"Ts": 0.01 / 60, "TimeUnit": "minutes"}, {"t": 1000 * T, "time_unit": "ms"}]
)
def test_a_struct_may_state_its_unit_of_time(tmp_path, clock):
    savemat(tmp_path / "log.mat", {"run": clock | {"x": X, "u": U}})
    assert_exact(tmp_path / "log.mat", least=N - 1)


def test_a_mat_file_of_version_4_or_of_text(tmp_path):
    path = tmp_path / "log.mat"
    savemat(path, WORKSPACES["arrays"][0], format="4")
    assert_exact(path)
    np.savetxt(path, np.c_[T, X, U], "%16.7e")
    assert_exact(path, "1", "2", time="0")
    parts = [
        "# Created by Octave 9\n# name: t\n# type: double_range\n"
        "# base, limit, increment\n0 3.99 0.01"
    ]
    parts += ["# name: log\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2"]
    for name, values in (("x", X), ("u", U)):
        rows = "\n ".join(map(str, values))
        parts.append(f"# name: {name}\n# type: matrix\n# rows: {N}\n# columns: 1\n {rows}\n\n")
    path.write_text("\n".join(parts))
    assert_exact(path, "log/x", "log/u")


def save_workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def sheet_of(times, header=("t", "x", "u")):
    return [["Run 7"], [], header, *zip(times, X, U, strict=True)]


@pytest.mark.parametrize(
    "clock",
    [
        float,
        lambda t: datetime(2024, 3, 1, 23, 59, 58) + timedelta(seconds=t),
        lambda t: timedelta(seconds=t),
    ],
    ids=["seconds", "dates", "durations"],
)
def test_a_workbook(tmp_path, clock):
    notes, other = [["Kp", 2]], sheet_of(T, ("t", "a", "b"))
    assert_exact(
        save_workbook(tmp_path / "log.xlsx", notes=notes, other=other, run=sheet_of(map(clock, T)))
    )


def test_sheets_that_are_alike_take_an_option(tmp_path):
    path = save_workbook(tmp_path / "log.xlsx", first=sheet_of(2 * T), second=sheet_of(T))
    with pytest.raises(DataError, match="ambiguous.*Set sheet"):
        read_log(path, "x", "u")
    assert_exact(path, sheet="second")


@pytest.mark.parametrize("segments", [1, 2])
@pytest.mark.parametrize("layout", ["No", "One", "Multi"])
@pytest.mark.parametrize(("between", "mark"), [("\t", "."), ("\t", ","), (",", ".")])
def test_labview(tmp_path, between, mark, layout, segments):
    rows = [["LabVIEW Measurement", ""], ["Decimal_Separator", mark], ["X_Columns", layout]]
    rows += [["Time", f"10:15:02{mark}25"], ["***End_of_Header***", ""], [""]]
    for part in np.array_split(np.c_[T, X, U], segments):
        rows += [["Channels", "2", ""], ["X0", *[part[0, 0]] * 2, ""], ["Delta_X", 0.01, 0.01, ""]]
        rows += [
            ["***End_of_Header***"],
            ["X_Value", "x", *["X_Value"] * (layout == "Multi"), "u", "Comment"],
        ]
        rows += [
            ["" if layout == "No" else t, x, *[t] * (layout == "Multi"), u] for t, x, u in part
        ]
    lines = [
        between.join(c if isinstance(c, str) else f"{c:f}".replace(".", mark) for c in row)
        for row in rows
    ]
    (tmp_path / "log.lvm").write_text("\r\n".join(lines) + "\r\n")
    assert_exact(tmp_path / "log.lvm", least=N - 1)


@pytest.mark.parametrize(
    "form",
    [
        "t:{t:.2f},x:{x:.5f},u:{u:.5f}",
        "x:{x:.5f}\tu:{u:.5f}\tmillis:{ms}",
        "time: {ms} ms, x: {x:.5f} V, u: {u:.5f}",
        ", t: {t:.2f}, x: {x:.5f}V, u: {u:.5f}",
        "t={ms}ms x={x:.5f} u={u:.5f}",
        "t:{t:.2f}\nx:{x:.5f}\nu:{u:.5f}",
        "10:15:{coarse:06.3f} -> t:{t:.2f} x:{x:.5f} u:{u:.5f}",
        "10:15:{t:06.3f} -> x:{x:.5f}, u:{u:.5f}",
    ],
)
def test_the_serial_monitor(tmp_path, form):
    rows = zip(T, X, U, strict=True)
    lines = [
        form.format(t=t, ms=round(1e3 * t), coarse=t // 0.03 * 0.031, x=x, u=u) for t, x, u in rows
    ]
    lines.insert(200, "Warning: battery low")
    (tmp_path / "log.txt").write_text("Booting, version:2\r\n" + "\r\n".join(lines)[3:])
    assert_exact(tmp_path / "log.txt", least=N - 3)


@pytest.mark.parametrize("name", ["7.mat", "7.3.mat", "log.xlsx"])
@pytest.mark.parametrize("share", [0.2, 0.9])
def test_a_truncated_file_is_called_so(tmp_path, name, share):
    path = tmp_path / name
    if name == "log.xlsx":
        save_workbook(path, run=sheet_of(T))
    else:
        (savemat if name == "7.mat" else save_7_3)(path, WORKSPACES["arrays"][0])
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(DataError, match="truncated"):
        read_log(path, "x", "u")


def test_a_small_file_that_holds_too_much_is_refused_unread(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "7.3.mat", "w") as file:
        file.create_dataset("x", (10**6, 10**6), float, chunks=(100, 100))
    savemat(tmp_path / "7.mat", {"t": T})
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + bytes(999))
    with (tmp_path / "7.mat").open("ab") as stream:
        stream.write(struct.pack("<II", 15, len(packed)) + packed)
    with zipfile.ZipFile(
        save_workbook(tmp_path / "log.xlsx", run=[]), "a", zipfile.ZIP_DEFLATED
    ) as book:
        book.writestr("xl/sharedStrings2.xml", bytes(2 * 10**6))
    monkeypatch.setattr(workbook, "MAX_UNPACKED", 1e6)
    for name in ("7.3.mat", "7.mat", "log.xlsx"):
        with pytest.raises(DataError, match="too large.*limit"):
            read_log(tmp_path / name, "x", "u")


def test_a_mat_file_opens_no_other_file(tmp_path):
    secret = write_table(tmp_path / "secret", "", T, X)
    save_7_3(tmp_path / "log.mat", {"t": T, "u": U})
    with h5py.File(tmp_path / "log.mat", "r+") as file:
        file.create_dataset("x", (N,), "u1", external=[(str(secret), 0, N)])
    with pytest.raises(OptionError, match="stored in another file"):
        read_log(tmp_path / "log.mat", "x", "u")


def test_the_controller_node_imports_no_reader():
    pytest.importorskip("rclpy")
    heavy = "{'h5py', 'openpyxl', 'rosbags', 'scipy.io', 'cvxpy', 'matplotlib'}"
    code = f"import sys, koopman_h2_ros.nodes.controller; print({heavy} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert done.stdout == "set()\n"
