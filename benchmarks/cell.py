"""An arm's plans, an expert's controller for it, and runs of either that or ours."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from compiled import Compiled
from mechanics import Arm

from koopman_h2_ros import Controller, Loop
from koopman_h2_ros.numerics import Array

WORK_TIME = 10.0
"""The seconds that each design is charged."""
Law = Callable[[Array, int], Array]
"""From a measurement and a row of the path to the command."""
Maker = Callable[[Array], Law]
"""From a path to the law that follows it."""
_FOLDER = tempfile.TemporaryDirectory()


def slopes(arm: Arm, path: Array) -> tuple[Array, Array]:
    """Return the speeds and the accelerations."""
    speeds = np.gradient(path, arm.dt, axis=0)
    return speeds, np.gradient(speeds, arm.dt, axis=0)


def poses(arm: Arm, reach: float, count: int, seed: int) -> list[Array]:
    """Return home, some random poses, and home again."""
    low = np.maximum(arm.limits[:, 0] + 0.2, arm.home - reach)
    high = np.minimum(arm.limits[:, 1] - 0.2, arm.home + reach)
    return [
        arm.home,
        *np.random.default_rng([seed, 2]).uniform(low, high, (count, arm.n)),
        arm.home,
    ]


def planned(arm: Arm, goals: Any, scale: float, dwell: float = 0.5) -> tuple[Array, list[int]]:
    """Return straight moves as MoveIt times them, and the rows at which they end.

    Their speeds are trapezoids, at `scale` times the top speed and 5 rad/s^2.
    """
    rows, ends = [], []
    for a, b in pairwise(goals):
        far, push = np.abs(b - a).max(), 5.0 * scale
        top = min(arm.top_speed * scale, np.sqrt(far * push))
        ramp, whole = top / push, far / top + top / push
        t = np.minimum(np.arange(0, whole + dwell, arm.dt), whole)
        phases = push * t * t / 2, top * (t - ramp / 2), far - push * (whole - t) ** 2 / 2
        way = np.select([t < ramp, t < whole - ramp, True], phases)
        ends.append(sum(map(len, rows)) + round(whole / arm.dt))
        rows.append(a + np.outer(way / far, b - a))
    return np.vstack(rows), ends


def held(arm: Arm, path: Array, seconds: float) -> Array:
    """Return a path with a rest at its end."""
    return np.vstack([path, np.tile(path[-1], (round(seconds / arm.dt), 1))])


def _lead(arm: Arm) -> Array:
    """Fit each joint's lag, by its speed and acceleration, to one run of the bare servo."""
    path, taps = planned(arm, poses(arm, 0.4, 6, 99), 0.5, 0.1)[0], np.hanning(13) / 6
    measured = run(arm, lambda path: lambda _, k: path[k], path).y[:, : arm.n]
    smooth, lags = (
        np.transpose([np.convolve(np.pad(column, 6, "edge"), taps, "valid") for column in rows.T])
        for rows in (measured, path - measured)
    )
    columns = np.stack([*slopes(arm, smooth), np.ones(path.shape)], axis=2)
    return np.transpose([np.linalg.lstsq(columns[:, j], lags[:, j], None)[0] for j in range(arm.n)])


def expert(arm: Arm, w: float) -> Maker:
    """Return what a competent engineer would run, with a bandwidth of `w`.

    Under torque that is computed torque from the owner's model, rotors included, with a PID. Under
    a position it is a fitted lead and an integrator; under a velocity, feedforward and a P gain.
    """
    n, dt, J, data = arm.n, arm.dt, arm.inertia, mujoco.MjData(arm.believed)
    lead, ahead = _lead(arm) if arm.interface == "position" else None, round(np.mean(arm.latency))

    def torque(q: Array, v: Any, a: Any) -> Array:
        data.qpos[:], data.qvel[:], data.qacc[:] = q, v, a
        mujoco.mj_inverse(arm.believed, data)
        return data.qfrc_inverse.copy()

    def make(path: Array) -> Law:
        (v, a), total = slopes(arm, path), np.zeros(n)

        def law(y: Array, k: int) -> Array:
            j, e = min(k + ahead, len(path) - 1), path[k] - y[:n]
            if arm.interface == "velocity":
                return v[j] + 0.5 * dt * a[j] + w * e
            if arm.interface == "position":
                total[:] += w * dt * e
                return path[k] + lead[0] * v[k] + lead[1] * a[k] + total
            u = torque(path[j], v[j], a[j]) + J * (3 * w * w * e + 3 * w * (v[k] - y[n:])) + total
            u -= torque(path[j], 0, 0) if arm.drive == "compensated" else 0
            total[:] += J * w**3 * e * dt * (np.abs(u) < arm.torque)
            return u

        return law

    return make


def tracked(arm: Arm, step: Compiled) -> Maker:
    """Return the exported C. It sees only the present of the path, as behind ros2_control."""

    def make(path: Array) -> Law:
        v, a = slopes(arm, path)
        step.reset()

        def law(y: Array, k: int) -> Array:
            step.call("track", path[k], v[k], a[k])
            return step.step(y)

        return law

    return make


def loop_for(
    arm: Arm, controller: Controller | None = None, seed: int = 0, make: Any = Loop, **more: Any
) -> Loop:
    """Return a `Loop` with the arm's options and its URDF."""
    (path := Path(_FOLDER.name, f"{arm.name}.urdf")).write_text(arm.urdf())
    return make(controller, WORK_TIME, seed=seed, **arm.options() | {"urdf": str(path)} | more)


@dataclass
class Run:
    """The links' positions, the commands, the measurements and the contact force of each step."""

    q: Any = field(default_factory=list)
    u: Any = field(default_factory=list)
    y: Any = field(default_factory=list)
    force: Any = field(default_factory=list)
    fault: str = ""
    loop: Any = None
    rms: float = 0.0
    """In mrad."""


def run(
    arm: Arm,
    who: Controller | Maker,
    path: Array,
    seed: int = 0,
    event: Any = None,
    garble: Any = None,
    stream: Any = None,
    **options: Any,
) -> Run:
    """Hold the start of a path for 3 s, and then follow it.

    ``event(loop, k)`` changes things, and ``garble(y, k)`` the measurement. ``stream(loop, k)``
    takes the trajectory's place.
    """
    arm.reset(path[0], seed)
    rest, dt, out = round(3 / arm.dt), arm.dt, Run()
    if isinstance(who, Controller):
        out.loop = loop_for(arm, who, **options)
        out.loop.step(arm.sense(), -(rest + 1) * dt)
        out.loop.enable()
        out.loop.move_to(path[0])
    else:
        law = who(np.vstack([np.tile(path[0], (rest, 1)), path]))
    for k in range(-rest, len(path)):
        y, loop = arm.sense(), out.loop
        if k >= 0:
            if loop and loop.state == "controlling" and stream:
                stream(loop, k)
            elif loop and loop.state == "controlling" and k == 0:
                times, speeds = dt * np.arange(1, len(path)), slopes(arm, path)[0][1:]
                loop.follow(times, path[1:], speeds, list(range(arm.n)), start=0.0)
            if event:
                event(loop, k)
            for rows, row in zip(
                (out.q, out.u, out.y, out.force), (arm.link, arm.u, y, arm.force), strict=True
            ):
                rows.append(row)
            y = garble(y.copy(), k) if garble else y
        arm.step(loop.step(y, k * dt) if loop else law(y, k + rest))
        out.fault = out.fault or (loop.fault if loop else "")
    out.q, out.u, out.y, out.force = map(np.array, (out.q, out.u, out.y, out.force))
    out.rms = 1e3 * float(np.sqrt(np.mean((out.q - path) ** 2)))
    return out


def tune(arm: Arm, seed: int = 0, event: Any = None, **options: Any) -> Run:
    """Run a tuning to its end, with ``event(loop, k)`` before each step."""
    arm.reset(seed=seed)
    out = Run(loop=loop_for(arm, seed=seed, **options))
    out.loop.tune()
    while out.loop.state == "tuning":
        if event:
            event(out.loop, len(out.q))
        out.q.append(arm.link)
        arm.step(out.loop.step(arm.sense(), len(out.q) * arm.dt))
        out.force.append(arm.force)
    out.q, out.fault = np.array(out.q), out.loop.tuning.reason
    return out
