"""When a node ends and when it lives on; and parameters that ROS itself defines."""

import os
import signal
import sys

import pytest

pytest.importorskip("rclpy", reason="rclpy is not installed")
from pendulum_for_tests import COMMANDS, CONTROLLER, SAFE, safe, states
from rclpy.qos import ReliabilityPolicy
from ros_graph import until


@pytest.mark.parametrize("launcher", [True, False])
def test_a_node_ends_with_its_launcher_and_not_with_a_shell(graph, controller_file, launcher):
    robot, tie = graph.robot(), "KOOPMAN_H2_LAUNCHER=$$" * launcher
    prefix = ["sh", "-c", f'{tie} nohup "$@" & echo node $!; wait', "sh"]
    given = CONTROLLER | {"controller_file": controller_file, "auto_enable": True}
    parent = graph.start("controller", prefix=prefix, **given)
    until(lambda: states(robot)[-1, 2] > 20)
    until(lambda: graph.node.count_publishers(f"{graph.namespace}/{COMMANDS}"))
    node = int(parent.output.split("node ")[1].split()[0])
    parent.kill()
    parent.wait(10)
    if not launcher:
        os.kill(node, signal.SIGHUP)
        start = len(states(robot))
        until(lambda: len(states(robot)) > start + 20)
        counts, last = states(robot)[:, 2], states(robot)[-1, 1]
        os.kill(node, signal.SIGTERM)
        assert counts[-1] > counts[-6] and last != SAFE
    assert safe(robot)
    until(lambda: not graph.node.count_publishers(f"{graph.namespace}/{COMMANDS}"))


def test_enabling_with_a_dead_sensor_latches_a_fault(graph, controller_file):
    graph.start("controller", controller_file=controller_file, **CONTROLLER)
    assert graph.enable().success
    until(lambda: "since enabling" in graph.status("controller", "fault"))
    robot = graph.robot()
    until(lambda: len(states(robot)) > 30)
    assert set(states(robot)[:, 1]) <= {0, SAFE}


def test_use_sim_time_cannot_change(graph):
    graph.start("controller", **CONTROLLER)
    assert "restart" in graph.set("controller", use_sim_time=True).reason
    assert graph.set("controller", use_sim_time=False).successful


@pytest.mark.parametrize("nested", [False, True])
def test_qos_overrides_take_effect(graph, nested):
    topic = f"{graph.namespace}/{COMMANDS}"
    given = {f"qos_overrides.{topic}.publisher.reliability": "best_effort"}
    if nested:
        given = {"qos_overrides": {topic: {"publisher": {"reliability": "best_effort"}}}}
    graph.start("controller", **CONTROLLER, **given)
    (found,) = until(lambda: graph.node.get_publishers_info_by_topic(topic))
    assert found.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT


def test_the_runtime_does_not_import_the_entry_points(graph):
    code = "import sys, koopman_h2_ros.nodes.runtime; print(*sys.modules)"
    process = graph.spawn("imports", [sys.executable, "-c", code])
    assert process.wait(60) == 0 and "koopman_h2_ros.nodes.main" not in process.output.split()
