"""Identification and design on recordings of real hardware."""

import logging
import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from measuring import Targets, timed
from rosbags.convert import convert
from rosbags.typesys import Stores, get_typestore
from scipy.signal import butter, sosfiltfilt

from koopman_h2_ros import Episode, Model, design, identify, read_log
from koopman_h2_ros.numerics import Array, spectral_radius

ODOMETRY = ["/odom/twist/twist/linear/x", "/odom/twist/twist/angular/z"]
TWIST = ["/cmd_vel/linear/x", "/cmd_vel/angular/z"]


def silverbox(folder: Path) -> list[float]:
    """Return the free-run RMSE, in mV, on the multisine and on the arrow."""
    (whole,) = read_log(folder / "silverbox/SNLS80mV.csv", ["V2"], ["V1"], dt=1 / 610.35)
    train, *tests = (
        Episode(whole.x[start:stop], whole.u[start:stop], dt=whole.dt)
        for start, stop in ((40650, 105712), (105712, 127400), (100, 40575))
    )
    model = identify([[train]])
    return [1e3 * np.sqrt(((model.simulate(t, start=50) - t.x)[50:] ** 2).mean()) for t in tests]


def _arx_error(train: Episode, test: Episode, order: int, start: int) -> float:
    """Return the free-run RMSE of a least-squares ARX model with a constant."""

    def row(x: Array, u: Array, k: int) -> Array:
        return np.concatenate([x[k - order : k], u[k - order : k], 1], axis=None)

    rows = [row(train.x, train.u, k) for k in range(order, len(train.x))]
    fit, x = np.linalg.lstsq(np.array(rows), train.x[order:], None)[0], test.x.copy()
    for k in range(start, len(x)):
        x[k] = row(x, test.u, k) @ fit
    return float(np.sqrt(((x - test.x)[start:] ** 2).mean()))


def against_arx(whole: Episode, share: float = 0.7, start: int = 20) -> float:
    """Fit on the first rows. Return the free-run error on the rest, over the median ARX's."""
    cut = int(share * len(whole.x))
    train, test = (
        Episode(whole.x[part], whole.u[part], dt=whole.dt)
        for part in (slice(cut), slice(cut, None))
    )
    error = identify([[train]]).simulate(test, start=start) - test.x
    rivals = [_arx_error(train, test, order, start) for order in (2, 4, 8)]
    return float(np.sqrt((error[start:] ** 2).mean()) / np.median(rivals))


def tclab(folder: Path) -> Episode:
    """Return the two temperatures under the two heaters."""
    heaters, sensors = ([f"{name} {i}" for i in (1, 2)] for name in ("Heater", "Temperature"))
    return read_log(folder / "tclab/data.txt", sensors, heaters)[0]


def qube(folder: Path, held_out: int) -> tuple[float, float]:
    """Return one episode's unstable pole, and its largest pole under the other two's gain."""
    files = sorted(folder.glob("qube_servo/*.csv"))
    datasets = [read_log(file, ["theta", "alpha"], ["plant_input"]) for file in files]
    third = datasets.pop(held_out)
    controller = design(datasets)
    d = controller._law.dictionary
    model = identify([third], delays=d.delays, degree=1)
    gain = controller.gain @ d.slope()
    return identify([third]).poles[0].real, float(spectral_radius(model.A + model.B @ gain))


def turtlebot_bag(folder: Path) -> Path:
    """Return the TurtleBot3's bag."""
    return next(folder.glob("turtlebot3/*/metadata.yaml")).parent


def turtlebot(folder: Path) -> list[Model]:
    """Return the models of the bag, and of its conversion to MCAP."""
    bag = turtlebot_bag(folder)
    with tempfile.TemporaryDirectory() as scratch:
        copy, store = Path(scratch, "mcap"), get_typestore(Stores.ROS2_JAZZY)
        convert(
            [bag], copy, "mcap", 9, None, "none", store, None, [], ["/odom", "/cmd_vel"], [], []
        )
        return [identify([read_log(each, ODOMETRY, TWIST)]) for each in (bag, copy)]


def steady_gains(model: Model) -> Array:
    """Return how far a step of each input moves its own state, in the end."""
    rest, steps = np.zeros((400, 2)), 0.1 * np.eye(2)
    ends = [
        model.simulate(Episode(rest, rest + u), start=1)[-100:].mean(0) for u in [rest[0], *steps]
    ]
    return np.diag(ends[1:] - ends[0]) / 0.1


def ur10(folder: Path) -> Array:
    """Fit on three quarters. Return each joint's error on the rest, over its efforts' spread.

    The speeds and accelerations come from the positions, and both sides are low-passed at 4 Hz.
    """
    names = "shoulder_pan", "shoulder_lift", "elbow", "wrist_1", "wrist_2", "wrist_3"
    joints = [f"{name}_joint" for name in names]
    robot = {"joints": joints, "command_interface": "effort", "command_topic": "/joint_states"}
    (whole,) = read_log(folder / "ur10/ur10_exciting_trajectory.db3", **robot)
    cut, dt = 3 * len(whole.x) // 4, whole.dt
    train = Episode(whole.x[:cut], whole.u[:cut], dt=dt)
    model = identify([[train]], urdf=str(folder / "ur10/ur10_robot.urdf"), **robot)
    smooth = partial(sosfiltfilt, butter(4, 4, fs=1 / dt, output="sos"), axis=0)
    q, efforts = smooth(whole.x[: whole.pairs, :6]), smooth(whole.u[: whole.pairs])
    v = np.gradient(q, dt, axis=0)
    missed = smooth(model.command(q, v, np.gradient(v, dt, axis=0))) - efforts
    return np.sqrt(np.mean(missed[cut:] ** 2, axis=0)) / efforts[cut:].std(axis=0)


def real(targets: Targets) -> None:
    """Measure on the recordings in KOOPMAN_H2_DATA."""
    if not os.environ.get("KOOPMAN_H2_DATA"):
        print("skipped: KOOPMAN_H2_DATA does not name a folder of real measurements")
        return
    folder = Path(os.environ["KOOPMAN_H2_DATA"])
    logging.getLogger("koopman_h2_ros").setLevel(logging.ERROR)
    seconds, (multisine, arrow) = timed(lambda: silverbox(folder))
    targets.show("Silverbox: multisine RMSE, mV", multisine, 0.61)
    targets.show("Silverbox: arrow RMSE, mV", arrow, 0.67)
    targets.show("Silverbox: read, identify and simulate, s", seconds, 60)
    driven = max(read_log(turtlebot_bag(folder), ODOMETRY, TWIST), key=lambda e: e.pairs)
    for name, episode in (("TCLab", tclab(folder)), ("TurtleBot3", driven)):
        targets.show(f"{name}: free-run error / the median ARX's", against_arx(episode), 1.1)
    for index in range(3):
        pole, radius = qube(folder, index)
        targets.show(f"QUBE-Servo, episode {index + 1}: unstable pole, rad/s", pole, 16, 12)
        targets.show("  largest pole under the gain from the other two", radius, 1)
    targets.show("UR10: held-out error / the efforts' spread, mean", ur10(folder).mean(), 0.13)
    first, second = turtlebot(folder)
    targets.show("TurtleBot3: largest difference in A, MCAP", np.abs(first.A - second.A).max(), 0)
    for name, gain in zip(("linear", "angular"), steady_gains(first), strict=True):
        targets.show(f"TurtleBot3: steady-state gain, {name}", gain, 1.1, 0.8)
