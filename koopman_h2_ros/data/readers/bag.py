"""The topics and messages of a ROS 2 or ROS 1 bag, through the rosbags library."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from rosbags.interfaces import ConnectionExtRosbag1
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from ...errors import DataError, KoopmanError
from ..streams import Reading
from .bag_files import open_storage, plain_message, storage_files, stored_messages

_DISTRIBUTIONS = (Stores.ROS2_JAZZY, Stores.ROS2_HUMBLE, Stores.ROS2_FOXY, Stores.LATEST)
_standard = cache(get_typestore)


class Undecodable(DataError):
    """A topic's messages are of a type that is not known."""


def _kind(connection: Any) -> str:
    """Return the type as ``package/msg/Type``, which the oldest bags spell without ``msg``."""
    kind: str = connection.msgtype
    return kind.replace("/", "/msg/") if kind.count("/") == 1 else kind


def _stores(connection: Any) -> Iterator[Any]:
    """Yield the definitions to try: the bag's own, then each distribution's."""
    kind, definition = _kind(connection), connection.msgdef
    own = None
    with suppress(Exception):  # an unreadable definition is no worse than none
        store = get_typestore(Stores.EMPTY)
        if definition.format.name == "IDL":
            for part in re.split(r"={80}\nIDL: .*\n", definition.data):
                store.register(get_types_from_idl(part) if part.strip() else {})
        elif definition.data:
            store.register(get_types_from_msg(definition.data, kind))
        store.get_msgdef(kind)
        own = store
    if own:
        yield own
    ros1 = isinstance(connection.ext, ConnectionExtRosbag1)
    standard = map(_standard, [Stores.ROS1_NOETIC] if ros1 else _DISTRIBUTIONS)
    yield from (store for store in standard if kind in store.types)


class Bag:
    """The topics of an open bag, which may be several files."""

    def __init__(self, readers: list[Any], reading: Reading) -> None:
        self._readers, self._reading = readers, reading
        self.connections = [c for reader in readers for c in reader.connections]
        self.types = {c.topic: _kind(c) for c in self.connections}
        self.counts: Counter[str] = Counter()
        for connection in self.connections:
            self.counts[connection.topic] += connection.msgcount
        self._decoders: dict[tuple[int, int], tuple[Any, str]] = {}

    def messages(self, topics: Collection[str]) -> Iterator[tuple[Any, int, bytes]]:
        """Yield the connection, receive time and bytes of each message on `topics`."""
        total, count = sum(self.counts[topic] for topic in topics), 0
        for reader in self._readers:
            chosen = [c for c in reader.connections if c.topic in topics]
            for message in stored_messages(reader, chosen) if chosen else ():
                yield message
                count += 1
                if count % 1000 == 0:
                    self._reading.progress(count / max(total, count))
        if count < total:
            raise DataError(f"the bag is truncated: it lists {total} messages, and holds {count}")

    def decode(self, connection: Any, raw: bytes) -> Any:
        """Return a message. A connection's first one picks the definition that fits it."""
        key, ros1 = (
            (id(connection.owner), connection.id),
            type(connection.ext) is ConnectionExtRosbag1,
        )
        raw = raw if ros1 else plain_message(raw)
        if known := self._decoders.get(key):
            return known[0](raw, known[1])
        kind, topic = _kind(connection), connection.topic
        if not ros1 and (form := connection.ext.serialization_format) not in ("cdr", ""):
            raise Undecodable(f"{topic} is serialised as {form}, and only CDR is read")
        for store in _stores(connection):
            decoder = store.deserialize_ros1 if ros1 else store.deserialize_cdr
            with suppress(SerdeError, AssertionError):
                message = decoder(raw, kind)
                self._decoders[key] = decoder, kind
                return message
        raise Undecodable(
            f"the bag has no definition of {kind}, the type of {topic}, that fits its messages; "
            "export it to CSV where the type is installed, or record on Jazzy or newer"
        )


@contextmanager
def opened(path: Path, reading: Reading) -> Iterator[Bag]:
    """Open a bag, and name what the libraries raise while it is read."""
    try:
        files = storage_files(path, reading.note)
        yield Bag([open_storage(file, reading) for file in files], reading)
    except KoopmanError:
        raise
    except Exception as error:  # SQLite, MCAP, zstd and CDR each raise their own kinds
        if isinstance(error, OSError) and error.filename:
            raise
        raise DataError(
            f"the bag is truncated or damaged ({error or type(error).__name__}); copy it again, "
            "or try ros2 bag reindex or mcap recover on a copy"
        ) from None
