"""controller_node alone, from a file, on each kind of message."""

import time
from dataclasses import replace

import numpy as np
import pytest
import real_data
from plants_for_tests import linear_data

from koopman_h2_ros import Controller, design
from koopman_h2_ros.cli.main import main

pytest.importorskip("rclpy", reason="rclpy is not installed")
from geometry_msgs.msg import Twist, TwistStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from ros_graph import LATCHED, until
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, JointState
from std_msgs.msg import Float64, Float64MultiArray, String

from koopman_h2_ros.nodes.messages import CommandFormat

X = [0.3, -0.2]


def start(graph, file, **parameters):
    defaults = {"controller_file": str(file), "auto_enable": True, "timeout": 20.0}
    return graph.start("controller", **defaults | parameters)


@pytest.mark.parametrize(
    ("kind", "signal", "topic", "value"),
    [
        (Float64MultiArray, "", "command", lambda m: m.data[0]),
        (Float64, "", "command", lambda m: m.data),
        (Twist, "cmd_vel/angular/z", "cmd_vel", lambda m: m.angular.z),
        (
            TwistStamped,
            "a/b/twist/linear/x",
            "a/b",
            lambda m: m.header.stamp.sec and m.twist.linear.x,
        ),
        (JointState, "drive/effort/elbow", "drive", lambda m: m.effort[m.name.index("elbow")]),
    ],
    ids=lambda item: getattr(item, "__name__", ""),
)
def test_each_kind_of_command(graph, duffing_file, kind, signal, topic, value):
    commands = graph.listen(topic, kind)
    graph.feed("measurement", Float64MultiArray(data=X), 0.05)
    start(graph, duffing_file, command_type=kind.__name__, input=signal)
    assert value(until(lambda: commands)[0]) == pytest.approx(
        Controller.load(duffing_file).step(X)[0]
    )


@pytest.mark.parametrize(
    ("kind", "inputs", "message"),
    [
        ("Twist", ("cmd/linear/w",), "linear/x"),
        ("Twist", ("a/linear/x", "b/linear/y"), "one topic"),
        ("Float64MultiArray", ("cmd/data[1]",), "unset"),
        ("Nothing", (), "not installed"),
    ],
)
def test_a_command_that_cannot_be_written_is_refused(kind, inputs, message):
    with pytest.raises(ValueError, match=message):
        CommandFormat(kind, inputs)


@pytest.mark.parametrize("frozen", [False, True])
def test_two_topics_of_either_reliability_and_one_that_fails(graph, duffing_file, frozen):
    commands, imu, odometry = graph.listen("command"), Imu(), Odometry()
    imu.orientation.z, imu.orientation.w = np.sin(X[0] / 2), np.cos(X[0] / 2)
    odometry.twist.twist.linear.x = X[1]
    graph.feed("imu/data", imu, 0.01, qos_profile_sensor_data)
    second = graph.feed("odom", odometry, 0.05)
    state = ["imu/data/orientation/yaw", "odom/twist/twist/linear/x"]
    start(graph, duffing_file, state=state, timeout=2.0, safe_command=[0.5])
    expected = Controller.load(duffing_file).step(X)[0]
    until(lambda: commands and commands[-1].data[0] == pytest.approx(expected))
    before, begun = len(commands), time.monotonic()
    until(lambda: len(commands) > before + 10)
    assert time.monotonic() - begun > 0.6  # thinned to the model's 10 Hz
    if frozen:
        odometry.header.stamp.sec = 1
    else:
        second.cancel()
    until(lambda: "timeout" in graph.status("controller", "fault"))
    until(lambda: commands[-1].data[0] == 0.5)


@pytest.mark.parametrize("frozen", [0, 1])
def test_a_frozen_joint_on_a_shared_topic_is_not_fresh(graph, duffing_file, frozen):
    commands, stuck = graph.listen("command"), set()
    joints = [JointState(name=[name], position=[x]) for name, x in zip("ab", X, strict=True)]
    publisher = graph.node.create_publisher(JointState, "js", 10)

    def publish():
        for index, message in enumerate(joints):
            if index not in stuck:
                message.header.stamp = graph.node.get_clock().now().to_msg()
            publisher.publish(message)

    graph.node.create_timer(0.05, publish)
    state = ["js/position/a", "js/position/b"]
    start(graph, duffing_file, state=state, timeout=2.0, safe_command=[0.5])
    expected = Controller.load(duffing_file).step(X)[0]
    until(lambda: commands and commands[-1].data[0] == pytest.approx(expected))
    stuck.add(frozen)
    until(lambda: "timeout" in graph.status("controller", "fault"))
    until(lambda: commands[-1].data[0] == 0.5)


def test_a_gain_of_an_older_format_is_swapped_in_while_driving(graph, duffing_file):
    commands, law = graph.listen("command"), design(linear_data())._law
    graph.feed("measurement", Float64MultiArray(data=X), 0.05)
    start(graph, duffing_file)
    until(lambda: commands)
    graph.publisher("gain", String, LATCHED).publish(String(data=replace(law, version=2).to_json()))
    until(lambda: commands[-1].data[0] == pytest.approx(Controller(law).step(X)[0]))
    assert graph.next_status("controller", "fault") == "none"


def test_bad_gains_are_refused_and_a_good_one_is_swapped_in(graph, duffing_file):
    commands = graph.listen("command")
    graph.feed("measurement", Float64MultiArray(data=X), 0.05)
    start(graph, duffing_file)
    first = until(lambda: commands)[0].data[0]
    gains = graph.publisher("gain", String, LATCHED)
    for text, reason in (
        ("{", "damaged"),
        (duffing_file.read_text().replace('"gain":[[-', '"gain":[['), "checksum"),
        (design(linear_data(B=np.eye(2)))._law.to_json(), "2 input"),
    ):
        gains.publish(String(data=text))
        until(lambda reason=reason: reason in graph.status("controller"))
    assert {message.data[0] for message in commands} == {first}
    other = design(linear_data())
    gains.publish(String(data=other._law.to_json()))
    until(lambda: commands[-1].data[0] == pytest.approx(other.step(X)[0]))


def test_the_timeout_runs_on_simulated_time(graph, duffing_file):
    commands, clock = graph.listen("command"), Clock()
    start(graph, duffing_file, use_sim_time=True, timeout=5.0, safe_command=[0.5])
    timer = graph.feed("measurement", Float64MultiArray(data=X), 0.05)
    until(lambda: "/clock stands still" in graph.status("controller") and commands)
    assert {message.data[0] for message in commands} == {0.5}
    clock.clock.sec = 50
    graph.feed("/clock", clock, 0.02)
    until(lambda: commands[-1].data[0] != 0.5)
    timer.cancel()
    assert graph.next_status("controller", "phase", after=6.5) == "controlling"
    clock.clock.sec = 56
    until(lambda: "timeout" in graph.status("controller", "fault") and commands[-1].data[0] == 0.5)


def test_a_damaged_file_stops_the_node(graph):
    (graph.folder / "bad.json").write_text("{")
    process = start(graph, "bad.json")
    assert process.wait(60) == 2 and "bad.json" in process.output


def test_the_turtlebots_design_runs_on_odometry_and_twist(graph, measurements):
    bag = str(real_data.turtlebot_bag(measurements))
    signals = {"state": real_data.ODOMETRY, "input": real_data.TWIST}
    flags = [f"--{name}={','.join(names)}" for name, names in signals.items()]
    assert main(["design", bag, *flags, "--out", str(graph.folder)]) == 0
    saved = Controller.load(graph.folder / "controller.json")
    commands, odometry = graph.listen("/cmd_vel", Twist), Odometry()
    odometry.twist.twist.linear.x, odometry.twist.twist.angular.z = 0.1, -0.2
    start(graph, "controller.json", command_type="Twist", auto_enable=False, **signals)
    graph.feed("/odom", odometry, saved.dt)
    until(
        lambda: (
            float(graph.status("controller", "rate (Hz)"))
            and graph.status("controller", "wiring") == "ok"  # it has matched our subscription
            and graph.node.count_publishers("/cmd_vel")
        )
    )
    graph.enable()
    first = until(lambda: commands)[0]
    np.testing.assert_allclose([first.linear.x, first.angular.z], saved.step([0.1, -0.2]))

    gains = graph.listen("gain", String, LATCHED)
    graph.start("identification", logs=[bag], **signals)
    graph.start("synthesis", save_to="again.json")
    until(lambda: gains and (graph.folder / "again.json").exists())
    np.testing.assert_allclose(Controller.load(graph.folder / "again.json").gain, saved.gain, 1e-6)
