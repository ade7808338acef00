"""From a bag's messages to streams."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError, OptionError, suggest
from ...options import LogOptions
from .. import fields
from ..streams import Doubt, Reading, Stream, Streams, Summary, require_room
from .bag import Bag, Undecodable, opened
from .bag_clock import explain_clock, one_clock
from .bag_files import listed_counts

_INSPECTED = 20_000
"""`inspect` takes its ranges from at most this many messages of a topic."""
_CLOCK = "/clock"


def _locate(counts: Mapping[str, int], name: str) -> tuple[str, str]:
    """Return a signal's topic and field."""
    absolute = "/" + name.lstrip("/")
    for topic, path in [(absolute, "data"), *fields.splits(absolute)]:
        for spelling in (topic, topic[1:]):
            if spelling in counts:
                return spelling, path
    near = suggest("/".join(absolute.split("/")[:2]), counts)
    raise OptionError(f"no topic of the bag starts {name!r}. {near}")


def _require_room(counts: Mapping[str, int], names: tuple[str, ...]) -> None:
    topics = Counter(_locate(counts, name)[0] for name in names)
    require_room(sum(counts[topic] * (2 * signals + 2) for topic, signals in topics.items()))


class _Signal:
    """One field, gathered over a topic's messages."""

    def __init__(self, name: str, topic: str, path: str) -> None:
        self.name, self.topic, self.path = name, topic, path
        self.get: fields.Getter | None = None
        self.values, self.rows = array("d"), array("i")
        self.example: Any = None

    def take(self, message: Any, row: int) -> None:
        if self.get is None:
            self.example = message
            self.get = fields.getter(self.path, message, f"{self.topic}/")
        if (value := self.get(message)) is not None:
            self.values.append(value)
            self.rows.append(row)


class _Topic:
    """The times of a topic's messages."""

    def __init__(self) -> None:
        self.stamps, self.received = array("q"), array("q")
        self.publishers: dict[str, list[int]] = {}
        """The first and last receive time of each node's messages, which ROS 1 records."""

    def take(self, connection: Any, time: int, stamp: int) -> None:
        self.stamps.append(stamp)
        self.received.append(time)
        if node := getattr(connection.ext, "callerid", None):
            self.publishers.setdefault(node, [time, time])[1] = time

    def rivals(self) -> list[str]:
        """Return two nodes that published in the same stretch of time, if any did."""
        nodes = sorted(self.publishers, key=lambda node: self.publishers[node])
        for first, second in pairwise(nodes):
            if (
                min(self.publishers[first][1], self.publishers[second][1])
                > self.publishers[second][0]
            ):
                return [first, second]
        return []


def _gather(bag: Bag, signals: list[_Signal]) -> tuple[dict[str, _Topic], tuple[Any, Any] | None]:
    """Fill the signals. Return their topics' times, and those of a simulator's clock."""
    own = {s.topic: [other for other in signals if other.topic == s.topic] for s in signals}
    topics, clock, ticks = {name: _Topic() for name in own}, _Topic(), 0
    simulated = [_CLOCK] * (bag.types.get(_CLOCK) == "rosgraph_msgs/msg/Clock")
    stride = bag.counts[_CLOCK] // 200_000 + 1
    for connection, time, raw in bag.messages([*topics, *simulated]):
        if topic := topics.get(connection.topic):
            message = bag.decode(connection, raw)
            for signal in own[connection.topic]:
                signal.take(message, len(topic.received))
            topic.take(connection, time, fields.stamp(message))
        elif (ticks := ticks + 1) % stride == 0:
            shown = bag.decode(connection, raw).clock
            clock.take(connection, time, shown.sec * 10**9 + shown.nanosec)
    return topics, (np.asarray(clock.received), np.asarray(clock.stamps)) if clock.stamps else None


def read_bag(path: Path, options: LogOptions, reading: Reading) -> Streams:
    """Return the streams that the options ask for, all on one clock."""
    names, n = options.state + options.input, len(options.state)
    with suppress(OptionError):
        _require_room(listed_counts(path), names)
    with opened(path, reading) as bag:
        _require_room(bag.counts, names)
        signals = [_Signal(name, *_locate(bag.counts, name)) for name in names]
        for empty in (signal.topic for signal in signals if not bag.counts[signal.topic]):
            raise DataError(f"the topic {empty} is empty: it has no messages")
        topics, simulated = _gather(bag, signals)
    ranks = {name: np.argsort(topic.received, kind="stable") for name, topic in topics.items()}
    stamps = {name: np.asarray(topic.stamps)[ranks[name]] for name, topic in topics.items()}
    received = {name: np.asarray(topic.received)[ranks[name]] for name, topic in topics.items()}
    clock, headers = one_clock(stamps, received, simulated, options.clock, reading)
    origin, streams, cuts = int(clock[signals[0].topic][0]), [], []
    for signal in signals:
        if not signal.values:
            known = (f"{signal.topic}/{name}" for name, _ in fields.leaves(signal.example))
            raise OptionError(f"no message has {signal.name!r}. {suggest(signal.name, known)}")
        rows = np.argsort(ranks[signal.topic])[signal.rows]
        values, rows = np.asarray(signal.values)[np.argsort(rows)], np.sort(rows)
        time, order = (clock[signal.topic][rows] - origin) * 1e-9, received[signal.topic][rows]
        streams.append(Stream(signal.name, values, time, order))
        if not headers and len(streams) == 1:  # a restarted simulator shows in its stamps alone
            cuts = order[1:][np.diff(stamps[signal.topic][rows]) < -1e9].tolist()
    for name in {s.topic for s in signals[n:]} - {s.topic for s in signals[:n]}:
        if nodes := " and ".join(topics[name].rivals()):
            reading.note(Doubt(f"{name} has two publishers at once, {nodes}. Record with one."))
    return Streams(streams[:n], streams[n:], cuts)


def summarise_bag(path: Path, reading: Reading) -> list[Summary]:
    """Describe every number in the bag, and each topic that has none to offer."""
    topics: dict[str, _Topic] = defaultdict(_Topic)
    times: dict[str, array[float]] = defaultdict(lambda: array("d"))
    values: dict[str, dict[str, array[float]]] = defaultdict(
        lambda: defaultdict(lambda: array("d"))
    )
    unknown = set()
    with opened(path, reading) as bag:
        for connection, time, raw in bag.messages([t for t in bag.types if bag.counts[t]]):
            topic = connection.topic
            if (
                len(times[topic]) % (bag.counts[topic] // _INSPECTED + 1) == 0
                and topic not in unknown
            ):
                try:
                    message = bag.decode(connection, raw)
                except Undecodable:
                    unknown.add(topic)
                    continue
                topics[topic].take(connection, time, fields.stamp(message))
                for name, value in fields.leaves(message):
                    if "covariance" not in name:
                        values[topic][name].append(value)
            times[topic].append(time * 1e-9)
    found = []
    for topic in sorted(bag.types):
        count = bag.counts[topic]
        if not values.get(topic):
            reason = "unknown type" if topic in unknown else "no numbers" if count else "empty"
            found.append(Summary(topic, count, remark=f"{reason} ({bag.types[topic]})"))
        elif count >= _INSPECTED:
            reading.note(f"The figures of {topic} are from a sample of its {count:,} messages.")
        found += [
            Summary.of(f"{topic}/{name}", np.asarray(signal), np.asarray(times[topic]))
            for name, signal in values.get(topic, {}).items()
        ]
    reading.explain(
        explain_clock(
            {
                t: (np.asarray(topics[t].received), np.asarray(topics[t].stamps))
                for t in sorted(values)
            }
        )
    )
    return found
