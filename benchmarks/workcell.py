"""An arm's real work after a tuning near home, beside an expert's controller."""

import logging
import os
import resource
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from cell import (
    WORK_TIME,
    Maker,
    Run,
    expert,
    held,
    loop_for,
    planned,
    poses,
    run,
    slopes,
    tracked,
    tune,
)
from compiled import Compiled, export
from measuring import Targets
from mechanics import Arm

from koopman_h2_ros import Controller
from koopman_h2_ros.numerics import TURN, Array

SEEDS = 3
PICTURE = Path(__file__).parents[1] / "docs/images/tracking.png"
_GEARED = {"friction": 0.05, "resonance": 12, "play": 0.03, "bits": 17}
_PANDA = {"name": "panda", "top_speed": 2.2, "payload": 2.0, "friction": 0.01}
_SO101 = {"name": "so100", "drive": "hobby", "dt": 0.02, "top_speed": 3.0, "payload": 0.2}
ROBOTS: dict[str, tuple[dict[str, Any], float, float]] = {
    "UR5e, torque": ({}, 15, 2),
    "UR5e, torque, heavy friction": ({"friction": 0.05}, 15, 2),
    "UR5e, torque, flexible": ({"resonance": 20}, 4, 4),
    "UR5e, torque, geared": (_GEARED | {"lag": 0.005, "latency": (2, 4)}, 4, 3),
    "Panda, torque, light rotors": (_PANDA | {"rotors": 0.3}, 4, 10),
    "Panda, 500 Hz": (_PANDA | {"drive": "compensated", "dt": 0.002, "rotors": 0.6}, 30, 1.2),
    "UR5e, soft servo": ({"drive": "soft"}, 8, 2.5),
    "UR5e, stiff servo": ({"drive": "stiff"}, 3, 0.8),
    "UR5e, geared servo": (_GEARED | {"drive": "stiff", "lag": 0.001, "latency": (2, 2)}, 1.5, 0.8),
    "UR5e, velocity": ({"drive": "speed", "friction": 0.05}, 20, 0.7),
    "SO-101": (_SO101 | {"play": 1.0, "latency": (1, 2)}, 1.5, 1.1),
}
"""The arm; the expert's bandwidth, the stiffest that survives 1.5 times its gain; and how many
times less error than the expert's is asked for."""


class Figure(NamedTuple):
    """A measured value, with its target."""

    name: str
    value: float
    most: float = np.inf
    least: float = -np.inf


class Cell(NamedTuple):
    """An arm, and the two controllers for it."""

    arm: Arm
    ours: Controller
    expert: Maker
    goal: float
    seed: int

    def run(self, who: Any, path: Array, **more: Any) -> Run:
        """Follow a path."""
        return run(self.arm, who, path, self.seed, **more)


def _draw(runs: list[Run], path: Array, dt: float) -> None:
    from matplotlib.figure import Figure as Picture

    picture = Picture(figsize=(8, 2.6), dpi=100, layout="constrained")
    panels = picture.subplots(1, 2, sharey=True)
    for axes, name, each in zip(panels, ("an expert's controller", "tuned"), runs, strict=True):
        axes.plot(dt * np.arange(len(path)), 1e3 * (each.q - path), linewidth=1)
        axes.set(title=f"{name}: {each.rms:.2f} mrad RMS", xlabel="time (s)")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("error of each joint (mrad)")
    picture.savefig(PICTURE, metadata={"Software": None})


def workspace(c: Cell) -> Iterator[Figure]:
    """Moves of up to 1.5 rad from home, at 90% of the top speed, in Python and in C."""
    path = planned(c.arm, poses(c.arm, 1.5, 5, c.seed), 0.9)[0]
    with tempfile.TemporaryDirectory() as folder:
        compiled = tracked(c.arm, Compiled(export(c.ours, Path(folder)), c.arm.n))
        theirs, ours, in_c = (c.run(who, path) for who in (c.expert, c.ours, compiled))
    if c.arm == Arm(friction=0.05) and not c.seed:
        _draw([theirs, ours], path, c.arm.dt)
    yield Figure("error, mrad", ours.rms)
    yield Figure("the expert's, mrad", theirs.rms)
    yield Figure("times less than the expert's", theirs.rms / ours.rms, least=c.goal)
    yield Figure("the same in C", theirs.rms / in_c.rms, least=min(c.goal, 1))


def _swing(c: Cell, who: Any) -> float:
    arm, found = c.arm, 0.0
    for goal in poses(arm, 1.5, 2, c.seed + 1)[:-1]:
        out = c.run(who, held(arm, planned(arm, [arm.home + 0.05, goal], 0.5)[0], 4))
        swing = 1e3 * np.ptp(out.q[-round(2 / arm.dt) :], axis=0).max()
        found = max(found, np.inf if out.fault else swing)
    return found


def rests_and_streams(c: Cell) -> Iterator[Figure]:
    """The links are calm at rest; also after bare positions that were each due one tick later."""
    arm, calm = c.arm, 1.5 * _swing(c, c.expert) + 2
    yield Figure("swing at rest / (1.5 of the expert's + 2 mrad)", _swing(c, c.ours) / calm, 1)
    t = np.arange(0, 10, arm.dt)
    wave = np.sin(TURN * 0.3 * np.minimum(t, 5)) * np.sin(np.minimum(t / 2, 1) * np.pi / 2) ** 2
    path, moving = (
        arm.home + (0.3 * wave + 0.02 * (t > 6))[:, None],
        np.flatnonzero((t > 1) & (t < 4.5)),
    )
    for hz in (10, 30, 50):
        fresh = np.append(True, np.diff(np.floor(t * hz + 1e-9)) > 0)

        def stream(loop: Any, k: int, fresh: Any = fresh, hz: int = hz) -> None:
            if fresh[k]:
                loop.follow([1 / hz], [path[k]], states=list(range(arm.n)))

        out = c.run(c.ours, path, stream=stream)
        misses = [
            np.var(out.q[moving + k] - path[moving], axis=0).sum()
            for k in range(round(0.4 / arm.dt))
        ]
        yield Figure(
            f"lag behind a stream at {hz} Hz, s", arm.dt * np.argmin(misses), 1.5 / hz + 0.07
        )
        swing = np.inf if out.fault else 1e3 * np.ptp(out.q[t > 8], axis=0).max()
        yield Figure("swing after a stream, likewise", swing / calm, 1)


def too_fast(c: Cell) -> Iterator[Figure]:
    """A plan at 1.6 times the top speed is slowed along its own line."""
    lines = (poses(c.arm, 1.5, 2, c.seed + k)[1:3] for k in range(5))
    a, b = max(lines, key=lambda ends: np.abs(ends[1] - ends[0]).max())
    path, (end,) = planned(c.arm, [a, b], 1.6)
    ours, theirs = (
        c.run(c.ours, held(c.arm, path, 4)),
        c.run(c.expert, planned(c.arm, [a, b], 0.9)[0]),
    )

    def astray(q: Array) -> float:
        shares = np.clip((q - a) @ (b - a) / ((b - a) @ (b - a)), 0, 1)
        return float(1e3 * np.abs(q - a - np.outer(shares, b - a)).max())

    allowed = 2 * astray(theirs.q) + 5
    yield Figure(
        "too fast: off its line / (twice the expert's at 90% + 5 mrad)", astray(ours.q) / allowed, 1
    )
    yield Figure(
        "too fast: time / the plan's", np.flatnonzero(np.abs(ours.q - b).max(1) > 0.04)[-1] / end, 2
    )


def interrupted(c: Cell) -> Iterator[Figure]:
    """In mid-move, far from home: a disabling, a silence, and a wrong position or speed."""
    path, (end,) = planned(c.arm, poses(c.arm, 1.2, 2, c.seed + 2)[1:3], 0.4)
    path, at = held(c.arm, path, 2), end // 2

    def wrong(index: int, value: float) -> Any:
        return lambda y, k: np.where((np.arange(len(y)) == index % len(y)) & (k == at), value, y)

    for harmless, trouble in (
        (False, {"event": lambda loop, k: k == at and loop.disable()}),
        (False, {"garble": lambda y, k: None if at <= k < at + 0.3 / c.arm.dt else y}),
        (True, {"garble": wrong(1, path[at, 1] + 1)}),
        (True, {"garble": wrong(-1, 9.0)}),
    ):
        out = c.run(c.ours, path, **trouble)
        off = max(np.abs(path - q).max(1).min() for q in out.q[at::5])
        yield Figure("interrupted: off its line, mrad", 1e3 * off, 100)
        yield Figure(
            "interrupted: motion at the end, mrad",
            1e3 * np.ptp(out.q[-round(0.5 / c.arm.dt) :], axis=0).max(),
            25,
        )
        yield Figure("interrupted: faults for one wrong reading", harmless and bool(out.fault), 0)


def payload(c: Cell) -> Iterator[Figure]:
    """It picks up and puts down a load at every other pose. The error counts from 0.5 s after."""
    arm, weighed = c.arm, []
    path, ends = planned(arm, poses(arm, 1.2, 5, c.seed), 0.6, 0.8)
    loads = {
        end + round(0.3 / arm.dt): arm.payload * (i % 2 == 0) for i, end in enumerate(ends[:-1])
    }
    counts = np.ones(len(path), bool)
    for k in loads:
        counts[k : k + round(0.5 / arm.dt)] = False

    def event(loop: Any, k: int) -> None:
        if k in loads:
            arm.carry(loads[k])
        if loop and k == ends[-1]:
            weighed.append(loop.payload)

    runs = [
        c.run(who, path, event=event, max_payload=1.5 * arm.payload) for who in (c.ours, c.expert)
    ]
    ours, theirs, empty = (
        np.sqrt(np.mean((r.q - path)[counts] ** 2)) for r in (*runs, c.run(c.ours, path))
    )
    yield Figure(
        "with loads: times less error than the expert's", theirs / ours, least=min(c.goal, 1.5)
    )
    yield Figure("with loads: error / the empty arm's", ours / empty)
    if arm.interface == "effort":
        yield Figure(
            "with loads: the mass is off by, %", 100 * abs(weighed[0] / arm.payload - 1), 25
        )


def _against_a_spring(c: Cell, joint: int) -> Iterator[Figure]:
    arm, axes = c.arm, np.eye(c.arm.n)
    a = arm.home + 0.1 * axes[1]
    b = a + 0.5 * axes[joint]
    way = np.linalg.norm(np.diff([arm.tip(q) for q in np.linspace(a, b, 9)], axis=0), axis=1).sum()
    path = held(arm, planned(arm, [a, b], 0.1 * 0.5 / way / arm.top_speed)[0], 2)
    here, on = arm.tip(a + 0.5 * (b - a)), arm.tip(a + 0.51 * (b - a))

    def block(*_: Any) -> None:
        arm.obstacle = here, (here - on) / np.linalg.norm(here - on), 25e3

    ours, theirs = (c.run(who, path, event=block, contact_force=60.0) for who in (c.ours, c.expert))
    later = ours.force[np.argmax(ours.force > 0) + round(0.5 / arm.dt) :]
    yield Figure("contact: not noticed", "contact" not in ours.fault, 0)
    yield Figure("contact: peak, N", ours.force.max(), 140)
    yield Figure("contact: the expert's peak, N", theirs.force.max())
    yield Figure("contact: from 0.5 s on, N", later.max(), 60)
    yield Figure(
        "contact: it ends this far away, m", np.linalg.norm(arm.tip(ours.q[-1]) - here), 0.1
    )


def contact(c: Cell) -> Iterator[Figure]:
    """The tool meets a spring of 25 N/mm at 0.1 m/s, going sideways or down."""
    if c.arm.interface == "effort":
        yield Figure("contact: the least force that it can tell, N", c.ours._law.least_force)
    if c.arm.interface == "effort" and not c.arm.resonance:
        for joint in (0, 1):
            yield from _against_a_spring(c, joint)
        path = planned(c.arm, poses(c.arm, 1.5, 5, c.seed), 0.9)[0]
        yield Figure(
            "contact: alarms in free air", bool(c.run(c.ours, path, contact_force=60.0).fault), 0
        )


JOBS = [workspace, rests_and_streams, too_fast, interrupted, payload, contact]


def _figures(build: dict[str, Any], w: float, goal: float, seed: int) -> Iterator[Figure]:
    arm, clock = Arm(**build), []
    tuning = tune(arm, seed, lambda *_: clock.append(time.perf_counter()))
    yield Figure("tunings that fail", bool(tuning.fault), 0)
    if tuning.fault:
        print(f"  seed {seed}: {tuning.fault}")
        return
    yield Figure("tuning, s", len(tuning.q) * arm.dt, 180)
    yield Figure("slowest design, s", max(b - a for a, b in pairwise(clock)), WORK_TIME)
    yield Figure("furthest from home in the tuning, rad", np.abs(tuning.q - arm.home).max(), 0.55)
    for job in JOBS:
        yield from job(Cell(arm, tuning.loop.controller, expert(arm, w), goal, seed))


def workcell(targets: Targets) -> None:
    """Show the worst of each figure over the seeds, and draw the README's picture."""
    if not os.environ.get("KOOPMAN_H2_DATA"):
        print("skipped: KOOPMAN_H2_DATA does not name a folder with the arms' models")
        return
    logging.getLogger("koopman_h2_ros").setLevel(logging.ERROR)
    for name, robot in ROBOTS.items():
        print(name)
        found = defaultdict(list)
        for seed in range(SEEDS):
            for figure in _figures(*robot, seed):
                found[figure.name].append(figure)
        for label, figures in found.items():
            worst = (min if figures[0].least > -np.inf else max)(figures, key=lambda f: f.value)
            targets.show(f"  {label}", *worst[1:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    targets.show("the most memory of this process, designs included, MB", peak, 1000)


def _an_hour(arm: Arm, controller: Controller) -> Iterator[Figure]:
    """Make plans at up to the top speed, and set-points, with a new load before each."""
    loop = loop_for(arm, controller, max_payload=1.5 * arm.payload, contact_force=60.0)
    rng, goal, step, alarms, forces, misses = np.random.default_rng(0), arm.home, 0, 0, [], []
    arm.reset()
    loop.enable()
    while step * arm.dt < 3600:
        start, goal = goal, poses(arm, 1.5, 1, int(rng.integers(2**31)))[1]
        path, load = (
            planned(arm, [start, goal], rng.uniform(0.5, 1.0), 0.3)[0],
            rng.uniform(0, 1.5 * arm.payload),
        )
        arm.carry(load)
        for k in range(-round(0.2 / arm.dt), len(path)):
            if k == 0 and rng.random() < 0.7:
                loop.follow(arm.dt * np.arange(len(path)), path, slopes(arm, path)[0], range(arm.n))
            elif k == 0:
                loop.move_to(goal)
            arm.step(loop.step(arm.sense(), (step := step + 1) * arm.dt))
            forces.append(loop._supervisor.load_watch.force)
            if loop.fault:
                alarms += 1
                print(f"  after {step * arm.dt:.0f} s: {loop.fault}")
                loop.enable()
        while loop._supervisor.regulator.motion.moving:
            arm.step(loop.step(arm.sense(), (step := step + 1) * arm.dt))
        misses.append(abs(loop.payload - load))
    yield Figure(f"faults in {len(misses)} moves", alarms, 0)
    yield Figure("the largest force that it saw, N", max(forces))
    yield Figure("the mass is off by, in the median, kg", np.median(misses))


def hour(targets: Targets) -> None:
    """Run two arms for an hour each, with `max_payload` and `contact_force`."""
    if not os.environ.get("KOOPMAN_H2_DATA"):
        print("skipped: KOOPMAN_H2_DATA does not name a folder with the arms' models")
        return
    logging.getLogger("koopman_h2_ros").setLevel(logging.ERROR)
    for name in ("UR5e, torque, heavy friction", "Panda, torque, light rotors"):
        print(name)
        arm = Arm(**ROBOTS[name][0])
        for figure in _an_hour(arm, tune(arm).loop.controller):
            targets.show(f"  {figure.name}", *figure[1:])
