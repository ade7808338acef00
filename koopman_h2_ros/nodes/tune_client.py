"""The node of ``koopman-h2 tune``: it asks a controller node to tune, and attends."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.msg import Parameter as Message
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import Parameter
from std_msgs.msg import Empty, String
from std_srvs.srv import SetBool, Trigger

from ..errors import TuningError
from ..options.live import meant
from ..tuning.result import TuningResult
from .client import Client, connection
from .qos import LATCHED, SAMPLES

_CONTROLLER = "controller_node"
_BEAT = 0.2
_ANSWER = 10.0
"""Seconds that a service may take."""


class TuneClient(Client):
    """Hears and calls the controller node of one namespace, whenever it is made to `wait`."""

    def __init__(self, node: Any, on_samples: Callable[[str], None]) -> None:
        super().__init__(node)
        self.name = f"{node.get_namespace().rstrip('/')}/{_CONTROLLER}"
        self.status: dict[str, str] = {}
        """The controller's last diagnostics."""
        self.heard = 0.0
        self.outcomes: dict[str, TuningResult] = {}
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 50)
        node.create_subscription(String, "tuning", self._on_outcome, LATCHED)
        node.create_subscription(String, "samples", lambda m: on_samples(m.data), SAMPLES)
        self._beats = node.create_publisher(Empty, f"{_CONTROLLER}/attended", 1)
        node.create_timer(_BEAT, lambda: self._beats.publish(Empty()))
        kinds = {"tune": Trigger, "enable": SetBool, "get_parameters": GetParameters}
        self._clients = {k: node.create_client(v, f"{_CONTROLLER}/{k}") for k, v in kinds.items()}

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for entry in message.status:
            if entry.name == self.name:
                self.status = {item.key: item.value for item in entry.values}
                self.heard = time.monotonic()

    def _on_outcome(self, message: String) -> None:
        outcome = TuningResult.from_json(message.data)
        self.outcomes[outcome.run] = outcome

    def controller_in_sight(self) -> bool:
        """Tell whether the graph has a controller node in this namespace."""
        return bool(self.status) or self._clients["enable"].service_is_ready()

    def _call(self, service: str, **request: Any) -> Any:
        client = self._clients[service]
        if self.wait(client.service_is_ready, _ANSWER):
            future = client.call_async(client.srv_type.Request(**request))
            if self.wait(future.done, _ANSWER):
                return future.result()
        raise TuningError(f"{self.name}/{service} does not answer")

    def parameters(self, names: list[str]) -> dict[str, Any]:
        """Return the controller's values of those parameters."""
        found = self._call("get_parameters", names=names).values
        messages = (Message(name=n, value=v) for n, v in zip(names, found, strict=False))
        return meant({m.name: Parameter.from_parameter_msg(m).value for m in messages})

    def start(self) -> str:
        """Start a tuning, and return its name. The controller must first know that we attend."""
        if not self.wait(self._beats.get_subscription_count, _ANSWER):
            raise TuningError(f"{self.name} cannot tune; it may be of an older release")
        self.wait(lambda: False, 2 * _BEAT)
        response = self._call("tune")
        if not response.success:
            raise TuningError(response.message)
        return str(response.message)

    def stop(self) -> None:
        """Disable the controller."""
        self._call("enable", data=False)


@contextmanager
def connected(namespace: str, on_samples: Callable[[str], None]) -> Iterator[TuneClient]:
    """Yield a client in the user's own ROS domain."""
    with connection("tune", namespace) as node:
        yield TuneClient(node, on_samples)
