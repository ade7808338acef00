"""Our own three-joint arm in MuJoCo, tuned once behind each kind of drive."""

from functools import cache

import numpy as np
import pytest

pytest.importorskip("mujoco", reason="MuJoCo is not installed")
pytest.importorskip("pinocchio", reason="Pinocchio is not installed")
import cell
from compiled import Compiled, export
from mechanics import Arm

DRIVES = {
    "effort": {"friction": 0.02},
    "position": {"drive": "soft"},
    "velocity": {"drive": "speed"},
}


def arm(kind="effort", **more):
    return Arm("three-joint", **{"rotors": 0.6, "payload": 1.0} | DRIVES[kind] | more)


@cache
def tuning(kind="effort"):
    done = cell.tune(arm(kind))
    assert not done.fault
    return done


def controller(kind="effort"):
    return tuning(kind).loop.controller


class Bench:
    """The arm under a `Loop` that holds it at home."""

    def __init__(self, kind="effort", seed=0, **options):
        self.arm, self.q, self.u, self.forces, self.now = arm(kind), [], [], [], 0.0
        self.arm.reset(seed=seed)
        self.garble = lambda y: y
        self.start(controller(kind), options)
        self.run(0.5)

    def start(self, tuned, options):
        self.loop = cell.loop_for(self.arm, tuned, **options)
        self.loop.enable()

    def step(self, y):
        return self.loop.step(y, self.now)

    def run(self, seconds, each=lambda: None):
        """Return the links' positions during the run."""
        for _ in range(count := round(seconds / self.arm.dt)):
            each()
            self.now += self.arm.dt
            self.q.append(self.arm.link)
            u = self.step(self.garble(self.arm.sense()))
            self.u += [] if u is None else [u]
            self.arm.step(u)
            self.forces.append(self.arm.force)
        return np.array(self.q[-count:])

    def move_to(self, goal):
        self.loop.move_to(goal)

    def stop(self):
        self.loop.disable()

    @property
    def fault(self):
        return self.loop.fault

    @property
    def payload(self):
        return self.loop.payload


class BenchInC(Bench):
    """The same under the exported C."""

    FAULTS = ("", "", "", "outside", "timeout", "stall", "oscillation", "contact", "")

    def __init__(self, folder, *arguments, single=False, **options):
        self._folder, self._single, self.statuses = folder, single, []
        super().__init__(*arguments, **options)

    def start(self, tuned, options):
        flags = [f"--{name}={value}" for name, value in options.items()]
        folder = export(tuned, self._folder, *flags, *["--float"] * self._single)
        self.c = Compiled(folder, 3, np.float32 if self._single else np.float64)
        self.c.call("hold")

    def step(self, y):
        u = self.c.step(np.full(6, np.nan) if y is None else y)
        self.statuses.append(self.c.status)
        return u

    def move_to(self, goal):
        assert self.c.call("move_to", goal) == 0

    def stop(self):
        self.c.call("hold")

    @property
    def fault(self):
        return self.FAULTS[self.c.status]

    @property
    def payload(self):
        return self.c.payload


def off_the_line(q, start, end):
    shares = np.clip((q - start) @ (end - start) / np.sum((end - start) ** 2), 0, 1)
    return np.abs(q - start - np.outer(shares, end - start)).max()


def speeds(q, dt=0.01):
    return np.abs(np.diff(q, axis=0)).max(axis=1) / dt
