"""Trajectories and the planner's process, against the stand-in robot."""

import signal

import numpy as np
import psutil
import pytest

pytest.importorskip("rclpy", reason="rclpy is not installed")
from builtin_interfaces.msg import Duration, Time
from ros_graph import until
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from test_nodes_hardware import CONTROLLER, controller_file, settles, states  # noqa: F401
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from koopman_h2_ros import OptionError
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
    found, delay = read_trajectory(trajectory(["left/b", "a"], *points), ARM, 0.5, 100.0)
    assert found.given == [1, 0] and delay == 0
    np.testing.assert_allclose(found.at(np.array([1.0])), [[3 / 16 - 2 / 64, 1]])
    for start, expected in ((101.5, 3), (99, -2)):
        message = trajectory(["a"], (2, [1.0]), start=start)
        assert read_trajectory(message, ARM, 0.5, 100.0)[1] == pytest.approx(expected)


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
        (lambda: trajectory(["a"], (1, [0.0]), start=5), "ended 94 s ago"),
        (lambda: trajectory(["a"], *[(k, [0.0]) for k in range(MAX_POINTS + 1)]), "too long"),
    ],
)
def test_a_bad_message_is_refused(message, words):
    with pytest.raises(OptionError, match=words):
        read_trajectory(message(), ARM, 0.5, 100.0)


@pytest.fixture
def loop(graph, controller_file):  # noqa: F811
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
    assert settles(robot, 0.4)
    planned = {(m.header.stamp.sec, m.header.stamp.nanosec): m.position for m in list(plans)}
    pairs = [
        (m.position, planned.get((m.header.stamp.sec, m.header.stamp.nanosec))) for m in measured
    ]
    assert max(abs(x[0] - plan[0]) for x, plan in pairs if plan) < 0.02
    assert max(speed for _, speed in planned.values()) == pytest.approx(1.5 * 0.4 / 2, rel=0.1)

    publisher.publish(trajectory(["joint1"], (60, [1.2])))
    now = graph.node.get_clock().now().nanoseconds * 1e-9
    publisher.publish(trajectory(["joint1"], (1, [-0.3]), start=now + 2))
    until(lambda: plans[-1].position[0] < 0.3)
    assert graph.node.get_clock().now().nanoseconds * 1e-9 > now + 2 and settles(robot, -0.3)

    publisher.publish(trajectory(["joint1"], (4, [-0.3]), (5, [1.2])))
    until(lambda: graph.status("controller", "motion") == "moving")
    assert graph.enable(False).success
    publisher.publish(trajectory(["joint1"], (1, [1.2])))
    until(lambda: "enable it first" in graph.status("controller"))
    assert graph.enable().success
    start = len(states(robot))
    until(lambda: len(states(robot)) > start + 60)
    assert abs(states(robot)[start:, 0]).max() < 0.5 and np.ptp(states(robot)[-10:, 0]) < 0.01


def test_the_loop_goes_on_while_the_planner_is_frozen_and_when_it_dies(graph, loop):
    (robot, node), references = loop, graph.publisher("reference")
    references.publish(Float64MultiArray(data=[0.3]))
    assert settles(robot, 0.3)
    (planner,) = psutil.Process(node.pid).children()
    planner.suspend()
    references.publish(Float64MultiArray(data=[-0.4]))
    until(lambda: graph.status("controller", "motion") == "planning")
    assert settles(robot, 0.3)
    planner.kill()
    until(lambda: "the planner died" in graph.status("controller"))
    assert settles(robot, 0.3) and graph.status("controller", "fault") == "none"
    references.publish(Float64MultiArray(data=[-0.4]))
    assert settles(robot, -0.4)
    (planner,) = psutil.Process(node.pid).children()
    node.end(signal.SIGKILL)
    until(lambda: not planner.is_running() or planner.status() == psutil.STATUS_ZOMBIE)
