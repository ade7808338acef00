"""From a running robot to an executed goal: ``init``, ``tune`` and the action, on real nodes."""

import json
from importlib.util import find_spec

import numpy as np
import pytest
import yaml
from plants_for_tests import STORED
from servos_for_tests import SERVOS, START, tuned

from koopman_h2_ros.cli.processes import executable

pytest.importorskip("rclpy", reason="rclpy is not installed")
from builtin_interfaces.msg import Duration
from rcl_interfaces.srv import GetParameters
from ros_graph import until
from std_msgs.msg import String
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from koopman_h2_ros.nodes.qos import LATCHED

ROBOT = str(STORED.with_name("support") / "stand_in_servos.py")


def states(robot):
    rows = [line.split()[1:] for line in robot.output.split("\n")[:-1] if line.startswith("state")]
    return np.array(rows, dtype=float).reshape(-1, 4)


def command(graph, *words):
    return graph.spawn(words[0], [executable("koopman-h2"), *words])


def trajectory(to, seconds=1):
    point = JointTrajectoryPoint(positions=[to], velocities=[0.0])
    point.time_from_start = Duration(sec=seconds)
    return JointTrajectory(joint_names=["pan"], points=[point])


def controlling(graph, *arguments, measured=6):
    robot, file = graph.robot(script=ROBOT, arguments=arguments), graph.folder / "c.json"
    tuned(measured).loop.controller.save(file)
    node = graph.start("controller", controller_file=str(file), **SERVOS)
    until(lambda: graph.status("controller", "wiring") == "ok")
    assert "stays where it is" in graph.enable().message
    return robot, node


def test_servos_go_from_nothing_to_a_passed_tuning(graph):
    robot = graph.robot(script=ROBOT)
    init = command(graph, "init", "--namespace", graph.namespace)
    assert init.wait(60) == 0 and "obstacles" in init.output and states(robot)[-1, 3] == 0
    (section,) = yaml.safe_load((graph.folder / "robot.yaml").read_text()).values()
    written = section["ros__parameters"]
    assert written["joints"] == SERVOS["joints"] and written["dt"] == 0.02
    assert written["safe_command"] == "hold" and "without a URDF" in init.output
    assert written["input_limits"] == SERVOS["input_limits"] and written["timeout"] > 0.5
    assert command(graph, "tune", "--config", "robot.yaml", "--yes").wait(180) == 0
    angles = states(robot)[:, :3]
    assert np.abs(angles - START).max() < 0.5 and angles[:, 1].max() < -1
    assert angles[-1] == pytest.approx(START, abs=0.01)
    report = (graph.folder / "out/tune/report.html").read_text("utf-8")
    assert "a plain lead" in report and "<td>lift position</td>" in report


def test_a_design_that_is_not_to_be_trusted_is_neither_published_nor_saved(graph):
    file, polytope = graph.folder / "c.json", json.loads((STORED / "polytope-3.json").read_text())
    gains = graph.listen("gain", String, LATCHED)
    graph.start("synthesis", save_to=str(file))
    polytopes = graph.publisher("polytope", String, LATCHED)
    polytopes.publish(String(data=json.dumps(polytope)))
    until(lambda: gains and file.exists())
    saved, spoilt = file.read_text(), dict.fromkeys(("warnings", "grave"), ("It is spoilt.",))
    polytopes.publish(String(data=json.dumps(polytope | spoilt)))
    until(lambda: "do not trust" in graph.status("synthesis"))
    assert len(gains) == 1 and file.read_text() == saved


def test_init_asks_which_of_two_controllers(graph):
    for name in ("left", "right"):
        graph.robot(script=ROBOT, arguments=["--ros-args", "-r", f"__node:={name}"])
    init = command(graph, "init", "--namespace", graph.namespace)
    assert (
        init.wait(60) == 2 and "--command-topic" in init.output and "/right/commands" in init.output
    )
    assert not (graph.folder / "robot.yaml").exists()


def test_a_robot_without_velocities_follows_the_topic_and_is_held_on_exit(graph):
    robot, node = controlling(graph, "mute", measured=3)
    graph.publisher("joint_trajectory", JointTrajectory).publish(trajectory(0.9))
    until(lambda: abs(states(robot)[-5:, 0] - 0.9).max() < 0.005)
    assert node.end() == 0
    count = len(states(robot))
    until(lambda: len(states(robot)) > count + 5)
    assert states(robot)[-1, :3] == pytest.approx([0.9, *START[1:]], abs=0.005)
    assert node.output.count("control_msgs is not installed") == (not find_spec("control_msgs"))


def test_enabling_without_a_sensor_says_so(graph, duffing_file):
    graph.start("controller", controller_file=str(duffing_file))
    message = graph.enable().message
    assert "no measurement is coming" in message and "controlling" not in message


def test_a_live_parameter_keeps_its_type(graph):
    graph.start("synthesis")
    changes = {
        "response_time": [0.8, "", 2],
        "delay_margin": [2, ""],
        "state_weights": [[10, 1], "3,4", "[[1, 0], [0, 2]]", ""],
        "integral": [[0], "x1", ""],
    }

    def read(name):
        return graph.call("synthesis_node/get_parameters", GetParameters, names=[name]).values[0]

    for name, values in changes.items():
        kind = read(name).type
        for value in values:
            assert graph.set("synthesis", **{name: value}).successful and read(name).type == kind
    assert read("response_time").double_value == 2.0 and read("delay_margin").integer_value == -1


def test_the_action(graph):
    pytest.importorskip("control_msgs", reason="control_msgs is not installed")
    from action_msgs.msg import GoalStatus
    from control_msgs.action import FollowJointTrajectory
    from control_msgs.msg import JointTrajectoryControllerState
    from rclpy.action import ActionClient

    client = ActionClient(
        graph.node, FollowJointTrajectory, "controller_node/follow_joint_trajectory"
    )
    heard = graph.listen("controller_node/controller_state", JointTrajectoryControllerState)
    (robot, node), feedback = controlling(graph), []
    until(lambda: client.server_is_ready() and heard)  # the server has discovered us too

    def done(future):
        until(future.done, 20)
        return future.result()

    def send(*point):
        goal = FollowJointTrajectory.Goal(trajectory=trajectory(*point))
        return done(client.send_goal_async(goal, feedback.append))

    def outcome(handle):
        answer = done(handle.get_result_async())
        return answer.status, answer.result.error_code

    assert outcome(send(0.8)) == (GoalStatus.STATUS_SUCCEEDED, 0) and len(feedback) > 8
    assert feedback[-1].feedback.actual.positions[0] == pytest.approx(0.8, abs=0.02)
    assert heard[-1].joint_names == SERVOS["joints"] and len(heard[-1].output.positions) == 3
    assert not send(9.0).accepted and until(lambda: "outside state_limits" in node.output)
    first, second = send(-1.0, 9), send(2.0, 9)
    assert outcome(first) == (GoalStatus.STATUS_ABORTED, -1)
    assert done(second.cancel_goal_async()).goals_canceling
    assert outcome(second)[0] == GoalStatus.STATUS_CANCELED
    robot.tell("block 1")
    assert outcome(send(0.0)) == (GoalStatus.STATUS_ABORTED, -4)
    robot.tell("block 0")
    count = len(states(robot))
    until(lambda: len(states(robot)) > count + 15)
    third = send(1.0, 9)
    graph.enable(False)
    assert outcome(third) == (GoalStatus.STATUS_ABORTED, -1) and not send(0.5).accepted
