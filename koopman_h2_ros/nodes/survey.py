"""The node of ``koopman-h2 init``. It only listens, and reads parameters."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from rcl_interfaces.srv import GetParameters
from sensor_msgs.msg import JointState
from std_msgs.msg import String

from ..data import fields
from .client import Client, connection
from .qos import LATCHED, SENSOR

_DISCOVERY, _QUIET = 8.0, 3.5
"""Seconds: to find anything; and without news, since Fast DDS announces a process every 3 s."""
_ANSWER, _LISTENING = 5.0, 2.0


class ForwardController(NamedTuple):
    """What a subscriber of an array of commands says of itself; empty where it does not."""

    topic: str
    joints: tuple[str, ...]
    interface: str


class Readings(NamedTuple):
    """What came on joint_states."""

    times: list[float]
    positions: dict[str, float]
    velocities: bool


class Survey(Client):
    """Looks at the graph."""

    def topics(self, kind: str) -> list[str]:
        """Return the topics of a type, such as JointState."""
        found = self.node.get_topic_names_and_types()
        return sorted(name for name, types in found if any(t.endswith(f"/{kind}") for t in types))

    def discover(self) -> None:
        """Wait until the graph has stopped growing."""
        self.wait(lambda: self.topics("JointState"), _DISCOVERY)
        count, deadline = -1, time.monotonic() + _DISCOVERY
        while time.monotonic() < deadline and count < (now := self._size()):
            count = now
            self.wait(lambda: False, _QUIET / 2)
            self.wait(lambda known=count: self._size() > known, _QUIET / 2)  # type: ignore[misc]

    def _size(self) -> int:
        return len(self.node.get_topic_names_and_types())

    def _parameter(self, client: Any, name: str) -> Any:
        future = client.call_async(GetParameters.Request(names=[name]))
        values = future.result().values if self.wait(future.done, _ANSWER) else []
        return (tuple(values[0].string_array_value) or values[0].string_value) if values else ""

    def controllers(self, wanted: Callable[[str], bool]) -> list[ForwardController]:
        """Return the nodes that take an array on a `wanted` topic, each with what it says."""
        found = []
        for topic in filter(wanted, self.topics("Float64MultiArray")):
            for reader in self.node.get_subscriptions_info_by_topic(topic):
                node = f"{reader.node_namespace.rstrip('/')}/{reader.node_name}"
                service = f"{node}/get_parameters"
                services = dict(self.node.get_service_names_and_types())
                if service in services and f"{node}/tune" not in services:  # which is our own
                    client = self.node.create_client(GetParameters, service)
                    self.wait(client.service_is_ready, _ANSWER)
                    if isinstance(joints := self._parameter(client, "joints"), tuple):
                        interface = str(self._parameter(client, "interface_name"))
                        found.append(ForwardController(topic, joints, interface))
        return list(dict.fromkeys(found))

    def description(self, topic: str) -> str | None:
        """Return the URDF on a topic, if one comes."""
        heard: list[String] = []
        self.node.create_subscription(String, topic, heard.append, LATCHED)
        return str(heard[0].data) if self.wait(lambda: heard, _ANSWER) else None

    def readings(self, topic: str, joints: tuple[str, ...]) -> Readings:
        """Listen to some joints. The times are those of the first one's messages."""
        times: list[float] = []
        values: dict[str, dict[str, float]] = {"position": {}, "velocity": {}}

        def note(message: JointState) -> None:
            for kind, known in values.items():
                pairs = zip(message.name, getattr(message, kind), strict=False)
                known |= {name: value for name, value in pairs if math.isfinite(value)}
            if joints[0] in message.name:
                times.append(1e-9 * fields.stamp(message) or time.monotonic())

        self.node.create_subscription(JointState, topic, note, SENSOR)
        self.wait(lambda: len(times) > 4, _ANSWER)
        self.wait(lambda: False, _LISTENING)
        return Readings(times, values["position"], set(joints) <= set(values["velocity"]))


@contextmanager
def surveying() -> Iterator[Survey]:
    """Yield a survey of the user's own ROS domain."""
    with connection("init", "/") as node:
        yield Survey(node)
