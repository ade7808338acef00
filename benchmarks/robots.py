"""Robots of real size behind ROS's usual interfaces, each with the controller that it comes with.

The UR5e, the Panda and the SO-100 are MuJoCo models in the folder `arms` of KOOPMAN_H2_DATA.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import mujoco
import numpy as np

from koopman_h2_ros.numerics import Array

Feedback = Callable[[Array, Array, Array], Array]
"""From a measurement, and the wanted values and their speeds, to a command."""

ARMS = {  # the home pose, and the torque limits
    "ur5e": ([-1.57, -1.57, 1.57, -1.57, -1.57, 0], [150] * 3 + [28] * 3),
    "panda": ([0, -0.3, 0, -1.9, 0, 1.6, 0.785], [80] * 5 + [12] * 2),
    "so100": ([0, -1.57, 1.57, 0.6, -1.57, 0.78], [3.5] * 6),
    "three-joint": ([0, -0.6, 1.1], [40, 60, 25]),
}
_THREE_JOINTS = """
<mujoco><compiler angle="radian"/>
<default><joint armature="0.5" damping="0.4" frictionloss="0.15" axis="0 1 0" range="-2.9 2.9"/>
  <geom type="capsule" size="0.04" contype="0" conaffinity="0"/></default>
<worldbody><body><joint name="a" axis="0 0 1"/><geom fromto="0 0 0 0 0 0.2" mass="3"/>
  <body pos="0 0 0.2"><joint name="b"/><geom fromto="0 0 0 0.4 0 0" mass="2.5"/>
    <body pos="0.4 0 0"><joint name="c"/><geom fromto="0 0 0 0.35 0 0" mass="1.5"/>
</body></body></body></worldbody></mujoco>
"""


def model_text(name: str) -> str:
    """Return an arm's MuJoCo model."""
    if name == "three-joint":
        return _THREE_JOINTS
    return Path(os.environ["KOOPMAN_H2_DATA"], "arms", f"{name}.xml").read_text()


def _around(centre: Any, half: Any) -> list[list[float]]:
    return np.column_stack([np.subtract(centre, half), np.add(centre, half)]).tolist()


class Robot:
    """A plant that acts on each command `latency` periods late. Until then its brakes hold."""

    dt: float
    noise: Any
    integral: list[int]
    safe_command: Any
    input_limits: Any
    state_limits: Any
    latency = 1
    goal = 1.0
    """How many times tighter than its usual controller it is to track."""
    hold: ClassVar[dict[str, Any]] = {}

    def start(self) -> None:
        """Go to the first state."""
        raise NotImplementedError

    def advance(self, u: Array) -> None:
        """Run for a period."""
        raise NotImplementedError

    def truth(self) -> Array:
        """Return the state without noise."""
        raise NotImplementedError

    def usual(self) -> Feedback:
        """Return the controller that it comes with."""
        raise NotImplementedError

    def reset(self) -> Array:
        """Start again, and return the state."""
        self._queue: list[Array] = []
        self.start()
        return self.truth()

    def step(self, u: Array) -> Array:
        """Take a command, and return the next state."""
        self._queue.append(np.clip(u, *np.transpose(self.input_limits)))
        if len(self._queue) > self.latency:
            self.advance(self._queue.pop(0))
        return self.truth()

    def sense(self, x: Array, rng: np.random.Generator) -> Array:
        """Measure a state."""
        return x + np.asarray(self.noise) * rng.normal(size=len(x))

    def options(self) -> dict[str, Any]:
        """Return all that its owner tells a tuning."""
        names = "dt", "input_limits", "state_limits", "safe_command", "integral"
        return {name: np.array(getattr(self, name)).tolist() for name in names} | self.hold

    def _pid(self, gains: Any, speeds: Any = None, bias: Any = lambda *_: 0) -> Feedback:
        (kp, ki, kd), total = gains, np.zeros(len(self.integral))

        def law(x: Array, wanted: Array, speed: Array) -> Array:
            error = wanted - x[self.integral]
            u = (
                bias(wanted, speed)
                + kp * error
                + total
                + (kd * (speed - x[speeds]) if speeds else 0)
            )
            total[:] += ki * error * self.dt * (np.clip(u, *np.transpose(self.input_limits)) == u)
            return u

        return law


class Arm(Robot):
    """`interface` is position, velocity, effort, or compensated: effort, with gravity added."""

    def __init__(
        self, name: str, interface: str, goal: float, dt: float = 0.01, friction: float = 0.0
    ) -> None:
        self.home, self.torque = (np.array(each, dtype=float) for each in ARMS[name])
        n, self.interface, self.dt, self.goal = len(self.home), interface, dt, goal
        m = mujoco.MjModel.from_xml_string(model_text(name))
        m.opt.timestep = 0.001 if dt < 0.005 else 0.0025
        if name in ("ur5e", "panda"):  # the rotors and friction that robosuite gives them
            m.dof_armature[:] = 5.0 / np.arange(1, n + 1)
            m.dof_frictionloss[:] = np.where(m.dof_frictionloss > 0, m.dof_frictionloss, 0.1)
        if friction:  # a share of each torque limit, without creep
            m.dof_frictionloss[:] = friction * self.torque
            m.dof_solimp[:, :2], m.dof_solref[:, 0] = 0.9999, 2 * m.opt.timestep
        self.m, self.d, self._still = m, mujoco.MjData(m), mujoco.MjData(m)
        self.gravity, mass = self._weight(self.home), np.zeros((n, n))
        for column, unit in zip(mass, np.eye(n), strict=True):
            mujoco.mj_mulM(m, self._still, column, unit)
        self.inertia, hobby = mass.diagonal(), name == "so100"
        self._kp = np.full(n, 50.0) if hobby else np.where(self.torque > 50, 2000, 500.0)
        self._kv = 2 * np.sqrt(self._kp * self.inertia) if hobby else self._kp / 5
        self._size = n if hobby else 2 * n  # hobby servos report no speeds
        self.state_limits = (_around(self.home, 0.8) + _around(np.zeros(n), 3.0))[: self._size]
        self.noise, self.integral = np.repeat([1e-4, 3e-3], n)[: self._size], list(range(n))
        self.safe_command = self.home if interface == "position" else np.zeros(n)
        reach = {"position": 0.8, "velocity": 2.0}.get(interface, self.torque)
        self.input_limits = _around(self.safe_command, reach)
        if interface == "effort":
            gains = {"hold_p": 64 * self.inertia, "hold_d": 13 * self.inertia}
            self.hold = {name: gain.tolist() for name, gain in gains.items()}

    def _weight(self, pose: Array) -> Array:
        self._still.qpos[:] = pose
        mujoco.mj_forward(self.m, self._still)
        return self._still.qfrc_bias.copy()

    def pick_up(self, kilograms: float) -> None:
        """Hang a weight from the last link, until the next `reset`."""
        self.d.xfrc_applied[-1, 2] = -9.81 * kilograms

    def start(self) -> None:
        """Go home; a servo first settles under its load."""
        mujoco.mj_resetData(self.m, self.d)
        self.d.qpos[:], self._target = self.home, self.home.copy()
        for _ in range(int(1.5 / self.dt) * (self.interface in ("position", "velocity"))):
            self.advance(self.safe_command)

    def advance(self, u: Array) -> None:
        """Run the robot's own servo, if it has one, and the mechanics."""
        m, d = self.m, self.d
        gravity = self._weight(d.qpos) if self.interface == "compensated" else 0
        for _ in range(round(self.dt / m.opt.timestep)):
            torque = u
            if self.interface == "position":
                torque = self._kp * (u - d.qpos) - self._kv * d.qvel
            elif self.interface == "velocity":  # the drive integrates the speed
                self._target += u * m.opt.timestep
                torque = self._kp * (self._target - d.qpos) + self._kv * (u - d.qvel)
            d.qfrc_applied[:] = np.clip(torque, -self.torque, self.torque) + gravity
            mujoco.mj_step(m, d)

    def truth(self) -> Array:
        """Return the angles, then the speeds."""
        return np.append(self.d.qpos, self.d.qvel)[: self._size]

    def usual(self) -> Feedback:
        """The bare servo; P with the wanted speed; or a PID with a triple pole at 15 rad/s."""
        if self.interface == "position":
            return self._pid((0, 0, 0), bias=lambda wanted, _: wanted)
        if self.interface == "velocity":
            return self._pid((10.0, 0, 0), bias=lambda _, speed: speed)
        n, gravity = len(self.home), self.gravity * (self.interface == "effort")
        gains = np.outer([3 * 15**2, 15**3, 3 * 15], self.inertia)
        return self._pid(gains, list(range(n, 2 * n)), lambda *_: gravity)


class Base(Robot):
    """A differential drive: `cmd_vel` goes to two speed loops whose acceleration is limited."""

    def __init__(self) -> None:
        self.dt, self.latency, self.noise = 0.02, 2, [0.004, 0.02]
        self.integral, self.safe_command = [0, 1], [0, 0]
        self.input_limits, self.state_limits = _around(0, [0.6, 2]), _around(0, [0.5, 1.7])

    def start(self) -> None:
        """Stand still."""
        self._wheels = np.zeros(2)

    def advance(self, u: Array) -> None:
        """Run both wheels, each a little slower than it is told."""
        wanted = (u[0] + np.array([-0.15, 0.15]) * u[1]) * [0.95, 0.9]
        for _ in range(4):
            self._wheels += self.dt / 4 * np.clip((wanted - self._wheels) / 0.15, -2.5, 2.5)

    def truth(self) -> Array:
        """Return the forward and the turning speed."""
        return np.array([self._wheels.mean(), np.diff(self._wheels)[0] / 0.3])

    def usual(self) -> Feedback:
        """PI, with feedforward for the wheels' lag."""
        return self._pid((0.2, 1.0, 0), bias=lambda wanted, speed: wanted + 0.15 * speed)


class Joint(Robot):
    """A geared joint that truly sticks. Friction and dead zone are shares of its torque."""

    def __init__(self, sliding: float = 0, sticking: float = 0, dead_zone: float = 0) -> None:
        self._sliding, self._sticking, self._dead = sliding, sticking, dead_zone
        self.dt, self.noise, self.integral, self.safe_command = 0.01, [2e-4, 0.01], [0], [0]
        self.input_limits, self.state_limits = _around(0, [2]), _around(0, [1.5, 10])

    def start(self) -> None:
        """Hang still."""
        self._q = self._v = 0.0

    def advance(self, u: Array) -> None:
        """Run in ten small steps."""
        torque = np.sign(u[0]) * max(abs(u[0]) - 2 * self._dead, 0) / (1 - self._dead)
        h, extra = self.dt / 10, self._sticking - self._sliding
        for _ in range(10):
            grip = 2 * (self._sliding + extra * np.exp(-((self._v / 0.05) ** 2)))
            free = self._v + h * (torque - 0.5 * np.sin(self._q) - 0.05 * self._v) / 0.03
            self._v = np.sign(free) * max(abs(free) - h * grip / 0.03, 0)
            self._q += h * self._v

    def truth(self) -> Array:
        """Return the angle and the speed."""
        return np.array([self._q, self._v])

    def usual(self) -> Feedback:
        """A PID with a triple pole at 12 rad/s."""
        return self._pid((13, 52, 1.03), [1])


ROBOTS: dict[str, Callable[[], Robot]] = {
    "UR5e, effort": partial(Arm, "ur5e", "effort", 3),
    "UR5e, gravity compensated": partial(Arm, "ur5e", "compensated", 3),
    "UR5e, 500 Hz": partial(Arm, "ur5e", "compensated", 3, dt=0.002),
    "UR5e, heavy friction": partial(Arm, "ur5e", "compensated", 2, friction=0.05),
    "UR5e, velocity": partial(Arm, "ur5e", "velocity", 2),
    "UR5e, position": partial(Arm, "ur5e", "position", 30),
    "Panda, effort": partial(Arm, "panda", "effort", 3),
    "Panda, gravity compensated": partial(Arm, "panda", "compensated", 3),
    "SO-100, position": partial(Arm, "so100", "position", 30, dt=0.02),
    "three joints, effort": partial(Arm, "three-joint", "effort", 3),
    "wheeled base": Base,
    "joint that sticks": partial(Joint, 0.2, 0.3),
    "joint with a dead zone": partial(Joint, dead_zone=0.15),
}
