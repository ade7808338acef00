"""A set-point task on a plant whose equations the controller never sees.

A cost is over `optimum`, the least that trajectory optimisation reached on the true equations, with
the true state, no noise and the same limits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import least_squares

from koopman_h2_ros import Controller, Episode, design
from koopman_h2_ros.numerics import Array

# name: (factor on the actuator's gain, extra periods of latency)
CONDITIONS = {"as recorded": (1, 0), "late": (1, 1), "strong": (1.5, 0), "weak": (0.7, 0)}


@dataclass
class Task:
    """A plant, how it is recorded, and the set-points that it must then go through."""

    rate: Callable[[Any, Any], list[Any]]  # (x, u) -> the entries of dx/dt
    dt: float
    guess: tuple[list[float], list[float]]  # (x, u) near the operating point
    measured: list[Any]  # indices into x; the other lists about states follow it
    noise: list[Any]
    input_limits: list[Any]
    state_limits: list[Any]
    state_weights: list[Any]
    input_weights: list[Any]
    tracked: list[Any]  # indices into the measurement
    setpoints: list[Any]  # of the tracked states; the first is the operating point
    hold: int  # steps at each set-point
    explore: list[Any]  # the (low, high) of each tracked state that the recording visits
    optimum: float = np.nan
    stable: bool = True  # recorded in open loop; else under a soft controller that the user has
    gain: list[Any] | None = None  # that controller, on the true state; unset: `soft_gain`
    dither: float = 0.1  # the excitation, as a share of the input's range
    samples: int = 3000
    dead_time: int = 0
    substeps: int = 4

    def advance(self, x: Array, u: Array) -> Array:
        """Return the true state one period later."""
        h, rate = self.dt / self.substeps, self.rate
        now, held = np.asarray(x).tolist(), np.asarray(u).tolist()  # lists are quicker at this size

        def slope(step: float, along: list[float]) -> list[float]:
            try:
                return rate([v + step * k for v, k in zip(now, along, strict=True)], held)
            except OverflowError:  # a plant that runs away
                return [np.nan] * len(now)

        for _ in range(self.substeps):
            a = slope(0, now)
            b = slope(h / 2, a)
            c = slope(h / 2, b)
            rows = zip(now, a, b, c, slope(h, c), strict=True)
            now = [v + h / 6 * (p + 2 * q + 2 * r + s) for v, p, q, r, s in rows]
        return np.array(now)

    def rest(self, setpoint: Any) -> tuple[Array, Array]:
        """The true (x, u) that holds the tracked states at a set-point."""
        n, start = len(self.guess[0]), np.concatenate(self.guess).astype(float)
        rows = np.array(self.measured)[self.tracked]
        start[rows] = setpoint
        z = least_squares(
            lambda z: np.r_[self.rate(z[:n], z[n:]), z[rows] - setpoint],
            start,
            x_scale="jac",
            xtol=1e-14,
            ftol=1e-14,
            gtol=1e-14,
        ).x
        return z[:n], z[n:]

    @cached_property
    def home(self) -> tuple[Array, Array]:
        """The rest at the operating point."""
        return self.rest(self.setpoints[0])

    @cached_property
    def soft_gain(self) -> Array:
        """An LQR on the true linearisation, for recording only."""
        z, n = np.concatenate(self.home), len(self.guess[0])

        def f(z: Array) -> Array:
            return np.array(self.rate(z[:n], z[n:]))

        J = np.array([(f(z + d) - f(z - d)) / 2e-6 for d in 1e-6 * np.eye(len(z))]).T
        A, B = np.hsplit(expm(np.vstack([J, np.zeros((len(z) - n, len(z)))]) * self.dt)[:n], [n])
        C, R = (
            np.diag(self.state_weights) @ np.eye(n)[self.measured],
            np.diag(self.input_weights) ** 2 * 10,
        )
        P = solve_discrete_are(A, B, C.T @ C, R)
        return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

    def sense(self, x: Array, rng: np.random.Generator) -> Array:
        """Return a noisy measurement."""
        return x[self.measured] + self.noise * rng.normal(size=len(self.measured))

    def record(self, seed: int = 0) -> tuple[Array, Array]:
        """One unbroken experiment: measurements (T, n) and commands (T, p)."""
        rng, (low, high) = np.random.default_rng(seed), np.array(self.input_limits, float).T
        (x, u0), ys, us = self.home, [], []
        aim, level, push, queue = x, u0, 0, [u0] * self.dead_time
        gain = None if self.stable else np.array(self.gain or self.soft_gain)
        for k in range(self.samples):
            if k % max(self.hold // 3, 1) == 0:
                goal = self.rest(rng.uniform(*np.array(self.explore).T))
            if rng.random() < 0.2:
                push = self.dither * (high - low) * rng.uniform(-1, 1, len(low))
            aim, level = (
                aim + 12 / self.hold * (goal[0] - aim),
                level + 12 / self.hold * (goal[1] - level),
            )
            u = np.clip(push + (goal[1] if self.stable else level + gain @ (x - aim)), low, high)
            ys.append(self.sense(x, rng))
            us.append(u)
            queue.append(u)
            x = self.advance(x, queue.pop(0))
        return np.array(ys), np.array(us)

    def options(self, integral: bool) -> dict[str, Any]:
        """What its user would pass to `design`."""
        return dict(
            dt=self.dt,
            state_weights=self.state_weights,
            input_weights=self.input_weights,
            input_limits=self.input_limits,
            state_limits=self.state_limits,
            operating_point=list(self.home[0][self.measured]),
            **({"integral": self.tracked} if integral else {}),
        )

    def drive(
        self,
        policy: Any,
        steps: int,
        condition: str = "as recorded",
        load: float = 0.0,
        seed: int = 0,
    ) -> Any:
        """Run u = policy(k, y) from rest; `load` is a push, as a share of the input's range."""
        rng, (gain, late) = np.random.default_rng(1000 + seed), CONDITIONS[condition]
        (x, u0), ys, us = self.home, [], []
        queue, push = [u0] * (self.dead_time + late), load * np.ptp(self.input_limits, axis=1)
        with np.errstate(all="ignore"):
            for k in range(steps):
                if not np.abs(x).max() < 1e5:
                    return None
                ys.append(x[self.measured])
                us.append(np.asarray(policy(k, self.sense(x, rng)), float))
                queue.append(us[-1])
                x = self.advance(x, u0 + gain * (queue.pop(0) - u0) + push)
        return np.array(ys), np.array(us)

    def score(
        self,
        controller: Controller,
        condition: str = "as recorded",
        load: float = 0.0,
        seed: int = 0,
    ) -> dict[str, float]:
        """Step through the set-points.

        cost: over the optimum. chatter: the command's standard deviation in the last quarter of a
        hold, over its range. offset: the mean error there, over the step. overshoot: over the
        step. beyond: how far a state left `state_limits`, over their range. Each is the worst.
        """
        rests = [self.rest(s) for s in self.setpoints[1:]]
        r = np.repeat([x[self.measured] for x, _ in rests], self.hold, axis=0)
        v = np.repeat([u for _, u in rests], self.hold, axis=0)
        controller.reset()
        run = self.drive(
            lambda k, y: controller.step(y, reference=r[k]), len(r), condition, load, seed
        )
        if run is None:
            return dict.fromkeys(("cost", "chatter", "offset", "overshoot", "beyond"), np.inf)
        (y, u), (low, high) = run, np.array(self.state_limits, float).T
        holds, tail = lambda a: a.reshape(len(rests), self.hold, -1), slice(-self.hold // 4, None)
        error = holds((y - r)[:, self.tracked]) / np.diff(self.setpoints, axis=0)[:, None]
        cost = np.sum(((y - r) * self.state_weights) ** 2) + np.sum(
            ((u - v) * self.input_weights) ** 2
        )
        return {
            "cost": cost / self.optimum,
            "chatter": np.max(holds(u)[:, tail].std(1) / np.ptp(self.input_limits, axis=1)),
            "offset": np.abs(error[:, tail].mean(1)).max(),
            "overshoot": max(error.max(), 0),
            "beyond": max(np.max(np.maximum(y - high, low - y) / (high - low)), 0),
        }

    def path(self, steps: int) -> tuple[Array, Array]:
        """Minimum-jerk moves through the set-points, `steps` each: the points and their rates."""
        s = np.arange(steps)[:, None] / steps
        legs = list(
            zip(np.array(self.setpoints[:-1], float), np.diff(self.setpoints, axis=0), strict=True)
        )
        return (
            np.vstack([a + d * s**3 * (10 - 15 * s + 6 * s**2) for a, d in legs]),
            np.vstack([d * 30 * s**2 * (1 - s) ** 2 / (steps * self.dt) for _, d in legs]),
        )

    def tracking_error(self, controller: Controller, seed: int = 0) -> float:
        """The RMS error along `path`, a move in half a hold, over the path's standard deviation."""
        points, _ = self.path(self.hold // 2)
        controller.reset()
        controller.follow(self.dt * np.arange(len(points)), points, states=self.tracked)
        run = self.drive(lambda k, y: controller.step(y), len(points), seed=seed)
        return (
            np.inf
            if run is None
            else np.sqrt(np.mean((run[0][:, self.tracked] - points) ** 2) / points.var(0).mean())
        )

    def designed(self, integral: bool, seed: int = 0, **more: Any) -> Controller:
        """Record, and design as its user would."""
        return design([[Episode(*self.record(seed))]], **self.options(integral) | more)
