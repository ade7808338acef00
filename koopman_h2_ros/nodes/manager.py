"""The services of a controller manager. Using them needs controller_manager_msgs."""

import time
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.duration import Duration
from rclpy.parameter import Parameter, parameter_value_to_python
from rclpy.time import Time
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from ..errors import OptionError
from ..manager.controllers import Entry
from ..manager.owner import Route
from ..numerics import Array
from .client import Client
from .qos import SENSOR

SERVICES = (
    import_module("controller_manager_msgs.srv") if find_spec("controller_manager_msgs") else None
)
_LIST = "/list_controllers"
_ANSWER, _SWITCH, _OUTPUT = 5.0, 1.0, 1.0
"""Seconds to wait: for a service; for a switch, in which nothing else is done; for an output."""
_REPEAT, _MEAN = 0.001, 0.05
"""Seconds: between repeats of a command; and over which an output is averaged."""


def managers(node: Any) -> list[str]:
    """Return the names of the controller managers in the graph."""
    services = node.get_service_names_and_types()
    return sorted(
        name.removesuffix(_LIST)
        for name, types in services
        if name.endswith(_LIST) and "controller_manager_msgs/srv/ListControllers" in types
    )


def entries(response: Any) -> list[Entry]:
    """Read the answer of list_controllers."""
    return [
        Entry(c.name, c.type, c.state, tuple(c.required_command_interfaces or c.claimed_interfaces))
        for c in response.controller
    ]


class ControllerManager:
    """A `Manager` whose answers are waited for on a node that nothing else spins."""

    def __init__(self, client: Client, name: str) -> None:
        assert SERVICES
        self._client, self.name, self._services = client, name, SERVICES
        self.namespace = name.rpartition("/")[0]
        """Also that of its controllers."""
        self._clients: dict[str, Any] = {}
        self._publishers: dict[str, Any] = {}

    def _call(
        self,
        service: str,
        kind: Any,
        seconds: float = _ANSWER,
        meanwhile: Callable[[], None] = lambda: None,
        **request: Any,
    ) -> Any:
        if service not in self._clients:
            self._clients[service] = self._client.node.create_client(kind, service)
        client = self._clients[service]
        if self._client.wait(client.service_is_ready, _ANSWER, _REPEAT):
            future = client.call_async(kind.Request(**request))
            deadline = time.monotonic() + seconds
            while not future.done() and time.monotonic() < deadline:
                meanwhile()
                self._client.wait(future.done, _REPEAT, _REPEAT)
            if future.done():
                return future.result()
        raise OptionError(f"{service} does not answer")

    def controllers(self) -> list[Entry]:
        """Return its list."""
        return entries(self._call(self.name + _LIST, self._services.ListControllers))

    def parameters(self, controller: str, names: Sequence[str]) -> list[Any]:
        """Return a controller's values."""
        service = f"{self.namespace}/{controller}/get_parameters"
        values = self._call(service, GetParameters, names=list(names)).values
        return list(map(parameter_value_to_python, values))

    def set_parameters(self, controller: str | None, values: Mapping[str, Any]) -> bool:
        """Set a controller's parameters, or the manager's own."""
        node = f"{self.namespace}/{controller}" if controller else self.name
        messages = [Parameter(name, value=v).to_parameter_msg() for name, v in values.items()]
        answer = self._call(f"{node}/set_parameters", SetParameters, parameters=messages)
        return all(result.successful for result in answer.results)

    def load(self, controller: str) -> bool:
        """Load a controller."""
        kind = self._services.LoadController
        return bool(self._call(f"{self.name}/load_controller", kind, name=controller).ok)

    def configure(self, controller: str) -> bool:
        """Configure one."""
        kind = self._services.ConfigureController
        return bool(self._call(f"{self.name}/configure_controller", kind, name=controller).ok)

    def switch(self, on: Sequence[str], off: Sequence[str], meanwhile: Callable[[], None]) -> str:
        """Switch in one cycle of the manager, and return why not."""
        kind = self._services.SwitchController
        answer = self._call(
            f"{self.name}/switch_controller",
            kind,
            _SWITCH,
            meanwhile,
            activate_controllers=list(on),
            deactivate_controllers=list(off),
            strictness=kind.Request.STRICT,
            activate_asap=True,
            timeout=Duration(seconds=_SWITCH / 2).to_msg(),
        )
        return "" if answer.ok else getattr(answer, "message", "").strip() or "its log says why"

    def output(self, controller: str, joints: Sequence[str], interface: str) -> Array | None:
        """Return a trajectory controller's command, as the mean of some messages of its state."""
        if find_spec("control_msgs") is None:
            return None
        from control_msgs.msg import JointTrajectoryControllerState as State

        node, heard = self._client.node, list[Any]()
        topic = f"{self.namespace}/{controller}/controller_state"
        subscription = node.create_subscription(State, topic, heard.append, SENSOR)
        if self._client.wait(lambda: heard, _OUTPUT, _REPEAT):
            self._client.wait(lambda: False, _MEAN, _REPEAT)
        node.destroy_subscription(subscription)
        field = {"position": "positions", "velocity": "velocities"}.get(interface, interface)
        outputs = (dict(zip(m.joint_names, getattr(m.output, field), strict=False)) for m in heard)
        rows = np.array([[output.get(joint, np.nan) for joint in joints] for output in outputs])
        return np.asarray(rows.mean(axis=0)) if heard and np.isfinite(rows).all() else None

    def sender(self, controller: str, joints: Sequence[str]) -> Callable[[Route, float], None]:
        """Return what publishes a route to a trajectory controller."""
        topic = f"{self.namespace}/{controller}/joint_trajectory"
        if topic not in self._publishers:
            self._publishers[topic] = self._client.node.create_publisher(JointTrajectory, topic, 1)

        def send(route: Route, stamp: float) -> None:
            message = JointTrajectory(joint_names=list(joints))
            message.header.stamp = Time(nanoseconds=round(1e9 * stamp)).to_msg()
            message.points = [
                JointTrajectoryPoint(
                    positions=q, velocities=v, time_from_start=Duration(seconds=t).to_msg()
                )
                for t, q, v in zip(*(rows.tolist() for rows in route), strict=True)
            ]
            self._publishers[topic].publish(message)

        return send
