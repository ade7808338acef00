"""What a user would do with the simulated arm: tune it, enable it, and have it carry a load."""

from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np
from rclpy.duration import Duration
from sensor_msgs.msg import JointState
from std_msgs.msg import String
from std_srvs.srv import SetBool, Trigger
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from ..data.samples import Chunk, Piece
from ..options import SimulatorOptions
from ..plants.arm import JOINTS, PICK_UP, TOUR_LOAD, TOUR_SECONDS, Arm, tour
from ..tuning.result import TuningResult
from .qos import LATCHED
from .runtime import BaseNode

_LEAD, _REST = 1.0, 1.0
"""Seconds from sending a trajectory to its start, and of rest after it."""
_NAMES = (
    (*JOINTS, *(f"{joint} speed" for joint in JOINTS), "payload"),
    tuple(f"{j} torque" for j in JOINTS),
)


class Tour:
    """Uses the controller's topics and services only. Each run goes out on ``~/run``."""

    def __init__(self, node: BaseNode[SimulatorOptions], dt: float, arm: Arm) -> None:
        self._node, self._dt, self._arm = node, dt, arm
        self._tune = node.create_client(Trigger, "controller_node/tune")
        self._enable = node.create_client(SetBool, "controller_node/enable")
        self._trajectories = node.create_publisher(JointTrajectory, "joint_trajectory", 10)
        self._runs = node.create_publisher(String, "~/run", LATCHED)
        self._outcomes: list[String] = []
        node.create_subscription(String, "tuning", self._outcomes.append, LATCHED)
        self._weighed = 0.0
        node.create_subscription(JointState, "monitor/load", self._on_load, 10)
        self._row: tuple[list[float], list[float]] = ([], [])
        self._script = self._run()
        self.phase = "waiting for the controller"

    def _on_load(self, message: JointState) -> None:
        self._weighed = message.position[0]

    def observe(self, x: list[float], torques: list[float]) -> None:
        """Note a step of the arm, and go on."""
        self._row = x, torques
        self.phase = next(self._script, self.phase)

    def _call(self, client: Any, request: Any) -> Iterator[str]:
        while not (client.service_is_ready() and self._trajectories.get_subscription_count()):
            yield "waiting for the controller"
        client.call_async(request)

    def _run(self) -> Iterator[str]:
        yield from self._call(self._tune, Trigger.Request())
        while not (self._outcomes and TuningResult.from_json(self._outcomes[-1].data).controller):
            self._outcomes.clear()
            yield "being tuned"
        yield from self._call(self._enable, SetBool.Request(data=True))
        for _ in range(round(_REST / self._dt)):
            yield "following a trajectory"
        for index in count():
            yield from self._follow(index)
            while not self._node.options.repeat:
                yield "running"

    def _follow(self, index: int) -> Iterator[str]:
        times = np.linspace(0, TOUR_SECONDS, 121)
        speeds = (tour(times + 1e-4) - tour(times - 1e-4)) / 2e-4
        message = JointTrajectory(joint_names=JOINTS)
        for t, angles, rates in zip(times, tour(times).tolist(), speeds.tolist(), strict=True):
            after = Duration(seconds=t).to_msg()
            point = JointTrajectoryPoint(positions=angles, velocities=rates, time_from_start=after)
            message.points.append(point)
        clock = self._node.get_clock()
        start = clock.now() + Duration(seconds=_LEAD)
        message.header.stamp = start.to_msg()
        self._trajectories.publish(message)
        rows = []
        while (elapsed := (clock.now() - start).nanoseconds * 1e-9) < TOUR_SECONDS + _REST:
            self._arm.payload = TOUR_LOAD if elapsed > PICK_UP else 0.0
            rows.append([elapsed, *self._row[0], self._weighed, *self._row[1]])
            yield "following a trajectory"
        stamps, *signals = np.transpose(rows)
        grid = np.arange(0, stamps[-1], self._dt)
        run = np.transpose([np.interp(grid, stamps, signal) for signal in signals])
        piece = Piece(0, 0, run[:, :5], run[:-1, 5:])
        chunk = Chunk("arm", index, None, self._dt, *_NAMES, [piece], more=False)
        self._runs.publish(String(data=chunk.to_json()))
