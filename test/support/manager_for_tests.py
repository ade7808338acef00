"""Our arm under its owner's trajectory controller, behind a `Manager` in simulated time."""

from contextlib import suppress
from functools import partial

import numpy as np
from arms_for_tests import arm, cell

from koopman_h2_ros.errors import KoopmanError
from koopman_h2_ros.manager.controllers import FORWARD, Entry
from koopman_h2_ros.manager.loan import Loan
from koopman_h2_ros.manager.owner import Route
from koopman_h2_ros.node_loop import NodeLoop

JOINTS = ("j1", "j2", "j3")
TRAJECTORY = "joint_trajectory_controller/JointTrajectoryController"


def entry(name, kind, joints=JOINTS, state="active", type=TRAJECTORY):
    return Entry(name, type, state, tuple(f"{joint}/{kind}" for joint in joints))


class Cell:
    """As in ros2_control, an inactive forward controller drops what it is sent, and a trajectory
    controller starts with an empty integrator."""

    def __init__(self, kind="effort", controller=None, **options):
        self.arm, self.kind, self.now, self.q, self.refusal = arm(kind), kind, 0.0, [], ""
        self.forward, self.settings, self.switches = f"koopman_forward_{kind}_j1", {}, []
        self.listed = {"arm": entry("arm", kind), "hand": entry("hand", "position", ["finger"])}
        self.gains = np.outer([300, 600, 30], self.arm.inertia)
        self._restart_the_owner()
        self._integral, self.sent, self.u = self.arm.weight(self.arm.home), None, self.arm.u
        topic = f"/{self.forward}/commands"
        make = partial(NodeLoop, self._send, lambda _: None, 0.25)
        self.loop = cell.loop_for(self.arm, controller, make=make, **options)
        options = self.loop._supervisor.options
        self.loan = Loan(self, self.loop, options, topic, self._send, lambda _: None)
        self.run(1.0)

    def _restart_the_owner(self):
        place = self.arm.u if self.kind == "position" else self.arm.link
        self._route, self._start, self._integral = Route.resting(place), self.now, np.zeros(3)

    def is_active(self, name):
        return name in self.listed and self.listed[name].is_active

    def _send(self, u):
        self.sent = u if self.is_active(self.forward) else None

    def _owners_command(self, y):
        (q,), (v,) = self._route.at(np.array([self.now - self._start]))
        if self.kind == "position":
            return q
        if self.kind == "velocity":
            return v + 10 * (q - y[:3])
        p, i, d = self.gains
        self._integral += i * self.arm.dt * (q - y[:3])
        return p * (q - y[:3]) + self._integral + d * (v - y[3:])

    def run(self, seconds, until=lambda: False):
        """Return the positions on the way."""
        first = len(self.q)
        while len(self.q) - first < seconds / self.arm.dt and not until():
            self.now, y = self.now + self.arm.dt, self.arm.sense()
            if (u := self.loop.step(y, self.now)) is not None:
                self._send(u)
            self.loan.hear(y.tolist(), self.now, self.now)
            self.u = self._owners_command(y) if self.is_active("arm") else self.sent
            self.arm.step(self.u)
            self.q.append(self.arm.link)
            if len(self.q) % 10 == 1:
                self.loan.note(self.controllers())
            with suppress(KoopmanError):
                self.loan.settle(self.now)
        return np.array(self.q[first:])

    def controllers(self):
        return list(self.listed.values())

    def parameters(self, controller, names):
        return self.gains.ravel().tolist() if self.kind == "effort" else []

    def set_parameters(self, controller, values):
        self.settings |= values
        return True

    def load(self, controller):
        if self.settings.get(f"{controller}.type") == FORWARD:
            self.listed[controller] = Entry(controller, FORWARD, "unconfigured", ())
        return controller in self.listed

    def configure(self, controller):
        kind, joints = self.settings["interface_name"], self.settings["joints"]
        self.listed[controller] = entry(controller, kind, joints, "inactive", FORWARD)
        return True

    def switch(self, on, off, meanwhile=lambda: None):
        if self.refusal:
            return self.refusal
        for name, state in (dict.fromkeys(off, "inactive") | dict.fromkeys(on, "active")).items():
            self.listed[name] = self.listed[name]._replace(state=state)
        self.sent = None
        if "arm" in on:
            self._restart_the_owner()
        self.switches.append((list(on), list(off)))
        meanwhile()
        return ""

    def output(self, controller, joints, interface):
        return self._integral if self.kind == "effort" else self.u

    def sender(self, controller, joints):
        def send(route, stamp):
            self._route, self._start = route, stamp

        return send
