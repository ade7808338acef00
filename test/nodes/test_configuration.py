import json

import pytest

from koopman_h2_ros import OptionError
from koopman_h2_ros.isolation import private_environment
from koopman_h2_ros.nodes.parameters import hardware_parameters, simulation_parameters
from koopman_h2_ros.options import DesignOptions
from koopman_h2_ros.options.files import shipped
from koopman_h2_ros.perspective import perspective


@pytest.mark.parametrize("spelling", [[10, 1], (10.0, 1), "10,1", "[1e1, 1]", ["1e1", 1]])
def test_numbers_may_be_spelt_in_any_way(spelling):
    assert DesignOptions.parse({"state_weights": spelling}).state_weights == [10.0, 1.0]


def test_the_shipped_hardware_file_refuses_to_start():
    with pytest.raises(OptionError, match="input_limits"):
        hardware_parameters(str(shipped("hardware.yaml")))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("state_limit: [1]", "Did you mean 'state_limits'"),
        ("auto_enable: true", "auto_enable"),
        ("safe_command: [3]", "outside input_limits"),
        ("config_version: 2", "upgrade"),
        ("input_limits: [9]", "given twice"),
        ("\ncontroller: {ros__parameters: {state_limits: [1]}}", "Did you mean 'controller_node'"),
        ("timeout: [", "not valid YAML"),
    ],
)
def test_an_unsafe_hardware_file_is_refused(tmp_path, extra, message):
    file = tmp_path / "robot.yaml"
    file.write_text(f"/**:\n  ros__parameters:\n    input_limits: [2]\n    {extra}\n")
    with pytest.raises(OptionError, match=message):
        hardware_parameters(str(file))


def test_each_robot_gets_its_own_limits(tmp_path):
    file = tmp_path / "robots.yaml"
    section = "/{}/controller_node: {{ros__parameters: {{input_limits: [{}]}}}}\n"
    file.write_text(section.format("left", 1) + section.format("right", 50))
    found = hardware_parameters(str(file), namespace="left")
    assert found["controller_node"]["input_limits"] == [1]


def test_overrides_reach_the_nodes_that_own_them():
    found = simulation_parameters("kdv", preset="paper", method="", seed="3")
    assert found["identification_node"] == {
        "config_version": 1, "dt": 0.01, "seed": "3", "preset": "paper", "degree": 1
    }  # fmt: skip


def test_the_demo_cannot_reach_the_users_robot():
    user = {"ROS_DOMAIN_ID": "7", "ROS_STATIC_PEERS": "robot", "ROS_DISCOVERY_SERVER": "robot"}
    for _ in range(300):
        found = private_environment(user | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET"})
        assert found["ROS_DOMAIN_ID"] not in ("0", "7") and "robot" not in found.values()
        assert found["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "LOCALHOST"


def test_the_perspective_follows_the_namespace_and_the_signals():
    states = ["joint_states/position/elbow", "joint_states/velocity/elbow"]
    signals = {"measurement": states, "error": states[:1], "command": ["u/data[0]"]}
    text = perspective("/arm", signals, "controller_node")
    assert json.loads(text) and "'/monitor" not in text
    for name in ("error/position[0] elbow'", "command/position[0] elbow'"):
        assert name in text and "/arm/monitor/error" in text
