"""The simulated arm, as a ros2_control robot shows itself: `joint_states` out, efforts in."""

import time
from collections import deque
from typing import Any

import numpy as np
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Trigger

from ..errors import OptionError
from ..options import SimulatorOptions
from ..plants.arm import JOINTS, Arm
from .arm_tour import Tour
from .qos import SENSOR
from .runtime import OK, BaseNode, Status

_STRONGEST = 50.0
"""Newton metres that a motor gives at most."""


class ArmRig:
    """Runs in real time, and holds the last command for ever."""

    def __init__(self, node: BaseNode[SimulatorOptions]) -> None:
        self._node, self._arm, self._dt = node, Arm(), node.options.dt or 0.02
        self.check(node.options)
        self._rng = np.random.default_rng(node.options.seed)
        self._torques = [0.0, 0.0]
        self._coming: deque[tuple[float, list[float]]] = deque()
        self._time = self._due = time.monotonic()
        self._x = node.options.initial_state or [0.0] * 4
        self._states = node.create_publisher(JointState, "joint_states", 10)
        node.create_subscription(
            Float64MultiArray, "effort_controller/commands", self._on_command, SENSOR
        )
        node.create_service(Trigger, "~/reset", self._on_reset)
        self._tour = Tour(node, self._dt, self._arm) if node.options.tour else None

    def check(self, options: SimulatorOptions) -> None:
        """Refuse an initial state that is not the arm's."""
        given = options.initial_state
        if given and (len(given) != 4 or max(map(abs, given)) > 20):
            raise OptionError("initial_state needs two angles and two speeds, of size 20 at most")

    def _on_reset(self, _: Any, response: Any) -> Any:
        self._x, response.success = self._node.options.initial_state or [0.0] * 4, True
        return response

    def _on_command(self, message: Float64MultiArray) -> None:
        if len(message.data) == len(JOINTS) and np.isfinite(message.data).all():
            torques = np.clip(message.data, -_STRONGEST, _STRONGEST).tolist()
            self._coming.append((time.monotonic() + self._arm.latency, torques))
        else:
            text = "ignored a command: two finite torques are needed"
            self._node.get_logger().warning(text, throttle_duration_sec=5.0)

    def _advance(self, until: float) -> None:
        if until > self._time:  # after a long stall, as under a debugger, time slips
            self._x = self._arm.advance(self._x, self._torques, min(1.0, until - self._time))
            self._time = until

    def poll(self) -> float:
        """Publish the joints, if that is due."""
        if (now := time.monotonic()) >= self._due:
            self._due = max(self._due + self._dt, now + 0.5 * self._dt)
            while self._coming and self._coming[0][0] <= now:
                self._advance(self._coming[0][0])
                self._torques = self._coming.popleft()[1]
            self._advance(now)
            x = self._rng.normal(self._x, np.repeat(self._arm.noise, 2)).tolist()
            message = JointState(name=JOINTS, position=x[:2], velocity=x[2:], effort=self._torques)
            message.header.stamp = self._node.get_clock().now().to_msg()
            self._states.publish(message)
            if self._tour:
                self._tour.observe(x, self._torques)
        return min(0.1, max(0.0, self._due - time.monotonic()))

    def status(self) -> Status:
        """Report the phase."""
        phase = self._tour.phase if self._tour else "running"
        return Status(OK, phase, {"phase": phase})
