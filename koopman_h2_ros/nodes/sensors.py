"""Measurements from any topics, gathered into one state vector."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from rclpy.node import Node
from std_msgs.msg import Float64MultiArray

from ..control.pacing import Rate
from ..data import fields
from ..errors import KoopmanError
from .messages import message_type
from .qos import SENSOR

STALE = 3.0
"""A value from another message than the pacing one is bad after this many periods."""
_DISCOVERY = 5.0
"""Seconds for which a missing topic is not worth a warning."""


@dataclass
class _Signal:
    name: str
    get: fields.Getter | None = None
    topic: str = ""
    value: float = math.nan
    stamp: int = 0
    company: int = 0
    """The most signals that have come in one message with it."""
    rate: Rate = field(default_factory=Rate)


class Sensors:
    """Subscribes to the state's topics as they appear. The first state's messages set the pace.

    `deliver` gets the state, the time of arrival and the header stamp, if there is one. The last
    `optional` signals are left out of it while none of them has a value.
    """

    def __init__(
        self,
        node: Node,
        names: tuple[str, ...],
        now: Callable[[], float],
        period: Callable[[], float | None],
        deliver: Callable[[list[float], float, float | None], None],
        optional: int = 0,
    ) -> None:
        self._node, self._now, self._period, self._deliver = node, now, period, deliver
        self._signals = [_Signal(name) for name in names if any("/" in each for each in names)]
        self._needed = len(names) - optional
        self._topics: dict[str, list[_Signal]] = {}
        self._heard: set[str] = set()
        self._discovered = time.monotonic() + _DISCOVERY
        self.trouble = ""
        """Why a signal is not connected."""
        if not self._signals:
            node.create_subscription(Float64MultiArray, "measurement", self._on_array, SENSOR)

    def _on_array(self, message: Float64MultiArray) -> None:
        self._deliver(message.data.tolist(), self._now(), None)

    def connect(self) -> None:
        """Look for the topics that are still missing; the graph tells their types."""
        missing = [signal for signal in self._signals if signal.get is None]
        if missing:
            graph = dict(self._node.get_topic_names_and_types())
            self.trouble = "; ".join(filter(None, (self._attach(s, graph) for s in missing)))

    def _attach(self, signal: _Signal, graph: dict[str, list[str]]) -> str:
        overdue = time.monotonic() > self._discovered
        trouble = f"no topic is published for {signal.name}" * overdue
        for topic, path in fields.splits(signal.name):
            try:
                types = graph[self._node.resolve_topic_name(topic)]
            except (KeyError, RuntimeError, ValueError):  # absent, or no topic's name at all
                continue
            try:
                kind = message_type(types[0])
                signal.get, signal.topic = fields.getter(path, kind()), topic
            except KoopmanError as error:
                trouble = f"{signal.name}: {error}"
                continue
            if topic not in self._topics:
                self._topics[topic] = []
                callback = partial(self._on_message, self._topics[topic])
                self._node.create_subscription(kind, topic, callback, SENSOR)
            self._topics[topic].append(signal)
            return ""
        return trouble

    def _on_message(self, signals: list[_Signal], message: Any) -> None:
        now, first, stamp = self._now(), self._signals[0], fields.stamp(message)
        self._heard.add(signals[0].topic)
        values = [signal.get and signal.get(message) for signal in signals]
        present = len(values) - values.count(None)
        # Joints may be shared among publishers, but a message must not lose its own.
        partial_message = paces = False
        for signal, value in zip(signals, values, strict=True):
            if value is not None:
                partial_message |= present < signal.company
                signal.company, before = max(present, signal.company), signal.stamp
                signal.stamp = stamp
                # A frozen or overtaken message still grows stale, whoever else shares its topic.
                if not stamp or stamp > before:
                    signal.value, paces = value, paces or signal is first
                    signal.rate.note(now)
        if partial_message:
            self._deliver([], now, None)
        elif paces:
            age = STALE * (self._period() or math.inf)
            x = [
                s.value if 0 <= now - (s.rate.last or 0) <= age else math.nan for s in self._signals
            ]
            x = x[: self._needed] if all(map(math.isnan, x[self._needed :])) else x
            self._deliver(x, now, stamp * 1e-9 or None)

    def complaint(self, dt: float) -> str | None:
        """Name a signal, other than the pacing one, that is too slow for `dt`."""
        others = (s for s in self._signals[1:] if s.rate.last != self._signals[0].rate.last)
        return next(filter(None, (s.rate.complaint(dt, s.topic, least=4) for s in others)), None)

    def unheard(self, count: int) -> list[str]:
        """Return those of the first signals that are absent or not finite in their messages."""
        heard = (s for s in self._signals[:count] if s.topic in self._heard)
        return [s.name for s in heard if not math.isfinite(s.value)]
