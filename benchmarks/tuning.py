"""The tuning sequence on plants that it meets only through measurements and commands."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from measuring import Targets, timed
from task import Task
from task_plants import TASKS

from koopman_h2_ros import Controller
from koopman_h2_ros.control.states import State
from koopman_h2_ros.control.supervisor import Supervisor
from koopman_h2_ros.law.law import Law
from koopman_h2_ros.options import ControllerOptions
from koopman_h2_ros.plants.arm import Arm
from koopman_h2_ros.tuning.designing import design_from

SEEDS = 10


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
    """A supervisor on a task's plant, in simulated time. It is also the tuning's designer."""

    def __init__(self, task: Task, seed: int = 0, start: Any = None, **options: Any) -> None:
        limits = {"input_limits": task.input_limits, "state_limits": task.state_limits}
        self.given = {"dt": task.dt, "integral": task.tracked, "seed": seed, **limits, **options}
        self.task, self.loop = task, Supervisor(ControllerOptions.parse(self.given))
        self.x = task.home[0] if start is None else np.array(start, dtype=float)
        self.now, self.trouble, self._rng = 0.0, "", np.random.default_rng([seed, 1])
        self.gains = np.ones(len(task.input_limits))
        self.commands: list[list[float]] = []
        self._queue = [0 * self.gains] * task.dead_time
        self.nearest = 0.0
        """The largest share of the way from the middle of its range that a state has come."""

    def submit(self, chunks: list[Any], known: dict[str, Any], final: bool) -> None:
        """Note a design."""
        self._design, self._ready = (chunks, self.given | known, final), None

    def result(self) -> Law | None:
        """Design; the plant runs on for as long as that took."""
        if self._ready is None:
            seconds, (_, found, _) = timed(lambda: design_from(*self._design))
            self._ready = self.now + self.design_time(seconds), found.law
        return self._ready[1] if self.now >= self._ready[0] else None

    def design_time(self, measured: float) -> float:
        """Return the simulated seconds of a design."""
        return measured

    def step(self) -> None:
        """Run one period."""
        task, loop = self.task, self.loop
        self.now += task.dt
        with np.errstate(all="ignore"):
            sent = [loop.measure(task.sense(self.x, self._rng).tolist(), self.now), loop.settle()]
        self.commands += filter(None, sent)
        self._queue.append(self.gains * (self.commands[-1] if self.commands else 0))
        self.x = task.advance(self.x, self._queue.pop(0))
        low, high = np.array(task.state_limits).T
        shares = np.abs(2 * self.x[task.measured] - low - high) / (high - low)
        self.nearest = max(self.nearest, float(shares.max()))

    def tune(self, until: Any = lambda: False) -> Any:
        """Run a tuning to its end, or until a condition; return it."""
        if self.loop.state is not State.TUNING:
            self.loop.tune(self, lambda: self.trouble)
        while self.loop.state is State.TUNING and not until():
            self.step()
        return self.loop.tuning


def tuning(targets: Targets) -> None:
    """Tune each plant on each seed, then step the result through the task's set-points."""
    logging.getLogger("koopman_h2_ros").setLevel(logging.ERROR)
    for name, (task, options) in ROBOTS.items():
        rows, nearest = [], 0.0
        for seed in range(SEEDS):
            bench = Bench(task, seed, **options)
            run = bench.tune()
            nearest = max(nearest, bench.nearest)
            if not run.passed:
                print(f"  {name}, seed {seed}: {run.reason}")
                continue
            scores = [
                task.score(Controller(run.outcome), c, seed=seed) for c in ("as recorded", "late")
            ]
            worst = (max(score[key] for score in scores) for key in ("offset", "chatter"))
            rows.append((bench.now, *worst))
        seconds, offset, chatter = np.max(rows or np.full((1, 3), np.inf), axis=0)
        targets.show(f"{name}: seeds that pass, of {SEEDS}", len(rows), least=SEEDS)
        targets.show(f"{name}: longest tuning, s", seconds, 150 if name == "arm" else np.inf)
        targets.show(f"{name}: nearest to a limit, % of the way", 100 * nearest, 100)
        targets.show(f"{name}: offset, also a period late, %", 100 * offset, 2)
        targets.show(f"{name}: chatter, also a period late, %", 100 * chatter, 6)
