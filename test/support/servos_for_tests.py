"""Position servos that are described by their joints, under a `Loop` in simulated time."""

from functools import cache

import numpy as np

from koopman_h2_ros import Loop

START = np.array([0.4, -1.3, 0.9])
SERVOS = {
    "joints": ["pan", "lift", "wrist"],
    "command_interface": "position",
    "command_topic": "position_controller/commands",
    "dt": 0.02,
    "input_limits": [-3.0, 3.0, -2.5, -1.0, -2.0, 2.0],
    "state_limits": [-3.0, 3.0, -2.5, -1.0, -2.0, 2.0],
    "tuning_range": [0.5],
}


class Servos:
    """Each sags by `droop` under its load."""

    def __init__(self, controller=None, measured=6, droop=0.0, **options):
        self.loop = Loop(controller, work_time=1.0, **SERVOS | options)
        self.q, self.v, self.u, self.now = START.copy(), np.zeros(3), START + droop, 0.0
        self.measured, self.droop, self.free = measured, droop, np.ones(3)
        self.bandwidths = np.array([18, 15, 25])
        self.listens, self.garble = True, lambda x: x
        self.rng, self.path = np.random.default_rng(0), []

    def run(self, seconds, until=lambda: None):
        for _ in range(round(seconds / 0.02)):
            self.now += 0.02
            x = np.append(self.q, self.v) + self.rng.normal(0, [2e-4] * 3 + [5e-3] * 3)
            u = self.loop.step(self.garble(x[: self.measured]), self.now)
            self.u, w = u if self.listens and u is not None else self.u, self.bandwidths
            for _ in range(10):
                self.v = self.free * (
                    self.v + 2e-3 * w * (w * (self.u - self.droop - self.q) - 2 * self.v)
                )
                self.q = self.q + 2e-3 * self.v
            self.path.append(self.q)
            if found := until():
                return found
        return None


@cache
def tuned(measured=6):
    robot = Servos(measured=measured)
    robot.loop.tune()
    robot.run(180, lambda: robot.loop.state != "tuning")
    assert robot.loop.tuning.passed, robot.loop.tuning.reason
    robot.run(1)
    return robot


def running(**options):
    robot = Servos(tuned().loop.controller, **options)
    robot.run(0.1)
    robot.loop.enable()
    robot.run(0.5)
    return robot
