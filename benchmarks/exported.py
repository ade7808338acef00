"""The exported C: how equal it is to Python, how quick, and how small."""

import logging
import os
import re
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from compiled import Compiled, Original, export, replay, run
from measuring import Targets
from task import Task
from task_plants import TASKS

from koopman_h2_ros import Controller
from koopman_h2_ros.numerics import Array

_FIRMWARE = """
#include "koopman.h"
static koopman_state s;
static koopman_real x[KOOPMAN_STATES], u[KOOPMAN_INPUTS];
int main(void) {
  koopman_reset(&s), koopman_hold(&s), koopman_move_to(&s, x), koopman_track(&s, x, x, x);
  return koopman_step(&s, x, u);
}
"""
_CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os"]


def cortex_m4(folder: Path) -> tuple[int, int]:
    """Return the bytes of flash and of RAM of a whole program, as if all calls were nested."""
    (folder / "firmware.c").write_text(_FIRMWARE)
    flags = "-std=c99", "-fstack-usage", "--specs=nano.specs", "--specs=nosys.specs"
    run(
        folder,
        "arm-none-eabi-gcc",
        *_CORTEX_M4,
        *flags,
        "firmware.c",
        "koopman.c",
        "-lm",
        "-o",
        "m4",
    )
    text, data, zeros = map(int, run(folder, "arm-none-eabi-size", "m4").split("\n")[1].split()[:3])
    frames = re.findall(r"\t(\d+)\t", next(folder.glob("*koopman.su")).read_text())
    return text + data, data + zeros + sum(map(int, frames))


class _Timed(Original):
    """Notes the seconds of each Python step, with the set-point before it."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.seconds: list[float] = []
        self.problems: list[tuple[Array, Any]] = []

    def __call__(self, x: Array, goal: Any) -> Array:
        start = time.perf_counter()
        if not self.problems or goal is not self.problems[-1][1]:
            self.move_to(goal)
        u = self.step(x)
        self.seconds.append(time.perf_counter() - start)
        self.problems.append((x, goal))
        return u


def _compare(targets: Targets, name: str, python: _Timed, folder: Path) -> Array:
    controller = python.loop.controller
    _, seconds, commands = replay(export(controller, folder), python.calls, "-O2", times=5)
    error = np.abs(commands - python.commands) / np.ptp(controller._law.limits.inputs, axis=0)
    targets.show(f"{name}: difference from Python's commands / their range", error.max(), 1e-6)
    targets.show("  median step, µs", 1e6 * np.median(seconds))
    targets.show("  slowest step, µs", 1e6 * seconds.max())
    targets.show(
        "  times quicker than Python's", np.median(python.seconds) / np.median(seconds), least=20
    )
    return seconds


def _tinympc(task: Task, controller: Controller, problems: list[tuple[Array, Any]]) -> Array:
    """Return the seconds of each solve, over the same horizon."""
    import tinympc

    law = controller._law
    d, (x0, u0), steps = law.dictionary, task.home, law.setup.horizon(law.limits, law.dt)
    A, B = (
        np.transpose([task.advance(x0 + 1e-6 * x, u0 + 1e-6 * u) - x0 for x, u in pairs]) / 1e-6
        for pairs in ([(e, 0) for e in np.eye(d.n)], [(0, e) for e in np.eye(d.p)])
    )
    (x_min, x_max), (u_min, u_max) = law.limits.states - x0, law.limits.inputs - u0
    Q, R = (np.diag(np.square(w, dtype=float)) for w in (task.state_weights, task.input_weights))
    solver, seconds = tinympc.TinyMPC(), []
    solver.setup(A, B, Q, R, steps, rho=1.0, x_min=x_min, x_max=x_max, u_min=u_min, u_max=u_max)
    for x, goal in problems:
        solver.set_x_ref(task.rest(goal)[0] - x0)
        solver.set_x0(x - x0)
        start = time.perf_counter()
        solver._solver.solve()
        seconds.append(time.perf_counter() - start)
    return np.array(seconds)


def _seven_joints(targets: Targets, folder: Path) -> None:
    import arms

    tuning = arms.Run(robot := arms.ROBOTS["Panda, effort"](), 0)
    assert tuning.tune().passed
    python, x, rng = _Timed(tuning.loop.controller), robot.reset(), np.random.default_rng(0)
    for goal in robot.home + rng.uniform(-0.4, 0.4, (6, 7)):
        for _ in range(100):
            x = robot.step(python(robot.sense(x, rng), goal))
    _compare(targets, "seven joints", python, folder)


def exported(targets: Targets) -> None:
    """Export the controllers of two tasks, and of the Panda."""
    logging.getLogger("koopman_h2_ros").setLevel(logging.ERROR)
    for name in ("joint", "quadrotor"):
        task, folder = TASKS[name], Path((scratch := tempfile.TemporaryDirectory()).name)
        python = _Timed(controller := task.designed(True))
        steps = task.hold * len(task.setpoints)
        task.drive(lambda k, y, p=python, t=task: p(y, t.setpoints[k // t.hold]), steps)
        seconds = _compare(targets, name, python, folder)
        single = Compiled(export(controller, folder, "--float"), len(task.input_limits), np.float32)
        exact, rough = (task.score(each)["cost"] for each in (controller, single))
        targets.show("  single precision: change of the cost, %", 100 * abs(rough / exact - 1), 1)
        if name == "joint":
            flash, memory = cortex_m4(folder)
            targets.show("  on a Cortex-M4: flash, kB", flash / 1024, 32)
            targets.show("  on a Cortex-M4: RAM, with the stack, kB", memory / 1024, 4)
        else:
            theirs = _tinympc(task, controller, python.problems)
            targets.show("  TinyMPC's median solve, µs", 1e6 * np.median(theirs))
            targets.show("  TinyMPC's slowest solve, µs", 1e6 * theirs.max())
            targets.show(
                "  times quicker than TinyMPC", np.median(theirs) / np.median(seconds), least=1
            )
        scratch.cleanup()
    if os.environ.get("KOOPMAN_H2_DATA"):
        with tempfile.TemporaryDirectory() as own:
            _seven_joints(targets, Path(own))
