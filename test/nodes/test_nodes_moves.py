"""Trajectories and set-points, against the stand-in robot."""

import numpy as np
import psutil
import pytest

pytest.importorskip("rclpy", reason="rclpy is not installed")
from builtin_interfaces.msg import Duration, Time
from pendulum_for_tests import CONTROLLER, settles, states
from ros_graph import until
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from koopman_h2_ros import OptionError
from koopman_h2_ros.control.path import Path
from koopman_h2_ros.nodes.trajectories import MAX_POINTS, read_trajectory

ARM = ("/js/position/a", "/js/position/left/b", "/js/velocity/a")


def stamp(kind, seconds):
    return kind(sec=int(seconds // 1), nanosec=int(seconds % 1 * 1e9))


def trajectory(names, *points, start=0.0):
    message = JointTrajectory(joint_names=list(names))
    message.header.stamp = stamp(Time, start)
    for time, *fields in points:
        named = dict(zip(("positions", "velocities", "accelerations"), fields, strict=False))
        message.points.append(JointTrajectoryPoint(time_from_start=stamp(Duration, time), **named))
    return message


def test_joints_go_by_name_and_velocities_shape_the_path():
    points = (0, [0.0, 1.0], [0.0, 0.0]), (2, [1.0, 1.0], [0.0, 0.0])
    found, stamp = read_trajectory(trajectory(["left/b", "a"], *points), ARM)
    assert found.given == [1, 0] and stamp is None
    path = Path.through(found.times, found.knots)
    np.testing.assert_allclose(path.at(np.array([0.5])), [[3 / 16 - 2 / 64, 1]])
    assert read_trajectory(trajectory(["a"], (2, [1.0]), start=101.5), ARM)[1] == 101.5


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (lambda: trajectory(["c"], (1, [0.0])), "unknown joint 'c'"),
        (lambda: trajectory(["a", "a"], (1, [0.0, 0.0])), "twice"),
        (lambda: trajectory(["a"]), "at least one point"),
        (lambda: trajectory(["a"], (1, [0.0]), (1, [0.0])), "must rise"),
        (lambda: trajectory(["a"], (1, [])), "0 positions"),
        (lambda: trajectory(["a"], (1, [0.0], [0.0, 1.0])), "2 velocities"),
        (lambda: trajectory(["a"], (1, [0.0], [np.nan])), "finite"),
        (lambda: trajectory(["a"], *[(k, [0.0]) for k in range(MAX_POINTS + 1)]), "too long"),
    ],
)
def test_a_bad_message_is_refused(message, words):
    with pytest.raises(OptionError, match=words):
        read_trajectory(message(), ARM)


@pytest.fixture
def loop(graph, controller_file):
    robot = graph.robot()
    node = graph.start("controller", controller_file=controller_file, **CONTROLLER)
    assert graph.enable().success and settles(robot, 0.0)
    return robot, node


def test_trajectories_are_followed_refused_replaced_and_dropped(graph, loop):
    (robot, _), publisher = loop, graph.publisher("joint_trajectory", JointTrajectory)
    plans, measured = (graph.listen(f"monitor/{n}", JointState) for n in ("plan", "measurement"))
    until(lambda: plans and measured)
    publisher.publish(trajectory(["joint1"], (2, [0.4], [0.0])))
    until(lambda: plans[-1].position[0] > 0.05)
    publisher.publish(trajectory(["joint1"], (1, [2.0])))
    until(lambda: "outside state_limits" in graph.status("controller"))
    publisher.publish(trajectory(["joint1"], (1, [0.0]), start=5))
    until(lambda: "s ago, by its stamp" in graph.status("controller"))
    assert settles(robot, 0.4)
    planned = {(m.header.stamp.sec, m.header.stamp.nanosec): m.position for m in list(plans)}
    pairs = [
        (m.position, planned.get((m.header.stamp.sec, m.header.stamp.nanosec))) for m in measured
    ]
    assert max(abs(x[0] - plan[0]) for x, plan in pairs if plan) < 0.02
    fastest = max(speed for _, speed in planned.values())  # it catches up after a late step
    assert 0.9 < fastest / (1.5 * 0.4 / 2) < 1.3

    publisher.publish(trajectory(["joint1"], (60, [1.2])))
    now = graph.node.get_clock().now().nanoseconds * 1e-9
    publisher.publish(trajectory(["joint1"], (1, [-0.3]), start=now + 2))
    until(lambda: plans[-1].position[0] < 0.3)
    assert graph.node.get_clock().now().nanoseconds * 1e-9 > now + 2 and settles(robot, -0.3)

    until(lambda: graph.next_status("controller", "motion") == "holding")
    publisher.publish(trajectory(["joint1"], (4, [-0.3]), (5, [1.2])))
    until(lambda: graph.status("controller", "motion") == "moving")
    assert graph.enable(False).success
    publisher.publish(trajectory(["joint1"], (1, [1.2])))
    until(lambda: "enable it first" in graph.status("controller"))
    assert graph.enable().success
    start = len(states(robot))
    until(lambda: len(states(robot)) > start + 60)
    assert abs(states(robot)[start:, 0]).max() < 0.5 and np.ptp(states(robot)[-10:, 0]) < 0.01


def test_moves_need_no_other_process_and_enabling_says_where_they_go(graph, loop):
    (robot, node), references = loop, graph.publisher("reference")
    references.publish(Float64MultiArray(data=[0.3]))
    assert settles(robot, 0.3) and not psutil.Process(node.pid).children()
    assert graph.enable(False).message == "disabled"
    assert "last reference, joint_states/position/joint1 = 0.3" in graph.enable().message
