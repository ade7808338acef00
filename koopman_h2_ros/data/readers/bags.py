"""rosbag2 recordings, through the rosbags library."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.rosbag2 import Reader
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from ...errors import DataError, KoopmanError, OptionError, suggest
from ...options import LogOptions
from .. import fields
from ..streams import Reading, Stream, Streams, Summary, require_room

_INSPECTED = 20_000
"""`inspect` takes its ranges from at most this many messages of a topic."""


class Bag:
    """The topics of an open bag, which may be several files."""

    def __init__(self, readers: list[Any], reading: Reading) -> None:
        self._readers, self._reading = readers, reading
        self._connections = {c.topic: c for reader in readers for c in reader.connections}
        self.types = {topic: c.msgtype for topic, c in self._connections.items()}
        self.counts: Counter[str] = Counter()
        for connection in (c for reader in readers for c in reader.connections):
            self.counts[connection.topic] += connection.msgcount
        self._stores: dict[str, Any] = {}

    def store(self, topic: str) -> Any:
        """Return the definitions for a topic: the bag's own, else ROS 2's; None if unknown."""
        kind, definition = self.types[topic], self._connections[topic].msgdef
        if kind not in self._stores:
            store = get_typestore(Stores.EMPTY if definition.data else Stores.ROS2_JAZZY)
            try:
                if definition.format.name == "IDL":
                    for part in re.split(r"={80}\nIDL: .*\n", definition.data):
                        store.register(get_types_from_idl(part) if part.strip() else {})
                elif definition.data:
                    store.register(get_types_from_msg(definition.data, kind))
                store.get_msgdef(kind)
            except Exception:  # an unreadable definition is no worse than none
                store = get_typestore(Stores.ROS2_JAZZY)
            self._stores[kind] = store if kind in store.types else None
        return self._stores[kind]

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, int, bytes]]:
        """Yield the topic, receive time and bytes of each message on `topics`."""
        total, count = sum(self.counts[topic] for topic in topics), 0
        for reader in self._readers:
            chosen = [c for c in reader.connections if c.topic in topics]
            for connection, time, raw in reader.messages(chosen) if chosen else ():
                yield connection.topic, time, raw
                count += 1
                if count % 1000 == 0:
                    self._reading.progress(count / max(total, count))
        if count < total:
            raise DataError(f"the bag is truncated: it lists {total} messages, and holds {count}")

    def decode(self, topic: str, raw: bytes) -> Any:
        """Return a message."""
        return self.store(topic).deserialize_cdr(raw, self.types[topic])


def storage_files(folder: Path) -> list[Path]:
    """Return the storage files in a folder, in the order of their numbers."""
    files = [file for file in folder.iterdir() if file.suffix in (".db3", ".mcap")]
    return sorted(files, key=lambda file: (len(file.name), file.name))


@contextmanager
def _opened(path: Path, reading: Reading) -> Iterator[Bag]:
    paths = [path]
    if path.is_dir() and not (path / "metadata.yaml").exists():
        paths = storage_files(path)
        reading.note("There is no metadata.yaml, so the recorder may have been killed.")
    if any(f.stat().st_size for f in (path if path.is_dir() else path.parent).glob("*.db3-wal")):
        reading.note("The messages still in a .db3-wal file are left out; run ros2 bag reindex.")
    try:
        with ExitStack() as stack:
            yield Bag([stack.enter_context(Reader(each)) for each in paths], reading)
    except KoopmanError:
        raise
    except Exception as error:  # SQLite, MCAP, zstd and CDR each raise their own kinds
        raise DataError(
            f"the bag is truncated or damaged ({error or type(error).__name__}); copy it again, "
            "or try ros2 bag reindex or mcap recover on a copy"
        ) from None


def _locate(bag: Bag, name: str) -> tuple[str, str]:
    """Return a signal's topic and field."""
    absolute = "/" + name.lstrip("/")
    for topic, path in [(absolute, "data"), *fields.splits(absolute)]:
        for spelling in (topic, topic[1:]):
            if spelling not in bag.types:
                continue
            if not bag.counts[spelling]:
                raise DataError(f"the topic {topic} is empty: it has no messages")
            if bag.store(spelling) is None:
                raise DataError(
                    f"the bag has no definition of {bag.types[spelling]}, the type of {topic}; "
                    "export it to CSV where the type is installed, or record on Jazzy or newer"
                )
            return spelling, path
    near = suggest("/".join(absolute.split("/")[:2]), bag.types)
    raise OptionError(f"no topic of the bag starts {name!r}. {near}")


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


def _use_headers(
    stamps: dict[str, Any], received: dict[str, Any], clock: str, reading: Reading
) -> bool:
    """Choose one clock for all the topics."""
    unstamped = [topic for topic, times in stamps.items() if np.median(times) == 0]
    if clock == "header" and unstamped:
        raise DataError(f"{', '.join(unstamped)} has no header stamps; set clock to receive")
    if clock != "auto":
        return clock == "header"
    if unstamped:
        if len(unstamped) < len(stamps):
            reading.note(f"Receive times are used throughout: {unstamped[0]} has no header stamps.")
        return False
    apart = np.ptp([np.median(received[topic] - stamps[topic]) for topic in stamps]) * 1e-9
    if apart > 0.05:
        used = "Header stamps" if apart < 1 else "Receive times"
        reading.note(
            f"{used} are used throughout. The topics' stamps lag their receive times by amounts "
            f"that differ by {apart:.3g} s, so their clocks may disagree; see `clock`."
        )
    return bool(apart < 1)


def _evened(topic: str, received: Any, stamps: Any, reading: Reading) -> Any:
    """Return receive times; for messages that came in bursts, those of an even link."""
    steps = np.diff(stamps)
    if len(steps) < 10 or steps.min() < 0 or 2 * np.median(np.diff(received)) >= np.median(steps):
        return received
    if abs(np.ptp(received) / np.ptp(stamps) - 1) > 0.05:  # a simulator's clock has its own pace
        return received
    reading.note(f"{topic} came in bursts; its stamps were moved onto the receive clock.")
    return stamps + (received - stamps).min()


def read_bag(path: Path, options: LogOptions, reading: Reading) -> Streams:
    """Return the streams that the options ask for, all on one clock."""
    with _opened(path, reading) as bag:
        signals = [_Signal(name, *_locate(bag, name)) for name in options.state + options.input]
        topics = {s.topic: [t for t in signals if t.topic == s.topic] for s in signals}
        require_room(sum(bag.counts[topic] * (2 * len(own) + 2) for topic, own in topics.items()))
        times = {topic: (array("q"), array("q")) for topic in topics}
        for topic, time, raw in bag.messages(topics):
            message, (stamped, arrived) = bag.decode(topic, raw), times[topic]
            for signal in topics[topic]:
                signal.take(message, len(arrived))
            stamped.append(fields.stamp(message))
            arrived.append(time)
    stamps, received = ({t: np.asarray(pair[i]) for t, pair in times.items()} for i in (0, 1))
    headers = _use_headers(stamps, received, options.clock, reading)
    clock = stamps if headers else {t: _evened(t, received[t], stamps[t], reading) for t in topics}
    origin, streams, cuts = int(clock[signals[0].topic][0]), [], []
    for signal in signals:
        if not signal.values:
            known = (f"{signal.topic}/{name}" for name, _ in fields.leaves(signal.example))
            raise OptionError(f"no message has {signal.name!r}. {suggest(signal.name, known)}")
        rows = np.asarray(signal.rows)
        time, order = (clock[signal.topic][rows] - origin) * 1e-9, received[signal.topic][rows]
        streams.append(Stream(signal.name, np.asarray(signal.values), time, order))
        if not headers and len(streams) == 1:  # a restarted simulator shows in its stamps alone
            cuts = order[1:][np.diff(stamps[signal.topic][rows]) < -1e9].tolist()
    return Streams(streams[: len(options.state)], streams[len(options.state) :], cuts)


def summarise_bag(path: Path, reading: Reading) -> list[Summary]:
    """Describe every number in the bag, and each topic that has none to offer."""
    with _opened(path, reading) as bag:
        readable = [topic for topic in bag.types if bag.counts[topic] and bag.store(topic)]
        times: dict[str, array[float]] = {topic: array("d") for topic in readable}
        values: dict[str, dict[str, array[float]]] = {
            topic: defaultdict(lambda: array("d")) for topic in readable
        }
        for topic, time, raw in bag.messages(readable):
            if len(times[topic]) % (bag.counts[topic] // _INSPECTED + 1) == 0:
                for name, value in fields.leaves(bag.decode(topic, raw)):
                    if "covariance" not in name:
                        values[topic][name].append(value)
            times[topic].append(time * 1e-9)
    found = []
    for topic in sorted(bag.types):
        count = bag.counts[topic]
        if not values.get(topic):
            reason = "no numbers" if topic in values else "unknown type" if count else "empty"
            found.append(Summary(topic, count, remark=f"{reason} ({bag.types[topic]})"))
        elif count >= _INSPECTED:
            reading.note(f"The figures of {topic} are from a sample of its {count:,} messages.")
        found += [
            Summary.of(f"{topic}/{name}", np.asarray(signal), np.asarray(times[topic]))
            for name, signal in values.get(topic, {}).items()
        ]
    return found
