"""The node of ``koopman-h2 init``. It only listens, and reads lists and parameters."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

from rcl_interfaces.srv import GetParameters
from rclpy.node import NodeNameNonExistentError
from sensor_msgs.msg import JointState
from std_msgs.msg import String

from ..data import fields
from ..errors import OptionError
from ..manager.topics import Readings
from .client import Client, connection
from .manager import SERVICES, ControllerManager, managers
from .qos import LATCHED, SENSOR

_DISCOVERY, _QUIET = 8.0, 3.5
"""Seconds: to find anything; and without news, since Fast DDS announces a process every 3 s."""
_ANSWER, _LISTENING = 5.0, 2.0


class ForwardController(NamedTuple):
    """What a subscriber of an array of commands says of itself; empty where it does not."""

    topic: str
    joints: tuple[str, ...]
    interface: str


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

    def manager(self, start: str) -> ControllerManager | None:
        """Return the controller manager of a topic or a namespace, if it can be asked."""
        spaces = {name: name.rpartition("/")[0] + "/" for name in managers(self.node)}
        found = [
            n for n, space in spaces.items() if space.startswith(start) or start.startswith(space)
        ]
        if not found or SERVICES is None:
            return None
        around = [name for name in found if start.startswith(spaces[name])]
        if len(found) > 1 and not around:
            raise OptionError(
                f"there are several robots: {', '.join(found)}. Choose with --namespace"
            )
        return ControllerManager(self, max(around or found, key=len))

    @property
    def lacks_messages(self) -> bool:
        """Whether there is a controller manager that cannot be asked."""
        return SERVICES is None and bool(managers(self.node))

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

    def _sources(self, topic: str) -> tuple[str, ...]:
        found = []
        for writer in self.node.get_publishers_info_by_topic(topic):
            with suppress(NodeNameNonExistentError):
                read = self.node.get_subscriber_names_and_types_by_node
                found += [name for name, _ in read(writer.node_name, writer.node_namespace)]
        return tuple(found)

    def readings(self, topics: list[str], joints: tuple[str, ...]) -> dict[str, Readings]:
        """Listen to some topics of joint states, all at the same time."""
        heard = {topic: Readings([], {}, self._sources(topic)) for topic in topics}

        def note(readings: Readings, message: JointState) -> None:
            pairs = zip(message.name, message.position, strict=False)
            readings.positions.update((name, q) for name, q in pairs if math.isfinite(q))
            if joints[0] in message.name:
                readings.times.append(1e-9 * fields.stamp(message) or time.monotonic())

        subscribe = partial(self.node.create_subscription, JointState, qos_profile=SENSOR)
        subscriptions = [subscribe(topic, partial(note, heard[topic])) for topic in topics]
        self.wait(lambda: all(each.positions for each in heard.values()), _LISTENING)
        self.wait(lambda: any(len(each.times) > 4 for each in heard.values()), _ANSWER)
        for readings in heard.values():  # they were not all connected at the same moment
            del readings.times[:-5]
        self.wait(lambda: False, _LISTENING)
        for subscription in subscriptions:
            self.node.destroy_subscription(subscription)
        return heard


@contextmanager
def surveying() -> Iterator[Survey]:
    """Yield a survey of the user's own ROS domain."""
    with connection("init", "/") as node:
        yield Survey(node)
