"""The launch files' content. Only they import this, since it needs launch and launch_ros."""

import os
from collections.abc import Callable
from typing import Any

from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchDescription

from .isolation import loopback_environment
from .nodes.lifetime import launched_by_us
from .nodes.parameters import hardware_parameters, simulation_parameters
from .options.declaration import boolean
from .options.files import shipped

_COMMON = {
    "namespace": ("", "The namespace of the nodes."),
    "rqt": ("false", "Open rqt once the topics exist."),
}


def _describe(
    arguments: dict[str, tuple[str, str]],
    parameters: Callable[[dict[str, str]], dict[str, dict[str, Any]]],
    loopback: bool,
) -> LaunchDescription:
    arguments = arguments | _COMMON

    def nodes(context: Any) -> list[Any]:
        given = {name: context.launch_configurations[name] for name in arguments}
        common: dict[str, Any] = {
            "package": "koopman_h2_ros",
            "namespace": given["namespace"] or None,
            "output": "screen",
            "env": loopback_environment(os.environ) if loopback else None,
            "additional_env": launched_by_us(),
        }
        viewer = []
        if boolean(given.pop("rqt")):
            remappings = [("diagnostics", "/diagnostics")]  # rqt's monitor asks in its namespace
            viewer.append(Node(executable="rqt_view", remappings=remappings, **common))
        return viewer + [
            Node(executable=node, parameters=[_literal(values)], on_exit=_if_refused, **common)
            for node, values in parameters(given).items()
        ]

    declared = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in arguments.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=nodes)])


def _literal(values: dict[str, Any]) -> dict[str, Any]:
    """Keep launch_ros from reading strings as YAML a second time."""
    return {
        name: ParameterValue(value, value_type=str) if isinstance(value, str) else value
        for name, value in values.items()
    }


def _if_refused(event: Any, _: Any) -> list[Any]:
    """End the launch if a node refuses its parameters. Any other may be restarted by hand."""
    return [Shutdown(reason="a node refused its parameters")] if event.returncode == 2 else []


def simulation(plant: str) -> LaunchDescription:
    """Describe the nodes on a simulated plant, on this machine's loopback only."""
    arguments = {
        "preset": ("", "default or paper."),
        "method": ("", "robust, nominal or lqr."),
        "seed": ("", "The seed of the data."),
    }
    return _describe(
        arguments | {"repeat": ("true", "Start the motion again whenever it ends.")},
        lambda given: simulation_parameters(plant, tour=plant == "arm", **given),
        loopback=True,
    )


def hardware() -> LaunchDescription:
    """Describe the nodes for a real plant."""
    arguments = {
        "config": (str(shipped("hardware.yaml")), "The parameter file that describes the robot."),
        "controller_file": ("", "A saved controller; then the controller node runs alone."),
        "use_sim_time": ("", "true to take the time from /clock."),
    }
    return _describe(arguments, lambda given: hardware_parameters(**given), loopback=False)
