"""Robots that are tuned through `Loop`, and then scored beside their usual controller."""

import logging
import os
import resource
import time
from typing import Any, NamedTuple

import numpy as np
from measuring import Targets
from robots import ROBOTS, Arm, Robot

from koopman_h2_ros import Controller, Loop
from koopman_h2_ros.numerics import Array

SEEDS = 3
WORK_TIME = 10.0
"""The seconds that each design is charged; none may take longer."""
MOVE = 1.2
"""The seconds of each move of the test trajectory."""


class Run:
    """A `Loop` on a robot, in simulated time."""

    def __init__(self, robot: Robot, seed: int, controller: Controller | None = None) -> None:
        self.loop = Loop(controller, WORK_TIME, seed=seed, **robot.options())
        self.robot, self._rng = robot, np.random.default_rng([seed, 1])
        self.xs, self.us = [robot.reset()], []
        self.now = self.slowest = 0.0

    def step(self) -> None:
        """Run one period."""
        self.now += self.robot.dt
        start = time.perf_counter()
        u = self.loop.step(self.robot.sense(self.xs[-1], self._rng), self.now)
        self.slowest = max(self.slowest, time.perf_counter() - start)
        self.us += self.us[-1:] if u is None else [u]
        self.xs.append(self.robot.step(self.us[-1]) if self.us else self.xs[-1])

    def run(self, seconds: float) -> tuple[Array, Array]:
        """Return the integrated states before each step of a stretch, and its commands."""
        for _ in range(count := round(seconds / self.robot.dt)):
            self.step()
        return np.array(self.xs[-count - 1 : -1])[:, self.robot.integral], np.array(
            self.us[-count:]
        )

    def tune(self) -> Any:
        """Run a tuning to its end, and return it."""
        self.loop.tune()
        while self.loop.state == "tuning":
            self.step()
        return self.loop.tuning

    @property
    def used(self) -> float:
        """The largest share of the way from the middle of its range that a state has come."""
        low, high = np.transpose(self.robot.state_limits)
        return float(np.max(np.abs(2 * np.array(self.xs) - low - high) / (high - low)))


class Score(NamedTuple):
    """The errors are (steps, joints)."""

    errors: Array
    usual: Array
    wait: float
    """Seconds from a set-point until the command answers, and"""
    settled: float
    """until the plant stays within 2% of the step."""
    used: float

    @property
    def ratio(self) -> float:
        """How many times less the RMS error is than the usual controller's."""
        return float(np.sqrt((self.usual**2).mean() / (self.errors**2).mean()))


def _under_usual(robot: Robot, path: Array, rng: Any, event: Any = lambda: None) -> Array:
    """Return the errors along a path, after a rest at its start and an `event`."""
    x, law, errors, rest = robot.reset(), robot.usual(), [], round(3 * MOVE / robot.dt)
    path = np.vstack([[path[0]] * rest, path])
    for k, (wanted, speed) in enumerate(
        zip(path, np.gradient(path, robot.dt, axis=0), strict=True)
    ):
        if k == rest:
            event()
        errors.append(x[robot.integral] - wanted)
        x = robot.step(law(robot.sense(x, rng), wanted, speed))
    return np.array(errors[rest:])


def _at_home(robot: Robot, controller: Controller, seed: int) -> tuple[Run, Array]:
    run, home = Run(robot, seed, controller), np.mean(robot.state_limits, axis=1)[robot.integral]
    run.loop.move_to(home)
    run.loop.enable()
    run.run(3 * MOVE)
    return run, home


def score(robot: Robot, controller: Controller, seed: int) -> Score:
    """Make six smooth moves over 60% of the range, and then a step of 20%."""
    dt, held, rng = robot.dt, robot.integral, np.random.default_rng([seed, 2])
    (run, home), steps = _at_home(robot, controller, seed), round(MOVE / dt)
    ranges = np.ptp(robot.state_limits, axis=1)[held]
    goals = np.array([home, *(home + 0.3 * ranges * rng.uniform(-1, 1, (5, len(held)))), home])
    s = np.minimum(1, np.arange(1, steps * 7 // 6 + 1) / steps)[:, None]
    path = np.vstack(
        goals[:-1, None] + np.diff(goals, axis=0)[:, None] * s**3 * (10 - 15 * s + 6 * s**2)
    )
    run.loop.follow(dt * np.arange(len(path)), path, np.gradient(path, dt, axis=0), held)
    errors = run.run(len(path) * dt)[0] - path
    quiet, size = run.run(2 * MOVE)[1][-steps:], 0.2 * ranges * (-1) ** np.arange(len(held))
    run.loop.move_to(home + size)
    xs, us = run.run(6 * MOVE)
    clear = 5 * quiet.std(axis=0) + 0.002 * np.ptp(robot.input_limits, axis=1)
    answers = (np.abs(us - quiet.mean(axis=0)) > clear).any(axis=1)
    away = np.abs((xs - home) / size - 1).max(axis=1) > 0.02
    times = dt * np.append(answers, True).argmax(), dt * np.flatnonzero(away)[-1]
    return Score(errors, _under_usual(robot, path, rng), *times, run.used)


def sag(robot: Arm, controller: Controller, seed: int) -> float:
    """Return how far a joint gives way when 3 kg is picked up, over that under the PID."""
    run, home = _at_home(robot, controller, seed)
    robot.pick_up(3)
    ours, still = run.run(2)[0] - home, np.tile(home, (round(2 / robot.dt), 1))
    usual = _under_usual(robot, still, np.random.default_rng(seed), lambda: robot.pick_up(3))
    return float(np.abs(ours).max() / np.abs(usual).max())


def _robot(targets: Targets, name: str) -> None:
    rows = []
    for seed in range(SEEDS):
        run = Run(robot := ROBOTS[name](), seed)
        if not run.tune().passed:
            print(f"  {name}, seed {seed}: {run.loop.tuning.reason}")
            continue
        found = score(robot, run.loop.controller, seed)
        loaded = isinstance(robot, Arm) and name in ("UR5e, effort", "UR5e, gravity compensated")
        gives = sag(robot, run.loop.controller, seed) if loaded else 0.0
        used = 100 * max(run.used, found.used)
        rows.append((-found.ratio, run.now, run.slowest, used, found.wait, found.settled, gives))
    ratio, seconds, slowest, used, wait, settled, gives = np.max(rows or [[np.nan] * 7], axis=0)
    targets.show(f"{name}: seeds that pass, of {SEEDS}", len(rows), least=SEEDS)
    targets.show("  times tighter than its usual controller, at least", -ratio, least=robot.goal)
    targets.show("  longest tuning, s", seconds, 180)
    targets.show("  slowest design, s", slowest, WORK_TIME)
    targets.show("  nearest to a limit, % of the way", used, 100)
    targets.show("  a set-point is answered within, s", wait, 0.05)
    targets.show("  and settled within, s", settled, 1.5)
    if gives:
        targets.show("  sag under 3 kg / the PID's", gives, 1)


def arms(targets: Targets) -> None:
    """Tune and score each robot on each seed."""
    logging.getLogger("koopman_h2_ros").setLevel(logging.ERROR)
    for name in ROBOTS:
        if os.environ.get("KOOPMAN_H2_DATA") or not name.startswith(("UR5e", "Panda", "SO-100")):
            _robot(targets, name)
        else:
            print(f"{name}: skipped, since KOOPMAN_H2_DATA is not set")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    targets.show("the most memory of this process, designs included, MB", peak, 1000)
