"""Time and memory of reading long logs."""

import logging
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from measuring import Targets, timed
from openpyxl import Workbook
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.io import savemat

from koopman_h2_ros import read_log
from koopman_h2_ros.numerics import Array

_READ = """
import resource, sys, time
from koopman_h2_ros import read_log
start = time.perf_counter()
(episode,) = read_log(sys.argv[1], "a,b,c,d", "u")
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def _measure(file: Path, rows: int) -> list[float]:
    values = np.random.default_rng(0).standard_normal((10_000, 5)).round(6)
    tails = [",".join(map(str, row)) for row in values]
    with file.open("w") as stream:
        stream.write("t,a,b,c,d,u\n")
        stream.writelines(f"{k / 1000},{tails[k % len(tails)]}\n" for k in range(rows))
    output = subprocess.run([sys.executable, "-c", _READ, file], stdout=subprocess.PIPE, check=True)
    return list(map(float, output.stdout.split()))


def reading(targets: Targets) -> None:
    """Read one million, and ten million, rows of six columns."""
    with tempfile.TemporaryDirectory() as folder:
        (short, _), (long, memory) = (_measure(Path(folder, "log.csv"), 10**k) for k in (6, 7))
    targets.show("CSV, ten million rows: s", long)
    targets.show("CSV, ten million rows: time / one million's", long / short, 12)
    targets.show("CSV, ten million rows: peak memory, MB", memory, 2000)


def _bag(path: Path, rows: Array, plugin: str = "") -> None:
    store = get_typestore(Stores.ROS2_JAZZY if plugin else Stores.ROS1_NOETIC)
    kind, pack = "std_msgs/msg/Float64", store.serialize_cdr if plugin else store.serialize_ros1
    with (
        rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[plugin])
        if plugin
        else rosbag1.Writer(path)
    ) as writer:
        topics = [writer.add_connection(name, kind, typestore=store) for name in ("/x", "/u")]
        for t, *values in rows.tolist():
            for late, (topic, value) in enumerate(zip(topics, values, strict=True), 1):
                writer.write(
                    topic, round(1e9 * t) + 10**5 * late, pack(store.types[kind](value), kind)
                )


def _mat_7_3(path: Path, rows: Array) -> None:
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, column in zip("txu", rows.T, strict=True):
            file.create_dataset(name, data=column[None], compression="gzip")


def _simulink(path: Path, rows: Array) -> None:
    signals = np.array([(rows[:, 1:2], "x"), (rows[:, 2:], "u")], [("values", "O"), ("label", "O")])
    savemat(path, {"out": {"time": rows[:, :1], "signals": signals}}, do_compression=True)


def _struct_array(path: Path, rows: Array) -> None:
    savemat(path, {"log": np.array(list(map(tuple, rows)), [(name, "O") for name in "txu"])})


def _workbook(path: Path, rows: Array) -> None:
    sheet = (book := Workbook(write_only=True)).create_sheet()
    for row in [list("txu"), *rows.tolist()]:
        sheet.append(row)
    book.save(path)


def _text(head: str, form: str, path: Path, rows: Array) -> None:
    path.write_text(head + "".join(f"{form}\n".format(*row) for row in rows.tolist()))


_LVM = "LabVIEW Measurement\t\n***End_of_Header***\nX_Value\tx\tu\tComment\n"
FORMATS: dict[str, tuple[str, int, Callable[[Path, Array], None]]] = {
    "rosbag2, sqlite3": ("bag", 10_000, partial(_bag, plugin="SQLITE3")),
    "rosbag2, MCAP": ("bag", 10_000, partial(_bag, plugin="MCAP")),
    "ROS 1 bag": ("log.bag", 10_000, _bag),
    "MATLAB 7.3": ("log.mat", 100_000, _mat_7_3),
    "Structure With Time": ("log.mat", 100_000, _simulink),
    "struct array": ("log.mat", 10_000, _struct_array),
    ".xlsx": ("log.xlsx", 10_000, _workbook),
    ".lvm": ("log.lvm", 30_000, partial(_text, _LVM, "{}\t{}\t{}")),
    "name:value lines": ("log.txt", 30_000, partial(_text, "", "t:{},x:{},u:{}")),
    "a time for each signal": ("log.csv", 30_000, partial(_text, "t,x,t,u\n", "{0},{1},{0},{2}")),
}
"""Each format's file, its usual number of samples, and its writer."""


def formats(targets: Targets) -> None:
    """Read a usual log of each format, and one ten times as long."""
    logging.getLogger("koopman_h2_ros").setLevel(logging.ERROR)
    for name, (file, usual, write) in FORMATS.items():
        seconds = []
        for count in (usual, 10 * usual):
            values = np.random.default_rng(0).standard_normal((count, 2)).round(6)
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, file), np.column_stack([np.arange(count) / 100, values]))
                time, episodes = timed(partial(read_log, path, "x", "u"), 2)
            assert sum(episode.pairs for episode in episodes) > count - 3
            seconds.append(time)
        label = f"{name}: {10 * usual:,} samples, in {seconds[1]:.2g} s, / a tenth's time"
        targets.show(label, seconds[1] / seconds[0], 13)
