"""``~/follow_joint_trajectory`` and ``~/controller_state``. Importing this needs control_msgs."""

import math
from collections.abc import Callable
from typing import Any

from control_msgs.action import FollowJointTrajectory
from control_msgs.msg import JointTrajectoryControllerState
from rclpy.action import ActionServer, CancelResponse, GoalResponse
from rclpy.duration import Duration
from rclpy.task import Future
from trajectory_msgs.msg import JointTrajectoryPoint

from ..control.goals import Code, Goal, Result, Tolerances
from ..data.names import joint_of
from ..errors import KoopmanError, OptionError
from ..node_loop import NodeLoop
from ..numerics import Array
from ..options import ControllerOptions
from .runtime import BaseNode
from .trajectories import locate_joints, read_trajectory

_PERIOD = 0.045
"""The least seconds between two messages of feedback, or of the state."""


def _point(rows: Array) -> JointTrajectoryPoint:
    values, speeds = rows.tolist()
    known = not any(map(math.isnan, speeds))
    return JointTrajectoryPoint(positions=values, velocities=speeds if known else [])


class TrajectoryAction:
    """Serves the goals. `refused` is told why one was rejected, or None for one that was not."""

    def __init__(
        self,
        node: BaseNode[ControllerOptions],
        loop: NodeLoop,
        now: Callable[[], float],
        refused: Callable[[KoopmanError | None], None],
    ) -> None:
        self._node, self._loop, self._now, self._refused = node, loop, now, refused
        self._newest: Goal | None = None
        self._running: list[tuple[Goal, Any, Future]] = []
        self._due = -math.inf
        self._states = node.create_publisher(
            JointTrajectoryControllerState, "~/controller_state", 10
        )
        self._server = ActionServer(
            node,
            FollowJointTrajectory,
            "~/follow_joint_trajectory",
            self._execute,
            goal_callback=self._on_goal,
            handle_accepted_callback=self._on_accepted,
            cancel_callback=self._on_cancel,
        )

    def _tolerances(self, entries: list[Any]) -> Tolerances:
        states = locate_joints([entry.name for entry in entries], self._loop.state_names)
        return {i: (e.position, e.velocity) for i, e in zip(states, entries, strict=True)}

    def _on_goal(self, request: Any) -> GoalResponse:
        now, overtime = self._now(), request.goal_time_tolerance
        offset = now - self._node.get_clock().now().nanoseconds * 1e-9  # before the slow reading
        try:
            if request.multi_dof_trajectory.points:
                raise OptionError("a multi_dof_trajectory cannot be followed")
            trajectory, stamp = read_trajectory(request.trajectory, self._loop.state_names)
            self._newest = self._loop.start_goal(
                trajectory,
                now,
                stamp and stamp + offset,
                self._tolerances(request.path_tolerance),
                self._tolerances(request.goal_tolerance),
                overtime.sec + 1e-9 * overtime.nanosec,
            )
        except KoopmanError as error:
            self._node.get_logger().error(f"goal rejected: {error}")  # ROS carries no reason
            self._refused(error)
            return GoalResponse.REJECT
        self._refused(None)
        return GoalResponse.ACCEPT

    def _on_accepted(self, handle: Any) -> None:
        assert self._newest
        self._running.append((self._newest, handle, ended := Future()))
        handle.ended = ended
        handle.execute()

    def _on_cancel(self, _: Any) -> CancelResponse:
        return CancelResponse.ACCEPT

    async def _execute(self, handle: Any) -> Any:
        code, reason = await handle.ended
        if handle.is_cancel_requested:
            handle.canceled()
        elif code is Code.SUCCESSFUL:
            handle.succeed()
        else:
            self._node.get_logger().warning(f"goal aborted: {reason}")
            handle.abort()
        return FollowJointTrajectory.Result(error_code=int(code), error_string=reason)

    def _fill(self, message: Any, states: list[int], fields: tuple[str, ...]) -> bool:
        if not (seen := self._loop.compare(states)):
            return False
        message.header.stamp = self._node.get_clock().now().to_msg()
        names = self._loop.state_names
        message.joint_names = [joint_of(names[i]) or names[i] for i in states]
        for field, rows in zip(fields, seen, strict=True):
            setattr(message, field, _point(rows))
        return True

    def _publish_state(self) -> None:
        message = JointTrajectoryControllerState()
        if self._fill(message, self._loop.held, ("reference", "feedback", "error")):
            fields = {"position": "positions", "velocity": "velocities"}
            field = fields.get(self._node.options.command_interface or "", "effort")
            if (command := self._loop.command) is not None:
                setattr(message.output, field, command.tolist())
            self._states.publish(message)

    def poll(self) -> None:
        """End the goals that are over, and publish what is due."""
        now = self._now()
        due = not self._due - _PERIOD <= now < self._due
        for goal, handle, ended in list(self._running):
            if cancelled := handle.is_cancel_requested:
                goal.cancel()
            if result := Result(Code.SUCCESSFUL, "cancelled") if cancelled else goal.result(now):
                self._running.remove((goal, handle, ended))
                ended.set_result(result)
            elif due:
                feedback = FollowJointTrajectory.Feedback()
                if self._fill(feedback, goal.states, ("desired", "actual", "error")):
                    since = Duration(seconds=max(0.0, now - goal.start)).to_msg()
                    feedback.desired.time_from_start = feedback.actual.time_from_start = since
                    handle.publish_feedback(feedback)
        if due:
            self._due = now + _PERIOD
            if self._states.get_subscription_count():
                self._publish_state()
