"""The launch files, under the real ``ros2 launch``."""

import shutil
import signal

import pytest
import yaml

if not shutil.which("ros2"):
    pytest.skip("ros2 launch is not installed", allow_module_level=True)
from ament_index_python import get_packages_with_prefixes
from pendulum_for_tests import CONTROLLER, safe, states
from ros_graph import until

if "koopman_h2_ros" not in get_packages_with_prefixes():
    pytest.skip("the package is not built with colcon and sourced", allow_module_level=True)


def launch(graph, name, *arguments):
    command = ["ros2", "launch", "koopman_h2_ros", f"{name}.launch.py", *arguments]
    return graph.spawn("launch", [*command, f"namespace:={graph.namespace}"])


@pytest.mark.parametrize("plant", ["duffing", "kdv"])
def test_a_simulation_is_regulated(graph, plant):
    heard, process = graph.listen("measurement"), launch(graph, plant)
    until(lambda: graph.status("controller", "phase") == "controlling", 180)
    until(lambda: heard)
    until(lambda: max(map(abs, heard[-1].data)) < 0.2 * max(map(abs, heard[0].data)))
    assert process.end() == 0 and process.output.count("finished cleanly") == 4


def test_hardware_needs_limits_and_starts_disabled(graph):
    refused = launch(graph, "hardware")
    assert refused.wait(60) != 0 and "input_limits" in refused.output
    assert "process started" not in refused.output
    parameters = {"dt": 0.02, "state": ["x", "y"], "input_limits": [[-1, 2.5]]}
    (graph.folder / "robot.yaml").write_text(
        yaml.safe_dump({"/**": {"ros__parameters": parameters}})
    )
    process = launch(graph, "hardware", "config:=robot.yaml")
    until(lambda: graph.status("controller") == "disabled" and graph.status("synthesis"))
    until(lambda: graph.status("identification"))
    assert process.end() == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_controller_does_not_outlive_its_launcher(graph, controller_file, number):
    robot = graph.robot()
    (graph.folder / "robot.yaml").write_text(
        yaml.safe_dump({"/**": {"ros__parameters": CONTROLLER}})
    )
    process = launch(graph, "hardware", "config:=robot.yaml", f"controller_file:={controller_file}")
    assert graph.enable().success
    until(lambda: states(robot)[-1, 2] > 20)
    until(lambda: "controller_node" in graph.node.get_node_names())
    process.send_signal(number)
    assert safe(robot)
    until(lambda: "controller_node" not in graph.node.get_node_names())


def test_the_arm_is_tuned_and_keeps_moving(graph):
    process = launch(graph, "arm")
    until(lambda: graph.status("controller", "tuning") == "passed", 300)
    until(lambda: graph.status("controller", "motion") == "moving")
    assert process.end() == 0
