"""PX4's flight logs, through pyulog. A signal is a topic and a field, as in a bag."""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...errors import DataError, OptionError, suggest
from ...numerics import Array
from ...options import LogOptions
from ..fields import EULER, euler
from ..streams import Doubt, Reading, Stream, Streams, Summary, require_room, require_unpacked

SIGNATURE = b"ULog\x01\x125"
_MOST_BYTES = 500_000_000
_OLDEST = 1_000_000
"""Microseconds. A sample's time that is further from its message's is on another clock."""


def _opened(path: Path, wanted: list[str] | None, reading: Reading) -> Any:
    require_unpacked(path.stat().st_size, _MOST_BYTES)
    try:
        from pyulog import ULog
    except ImportError:  # rosdep has no key for it
        raise DataError("a PX4 log needs pyulog; install it with: pip install pyulog") from None
    try:
        with path.open("rb") as stream, redirect_stdout(io.StringIO()):
            log = ULog(stream, wanted)
    except Exception as error:  # it has no kind of its own
        raise DataError(f"the PX4 log is truncated or damaged ({error})") from None
    if log.file_corruption:
        reading.note(Doubt("Parts of the log are damaged, and were passed over."))
    return log


def _topics(log: Any) -> dict[str, Any]:
    """Return the fields of each topic. A later instance of one is called ``topic_1`` and so on."""
    return {d.name + f"_{d.multi_id}" * bool(d.multi_id): d.data for d in log.data_list}


def _names(data: dict[str, Any]) -> Iterator[str]:
    for field in data:
        yield from [field] * (field != "timestamp" and not field.startswith("_padding"))
        if field in ("q[3]", "q_d[3]"):
            yield from (f"{field[:-3]}/{axis}" for axis in EULER)


def _values(data: dict[str, Any], field: str) -> Array:
    if field in data:
        return np.array(data[field], dtype=float)
    array, axis = field.split("/")
    rows = np.column_stack([data[f"{array}[{i}]"] for i in range(4)]).tolist()
    return np.array([euler(SimpleNamespace(w=w, x=x, y=y, z=z), axis) for w, x, y, z in rows])


def _measured_at(data: dict[str, Any]) -> Any:
    """Return when a topic's values were sampled, if it tells that; or else when it was sent."""
    sent = data["timestamp"].astype(np.int64)
    sampled = data.get("timestamp_sample", sent).astype(np.int64)
    is_filled = (sampled > 0) & (np.abs(sent - sampled) < _OLDEST)
    return sampled if is_filled.all() else sent


def read_ulog(path: Path, options: LogOptions, reading: Reading) -> Streams:
    """Return the streams that the options ask for."""
    names, streams = options.state + options.input, []
    signals = [name.lstrip("/").partition("/")[::2] for name in names]
    wanted = [each for topic, _ in signals for each in (topic, topic.rpartition("_")[0])]
    log = _opened(path, wanted, reading)
    topics = _topics(log)
    for name, (topic, field) in zip(names, signals, strict=True):
        if topic not in topics:
            near = suggest(topic, _topics(_opened(path, None, reading)))
            raise OptionError(f"no topic of the log starts {name!r}. {near}")
        if field not in (known := list(_names(topics[topic]))):
            raise OptionError(f"{topic} has no field {field!r}. {suggest(field, known)}")
    stamps = {topic: topics[topic]["timestamp"].astype(np.int64) for topic, _ in signals}
    require_room(sum(3 * len(stamps[topic]) for topic, _ in signals))
    measured = {topic: _measured_at(topics[topic]) for topic, _ in signals[: len(options.state)]}
    start = measured[signals[0][0]][0]
    times = {topic: 1e-6 * (own - start) for topic, own in (stamps | measured).items()}
    for name, (topic, field) in zip(names, signals, strict=True):
        order = np.maximum.accumulate(stamps[topic])
        streams.append(Stream(name, _values(topics[topic], field), times[topic], order))
    cuts = np.unique([dropout.timestamp + 1 for dropout in log.dropouts])
    if len(cuts):
        reading.note(f"The logger lost data {len(cuts)} time(s), which splits the episodes.")
    return Streams(streams[: len(options.state)], streams[len(options.state) :], cuts)


def summarise_ulog(path: Path, reading: Reading) -> list[Summary]:
    """Describe every number in the log."""
    reading.explain("Clock: each topic's timestamp; for a state, timestamp_sample if there is one.")
    return [
        Summary.of(f"{topic}/{field}", _values(data, field), 1e-6 * data["timestamp"].astype(float))
        for topic, data in sorted(_topics(_opened(path, None, reading)).items())
        for field in _names(data)
    ]
