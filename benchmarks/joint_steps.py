"""What a step of seven joints costs: in Python and in C."""

import logging
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pinocchio
from cell import expert, loop_for, planned, poses, run, slopes, tune
from compiled import Compiled, export, replay
from measuring import Targets, timed
from mechanics import Arm
from workcell import ROBOTS

from koopman_h2_ros import Controller
from koopman_h2_ros.numerics import Array

_REPEATS = 5


def _python(arm: Arm, controller: Controller, path: Array, ys: Array, **options: Any) -> Array:
    """Return the seconds of each `Loop.step` along the path, and of the expert's law beside it."""
    loop, law, seconds = loop_for(arm, controller, **options), expert(arm, 4)(path), []
    loop.enable()
    loop.step(ys[0], -arm.dt)
    loop.follow(
        arm.dt * np.arange(1, len(path)), path[1:], slopes(arm, path)[0][1:], range(arm.n), 0.0
    )
    for k, y in enumerate(ys):
        start = time.perf_counter()
        loop.step(y, k * arm.dt)
        middle = time.perf_counter()
        law(y, k)
        seconds.append((middle - start, time.perf_counter() - middle))
    assert not loop.fault, loop.fault
    return np.array(seconds)


def _compiled(arm: Arm, controller: Controller, path: Array, *flags: str) -> Array:
    """Return the seconds of each ``koopman_track`` and ``koopman_step``, in a replay of its run."""
    with tempfile.TemporaryDirectory() as name:
        folder, calls = export(controller, Path(name), *flags), []
        step = Compiled(folder, arm.n)
        arm.reset(path[0])
        for told in zip(path, *slopes(arm, path), strict=True):
            y = arm.sense()
            step.call("track", *told)
            arm.step(step.step(y))
            calls.append(" ".join(map(str, [2, 3 * arm.n, *np.ravel(told)])))
            calls.append(" ".join(map(str, [0, len(y), *y])))
        assert step.status == 0
        return replay(folder, calls, "-O2", times=_REPEATS)[1]


def _pinocchio(arm: Arm) -> float:
    model = pinocchio.buildModelFromXML(arm.urdf())
    data, q = model.createData(), arm.home

    def work() -> None:
        for _ in range(1000):
            pinocchio.rnea(model, data, q, q, q)
            pinocchio.crba(model, data, q)

    return timed(work, 20)[0] / 1000


def joint_steps(targets: Targets) -> None:
    """Time the Panda's steps along a fast, far plan. Each is the least of some repeats."""
    if not os.environ.get("KOOPMAN_H2_DATA"):
        print("skipped: KOOPMAN_H2_DATA does not name a folder with the arms' models")
        return
    logging.getLogger("koopman_h2_ros").setLevel(logging.ERROR)
    arm = Arm(**ROBOTS["Panda, torque, light rotors"][0])
    controller, path = tune(arm).loop.controller, planned(arm, poses(arm, 1.5, 5, 0), 0.9)[0]
    ys = run(arm, controller, path).y
    ours, theirs = np.min([_python(arm, controller, path, ys) for _ in range(_REPEATS)], axis=0).T
    targets.show("Loop.step, mean, µs", 1e6 * ours.mean())
    targets.show("  slowest, µs", 1e6 * ours.max())
    targets.show("  mean / the expert's law", ours.mean() / theirs.mean(), 6)
    loads = {"max_payload": 3.0, "contact_force": 60.0}
    runs = [_python(arm, controller, path, ys, **loads) for _ in range(_REPEATS)]
    loaded, beside = np.min(runs, axis=0).T.mean(axis=1)
    ratio = loaded / beside / (ours.mean() / theirs.mean())
    targets.show("  with max_payload and contact_force / without", ratio, 1.5)
    in_c = _compiled(arm, controller, path)
    targets.show("the C step, mean, µs", 1e6 * in_c.mean())
    targets.show("  slowest, µs", 1e6 * in_c.max())
    targets.show("  mean / Pinocchio's rnea and crba from Python", in_c.mean() / _pinocchio(arm), 4)
    loaded = _compiled(arm, controller, path, "--max-payload=3", "--contact-force=60")
    targets.show("  with max_payload and contact_force / without", loaded.mean() / in_c.mean(), 1.5)
