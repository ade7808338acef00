"""What ``init`` decides from a controller manager's list, a URDF and the topics."""

import numpy as np
import pytest

from koopman_h2_ros import OptionError
from koopman_h2_ros.cli import robot_file
from koopman_h2_ros.data.urdf import read_hardware, read_joints
from koopman_h2_ros.manager.choice import choose, driver_for
from koopman_h2_ros.manager.controllers import FORWARD, Entry
from koopman_h2_ros.manager.topics import Readings, measured_topic
from koopman_h2_ros.nodes.parameters import hardware_parameters
from koopman_h2_ros.options import ControllerOptions

ARM = ("a", "b", "c")
TRAJECTORY = "joint_trajectory_controller/JointTrajectoryController"


def entry(name, kinds, joints=ARM, state="active", type=TRAJECTORY):
    return Entry(name, type, state, tuple(f"{j}/{k}" for j in joints for k in kinds.split()))


def urdf(plugin="sim/Arm", settings="", kinds=("position", "velocity", "effort"), more=""):
    limit = '<limit lower="-2" upper="2" velocity="3" effort="50"/>'
    commands = "".join(f'<command_interface name="{kind}"/>' for kind in kinds)
    return (
        "<robot name='r'>"
        + "".join(f'<joint name="{j}" type="revolute">{limit}</joint>' for j in ARM)
        + f"<ros2_control><hardware><plugin>{plugin}</plugin>{settings}</hardware>"
        + "".join(f'<joint name="{j}">{commands}</joint>' for j in ARM)
        + f"</ros2_control>{more}</robot>"
    )


GRIPPER = entry("gripper_controller", "position", list("wxyz"))
BROADCASTER = Entry("joint_state_broadcaster", "x/JointStateBroadcaster", "active", ())
INACTIVE = [
    entry(f"forward_{kind}", kind, ARM[::-1], "inactive", FORWARD)
    for kind in ("effort", "velocity", "position")
]


@pytest.mark.parametrize(
    ("listed", "text", "expected"),
    [
        ([entry("arm", "effort")], urdf(), (ARM, "effort", "koopman_forward_effort_a")),
        (
            [entry("arm", "position"), *INACTIVE],
            urdf(),
            (ARM[::-1], "position", "forward_position"),
        ),
        ([entry("arm", "position"), INACTIVE[0]], urdf(), (ARM[::-1], "effort", "forward_effort")),
        ([], urdf("franka_hardware/F"), (ARM, "effort", "koopman_forward_effort_a")),
        (
            [entry("arm", "position velocity")],
            urdf("uf_robot_hardware/U", '<param name="velocity_control">True</param>'),
            (ARM, "velocity", "koopman_forward_velocity_a"),
        ),
    ],
    ids=["plain", "three inactive", "one loaded for us", "no controller", "two interfaces"],
)
def test_the_arm_is_found_beside_a_larger_hand(listed, text, expected):
    assert choose([BROADCASTER, GRIPPER, *listed], read_hardware(text))[:3] == expected


def test_two_arms_are_asked_about():
    listed = [entry("left", "position"), entry("right", "position", list("def"))]
    with pytest.raises(OptionError, match="several arms.*--joints"):
        choose(listed, [])
    assert choose(listed, [], list("def")).owner.name == "right"


def test_what_a_driver_cannot_do_is_refused_with_the_reason():
    with pytest.raises(OptionError, match="no effort command"):
        choose([], read_hardware(urdf(kinds=["position"])), (), "effort")
    with pytest.raises(OptionError, match="only positions"):
        driver_for(read_hardware(urdf("kortex_driver/K")), ARM).require("effort")
    with pytest.raises(OptionError, match="echoes.*open_loop"):
        choose(
            [], read_hardware(urdf("lbr_ros2_control::S", '<param name="open_loop">true</param>'))
        )


def test_a_frankas_file_keeps_its_reflex_limits_and_its_true_topic(tmp_path):
    text, gains = urdf("franka_hardware/F"), {"hold_p": [600.0, 600.0, 50.0], "hold_d": [30.0] * 3}
    given = {"joints": ARM, "command_interface": "effort", "command_topic": "/f/commands"}
    given |= {"dt": 0.01, "timeout": 0.25, "state_topic": "/franka/joint_states", **gains}
    driver = driver_for(read_hardware(text), ARM)
    given = robot_file.completed(given, read_joints(text), dict.fromkeys(ARM, 0.0), driver)
    (file := tmp_path / "robot.yaml").write_text(robot_file.text(given, "", "robot.yaml"))
    options = ControllerOptions.pick(hardware_parameters(file)["controller_node"])
    assert options.rate_limits == [100.0] * 3 and options.acceleration_limits == [10.0] * 3
    assert options.state[0] == "/franka/joint_states/position/a" == options.integral[0]
    assert options.hold_p == gains["hold_p"]
    assert not robot_file.outside(given, {"a": 2.005, "b": 0, "c": 0})
    assert "position/a = 2.1" in robot_file.outside(given, {"a": 2.1, "b": 0, "c": 0})[0]


def test_every_limit_of_a_urdf_counts():
    def command(kind, low, high):
        params = f'<param name="min">{low}</param><param name="max">{high}</param>'
        return f'<command_interface name="{kind}">{params}</command_interface>'

    more = (
        '<joint name="d" type="revolute"><limit lower="-2" upper="2" velocity="3" effort="50"/>'
        '<safety_controller soft_lower_limit="-1.85" soft_upper_limit="1.85"/><mimic joint="a"/>'
        f'</joint><ros2_control><joint name="d" mimic="false">{command("position", -3, 1.5)}'
        f"{command('velocity', -1, 2)}{command('effort', 'x', 9)}{command('acceleration', -7, 7)}"
        "</joint></ros2_control>"
    )
    joints = read_joints(urdf(more=more))
    assert joints["d"] == ("revolute", -1.85, 1.5, 1.0, 50.0, None, 7.0)
    assert joints["a"][1:3] == (-2, 2)


def heard(rate, at=0.0, sources=()):
    return Readings(list(np.arange(2 * rate) / rate), dict.fromkeys(ARM, at), sources)


@pytest.mark.parametrize(
    ("topics", "expected"),
    [
        ({"/r/joint_states": heard(500), "/r/other": heard(500)}, "/r/joint_states"),
        ({"/r/joint_states": heard(30), "/r/x/joint_states": heard(999)}, "/r/x/joint_states"),
        ({"/r/joint_states": heard(10, sources=("/x",)), "/x": heard(150)}, "/x"),
        ({"/r/joint_states": heard(30), "/s/joint_states": heard(999)}, "/r/joint_states"),
        ({"/r/joint_states": heard(30), "/r/desired_states": heard(999)}, "/r/joint_states"),
        ({"/r/joint_states": heard(30), "/r/leader": heard(999, at=1.0)}, "/r/joint_states"),
        ({"/r/driver/states": heard(100)}, "/r/driver/states"),
        ({"/r/joint_states": Readings([], {"finger": 0.0})}, None),
    ],
)
def test_a_slow_copy_is_passed_over_for_its_original(topics, expected):
    assert measured_topic(topics, ARM, "/r/joint_states") == expected
