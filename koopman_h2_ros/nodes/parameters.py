"""The parameters that a launch gives to each node. This needs no ROS."""

from typing import Any

from ..control.supervisor import Supervisor
from ..errors import OptionError
from ..options import NODES, ControllerOptions, DesignOptions
from ..options.declaration import boolean
from ..options.design import LimitOptions, PlantOptions, SeedOption, SharedOptions, StorageOptions
from ..options.files import read_config, ros_value, shipped

_FOR_TUNING = {*DesignOptions.names(), *StorageOptions.names()} - {
    name
    for group in (LimitOptions, PlantOptions, SeedOption, SharedOptions)
    for name in group.names()
}
"""What a tuning takes from the other nodes' sections. The rest would change how the loop runs."""


def simulation_parameters(plant: str, **overrides: Any) -> dict[str, dict[str, Any]]:
    """Return each node's parameters for a simulated plant: its file's, and the overrides."""
    if plant == "kdv" and overrides.get("preset") == "paper":
        overrides["degree"] = 1  # there, the paper's observables are the probes themselves
    parameters = read_config(shipped(f"{plant}.yaml"))
    for node, group in NODES.items():
        parameters[node] |= {
            name: value
            for name, value in overrides.items()
            if name in group.names() and value not in (None, "")
        }
    if plant == "arm":  # the controller designs for itself
        del parameters["identification_node"], parameters["synthesis_node"]
        ControllerOptions.pick(parameters["controller_node"]).require_tunable()
    return checked(parameters)


def checked(parameters: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Check each node's parameters, and return them as ROS can hold them."""
    for node, given in parameters.items():
        NODES[node].pick(given)
    return {
        node: {name: ros_value(value) for name, value in given.items()}
        for node, given in parameters.items()
    }


def hardware_parameters(
    config: str, controller_file: str = "", use_sim_time: str = "", namespace: str = ""
) -> dict[str, dict[str, Any]]:
    """Return the parameters of the nodes for a real plant, or refuse an unsafe file."""
    parameters = read_config(config, namespace)
    del parameters["simulator_node"]
    controller = parameters["controller_node"]
    for name, value in (parameters["identification_node"] | parameters["synthesis_node"]).items():
        if name in _FOR_TUNING:
            controller.setdefault(name, value)
    if controller_file:
        controller["controller_file"] = controller_file
    options = ControllerOptions.pick(controller)
    if options.input_limits is None or "inf" in repr(options.input_limits):
        raise OptionError(
            f"{config} sets no finite input_limits, so nothing was started. Copy that file, set "
            "input_limits to what the actuators may be given, and pass it as config:=FILE"
        )
    if options.auto_enable:
        raise OptionError(f"{config} sets auto_enable; on hardware, call ~/enable yourself")
    Supervisor(options)  # refuses limits that contradict each other
    if options.controller_file:
        parameters = {"controller_node": controller}
    for values in parameters.values():
        values |= {"use_sim_time": boolean(use_sim_time)} if use_sim_time else {}
    return checked(parameters)
