"""The tuning sequence on plants that it meets only through measurements and commands."""

import logging
import time
from dataclasses import replace
from typing import Any

import numpy as np
from measuring import Targets
from task import Task
from task_plants import TASKS

from koopman_h2_ros import Loop
from koopman_h2_ros.plants.arm import Arm

SEEDS = 10
WORK_TIME = 5.0
"""The seconds that each design is charged; none may take longer."""


def arm_task(arm: Arm) -> Task:
    """Return set-points for an arm whose command comes one period late."""
    return Task(
        lambda x, u: [*x[2:], *arm.accelerations(x, u)],
        dt=0.02,
        guess=([0] * 4, [0, 0]),
        measured=[0, 1, 2, 3],
        noise=np.repeat(arm.noise, 2).tolist(),
        input_limits=[(-12, 12), (-5, 5)],
        state_limits=[(-1.5, 1.5), (-2, 2), (-6, 6), (-8, 8)],
        state_weights=[1] * 4,
        input_weights=[1, 1],
        tracked=[0, 1],
        setpoints=[[0, 0], [0.6, -0.5], [-0.7, 1], [0.9, 0.3]],
        hold=200,
        explore=[],
        dead_time=1,
    )


ROBOTS: dict[str, tuple[Task, dict[str, Any]]] = {
    "arm": (arm_task(Arm()), {}),
    "servo": (TASKS["servo"], {}),
    "flexible": (TASKS["flexible"], {}),
    "heater": (replace(TASKS["heater"], state_limits=[(15, 80)]), {"start": [22, 22]}),
    "cartpole": (TASKS["cartpole"], {"excitation_gain": TASKS["cartpole"].soft_gain.tolist()}),
}


class Bench:
    """A `Loop` on a task's plant, in simulated time."""

    def __init__(self, task: Task, seed: int = 0, start: Any = None, **options: Any) -> None:
        limits = {"input_limits": task.input_limits, "state_limits": task.state_limits}
        given = {"dt": task.dt, "integral": task.tracked, "work_time": WORK_TIME, **limits}
        self.task, self.loop = task, Loop(seed=seed, **given | options)
        self.x = task.home[0] if start is None else np.array(start, dtype=float)
        self.now, self._rng = 0.0, np.random.default_rng([seed, 1])
        self.gains = np.ones(len(task.input_limits))
        self.commands: list[list[float]] = []
        self._queue = [0 * self.gains] * task.dead_time
        self.nearest = 0.0
        """The largest share of the way from the middle of its range that a state has come."""
        self.slowest = 0.0
        """The seconds of the longest step, which is one with a design."""

    def step(self) -> None:
        """Run one period."""
        task, start = self.task, time.perf_counter()
        self.now += task.dt
        if (sent := self.loop.step(task.sense(self.x, self._rng), self.now)) is not None:
            self.commands.append(sent.tolist())
        self.slowest = max(self.slowest, time.perf_counter() - start)
        self._queue.append(self.gains * (self.commands[-1] if self.commands else 0))
        self.x = task.advance(self.x, self._queue.pop(0))
        low, high = np.array(task.state_limits).T
        shares = np.abs(2 * self.x[task.measured] - low - high) / (high - low)
        self.nearest = max(self.nearest, float(shares.max()))

    def tune(self, until: Any = lambda: False) -> Any:
        """Run a tuning to its end, or until a condition; return it."""
        if self.loop.state != "tuning":
            self.loop.tune()
        while self.loop.state == "tuning" and not until():
            self.step()
        return self.loop.tuning


def tuning(targets: Targets) -> None:
    """Tune each plant on each seed, then step the result through the task's set-points."""
    logging.getLogger("koopman_h2_ros").setLevel(logging.ERROR)
    for name, (task, options) in ROBOTS.items():
        rows, nearest, slowest = [], 0.0, 0.0
        for seed in range(SEEDS):
            bench = Bench(task, seed, **options)
            run = bench.tune()
            nearest, slowest = max(nearest, bench.nearest), max(slowest, bench.slowest)
            if not run.passed:
                print(f"  {name}, seed {seed}: {run.reason}")
                continue
            scores = [
                task.score(bench.loop.controller, c, seed=seed) for c in ("as recorded", "late")
            ]
            worst = (max(score[key] for score in scores) for key in ("offset", "chatter"))
            rows.append((bench.now, *worst))
        seconds, offset, chatter = np.max(rows or np.full((1, 3), np.inf), axis=0)
        targets.show(f"{name}: seeds that pass, of {SEEDS}", len(rows), least=SEEDS)
        targets.show(f"{name}: longest tuning, s", seconds, 150 if name == "arm" else np.inf)
        targets.show(f"{name}: slowest design, s", slowest, WORK_TIME)
        targets.show(f"{name}: nearest to a limit, % of the way", 100 * nearest, 100)
        targets.show(f"{name}: offset, also a period late, %", 100 * offset, 2)
        targets.show(f"{name}: chatter, also a period late, %", 100 * chatter, 6)
