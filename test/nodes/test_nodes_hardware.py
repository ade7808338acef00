"""The hardware workflow and each fault, against the stand-in robot."""

import os
import shutil
import signal
import subprocess
import uuid

import numpy as np
import pytest

from koopman_h2_ros import read_log

pytest.importorskip("rclpy", reason="rclpy is not installed")
from pendulum_for_tests import (
    COMMANDS,
    CONTROLLER,
    SAFE,
    WEIGHTS,
    WIRING,
    linearised_data,
    next_state,
    safe,
    settles,
    states,
)
from ros_graph import until
from std_msgs.msg import Float64MultiArray


def test_excite_design_enable_and_track(graph):
    robot, commands = graph.robot(), graph.listen(COMMANDS)
    identification = graph.start("identification", data_dir="data", **WIRING)
    graph.start("synthesis", save_to="controller.json", **WEIGHTS)
    graph.start("controller", rate_limits=[50], **CONTROLLER)
    until(lambda: float(graph.status("controller", "rate (Hz)")) and graph.status("identification"))
    assert next_state(robot)[2] == 0 and not commands

    assert graph.set("controller", excitation_duration=14, mode="excite").successful
    assert graph.enable().message == "exciting"
    assert not graph.set("controller", mode="control").successful
    until(lambda: int(graph.status("identification", "samples")) > 200)
    identification.end(signal.SIGKILL)
    assert sum(episode.pairs for episode in read_log(graph.folder / "data")) > 200
    graph.start("identification", data_dir="data", **WIRING)
    until(lambda: graph.status("controller", "phase") == "disabled")
    until(
        lambda: graph.status("identification", "samples") == graph.status("controller", "samples")
    )
    until(lambda: graph.status("identification", "phase") == "identified")
    until(lambda: graph.status("synthesis", "phase") == "certified")
    until(lambda: graph.status("controller", "bound") == graph.status("synthesis", "bound"))
    assert safe(robot) and (graph.folder / "controller.json").exists()

    assert graph.set("controller", mode="control").successful
    assert graph.enable().message.startswith("controlling: it goes to the operating point")
    graph.publisher("reference").publish(Float64MultiArray(data=[0.3]))
    robot.tell("load 0.4")
    assert settles(robot, 0.3)
    bound = graph.status("controller", "bound")
    assert graph.set("synthesis", input_weights=[2.0]).successful
    until(lambda: graph.status("controller", "bound") != bound)
    assert settles(robot, 0.3)
    u = np.array([message.data[0] for message in commands])
    assert abs(u).max() <= 2 and abs(np.diff(u))[u[1:] != SAFE].max() <= 50 * 0.02 + 1e-9


def test_each_fault(graph, controller_file):
    robot = graph.robot()
    graph.start("controller", controller_file=controller_file, **CONTROLLER | {"timeout": 3.0})

    def resumes():
        return until(lambda: states(robot)[-1, 1] not in (0, SAFE))

    assert graph.enable().success and resumes()
    for passing in ("nan", "short"):
        robot.tell(f"{passing} 1")
        assert safe(robot)
        robot.tell(f"{passing} 0")
        assert resumes()
    for fault, cure, words in (
        ("silent 1", "silent 0", "timeout"),
        ("period 0.1", "period 0.01", "Hz, slower than the model's 50 Hz"),
        ("load 5", "load 0", "is outside state_limits"),
    ):
        robot.tell(fault)
        until(lambda words=words: words in graph.status("controller", "fault"))
        robot.tell(cure)
        start = len(states(robot))
        until(lambda start=start: len(states(robot)) > start + 30)
        assert set(states(robot)[start + 3 :, 1]) == {SAFE}
        if fault != "load 5":
            assert graph.enable().success and resumes()


def test_silence_during_excitation_latches(graph):
    robot = graph.robot()
    graph.start("controller", mode="excite", excitation="multisine", **CONTROLLER)
    graph.enable()
    until(lambda: states(robot)[-1, 2] > 20)
    robot.tell("silent 1")
    until(lambda: "timeout" in graph.status("controller", "fault"))
    assert safe(robot)


@pytest.mark.parametrize("ending", ["disable", signal.SIGINT, signal.SIGTERM])
def test_the_safe_command_is_the_last_one_received(graph, controller_file, ending):
    robot, commands = graph.robot(), graph.listen(COMMANDS)
    node = graph.start(
        "controller", controller_file=controller_file, auto_enable=True, **CONTROLLER
    )
    until(lambda: len(commands) > 20 and states(robot)[-1, 2] > 20)
    assert graph.enable(False).success if ending == "disable" else node.end(ending) == 0
    until(lambda: commands[-1].data[0] == SAFE and states(robot)[-1, 1] == SAFE)
    start = len(states(robot))
    until(lambda: len(states(robot)) > start + 10)
    assert states(robot)[-1, 1] == commands[-1].data[0] == SAFE


def test_record_learns_from_another_controller_and_stays_silent(graph):
    robot, command = graph.robot(), Float64MultiArray(data=[0.0])
    graph.start("identification", data_dir="data", **WIRING)
    node = graph.start("controller", mode="record", **CONTROLLER)
    graph.feed(COMMANDS, command, 0.02)
    levels = np.random.default_rng(0)
    graph.node.create_timer(0.1, lambda: command.data.__setitem__(0, levels.uniform(-0.5, 0.5)))
    heard = graph.listen(COMMANDS)
    until(lambda: states(robot)[-1, 2])  # the commands reach the robot
    assert graph.enable().message == "recording"
    until(lambda: int(graph.status("identification", "samples")) > 300)
    assert node.end() == 0
    until(lambda: graph.status("identification", "phase") == "identified")
    assert SAFE not in {message.data[0] for message in heard} | set(states(robot)[:, 1])
    episodes = read_log(graph.folder / "data")
    given = np.vstack([np.hstack([e.x[:-1], e.u[: e.pairs]]) for e in episodes])
    effect = np.linalg.lstsq(given, np.concatenate([e.x[1:, 1] for e in episodes]), None)[0][2]
    assert effect == pytest.approx(10 * 0.02, rel=0.2)


@pytest.fixture
def hosts():
    """Two network namespaces with a cable between them, and no way out."""
    names = [f"kh2-{uuid.uuid4().hex[:8]}" for _ in range(2)]

    def ip(line):
        return subprocess.run(["ip", *line.split()], capture_output=True, timeout=30).returncode

    if not shutil.which("ip") or os.geteuid() or ip(f"netns add {names[0]}"):
        pytest.skip("making network namespaces needs iproute2 and root")
    try:
        ip(f"netns add {names[1]}")
        if ip(f"-n {names[0]} link add cable type veth peer name cable netns {names[1]}"):
            pytest.skip("this kernel makes no veth pairs")
        for number, name in enumerate(names, 1):
            for line in (
                f"addr add 10.9.0.{number}/24 dev cable",
                "link set cable up",
                "link set lo up",
            ):
                assert ip(f"-n {name} {line}") == 0
        # Fast DDS uses only the interfaces that are running when a node starts, and the kernel
        # may take a second to tell that a new link is.
        for name in names:
            show = ["ip", "-n", name, "link", "show", "cable"]
            until(lambda show=show: b"state UP" in subprocess.check_output(show, timeout=30))
        # Shared memory would go round the cable.
        settings = ["ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET", "FASTDDS_BUILTIN_TRANSPORTS=UDPv4"]
        prefixes = [["ip", "netns", "exec", name, "env", *settings] for name in names]
        yield *prefixes, lambda state: ip(f"-n {names[1]} link set cable {state}")
    finally:
        for name in names:
            ip(f"netns delete {name}")


def test_control_goes_on_when_the_link_to_synthesis_is_cut(hosts, graph):
    near, far, cable = hosts
    np.savez(graph.folder / "log.npz", **dict(zip("xu", linearised_data(), strict=True)))
    robot = graph.robot(near)
    controller = graph.start("controller", prefix=near, auto_enable=True, **CONTROLLER)
    graph.start("identification", prefix=far, logs="log.npz", state="x", input="u", dt=0.02)
    graph.start("synthesis", prefix=far, **WEIGHTS)
    until(lambda: "controlling" in controller.output and states(robot)[-1, 2])
    assert cable("down") == 0
    start = len(states(robot))
    robot.tell("load 0.5")
    until(lambda: len(states(robot)) > start + 250)  # past DDS's 20 s lease
    assert settles(robot, 0.0) and states(robot)[-10:, 1].mean() == pytest.approx(-0.5, abs=0.05)
    assert (np.diff(states(robot)[start::5, 2]) > 0).all() and "fault" not in controller.output
