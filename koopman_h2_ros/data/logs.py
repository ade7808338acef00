"""Logs of any kind, as episodes."""

import hashlib
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DataError, KoopmanError, OptionError
from ..options import LogOptions
from .alignment import align
from .episodes import Episode
from .quality import remarks
from .readers import columns
from .readers.formats import files_of, kind_of, open_table
from .readers.table import read_table, summarise_table
from .readers.ulog import read_ulog, summarise_ulog
from .recording import load_recording
from .samples import Store
from .streams import Doubt, Overridden, Reading, Stream, Streams, Summary

Say = Callable[[str], object]
PathLike = str | os.PathLike[str]
_LOG = logging.getLogger("koopman_h2_ros")


@contextmanager
def _reading(path: PathLike, note: Say, progress: Say) -> Iterator[tuple[str, Path, Reading]]:
    """Put the log's name before each note and each error."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"a log is named by one path, not by {path!r:.60}")
    reading = Reading(Path(path).name or str(path), progress)
    try:
        with reading.stack:
            yield kind_of(source := Path(path).expanduser()), source, reading
    except KoopmanError as error:
        raise type(error)(f"{path}: {error}") from None
    except OSError as error:
        raise DataError(f"{path}: cannot read it: {error.strerror}") from None
    for text in reading.notes:
        note(type(text)(f"{reading.name}: {text}"))


def _recorded(path: Path, reading: Reading) -> list[list[Episode]]:
    store = Store()
    load_recording(path, store, reading.note)
    datasets = store.datasets()
    if not datasets:
        raise DataError("too little data: the recording holds no samples")
    if unused := store.unused:
        reading.note(f"{unused}.")
    return datasets


def _streams_of(episodes: Sequence[Episode]) -> Streams:
    """Return recorded episodes as the streams of one table."""
    first = episodes[0]
    rows = [np.hstack([e.x, np.vstack([e.u, np.full_like(e.u[:1], np.nan)])]) for e in episodes]
    table = np.concatenate(rows).T
    order = np.arange(table.shape[1])
    time, names = order * (first.dt or 1.0), first.state_names + first.input_names
    streams = [Stream(name, row, time, order) for name, row in zip(names, table, strict=True)]
    n = len(first.state_names)
    return Streams(streams[:n], streams[n:], np.cumsum([len(part) for part in rows[:-1]]))


def _select(log: Streams, options: LogOptions) -> Streams:
    """Keep the signals that the options name; where they name none, all."""

    def chosen(streams: list[Stream], wanted: tuple[str, ...]) -> list[Stream]:
        names = [stream.name for stream in streams]
        return [streams[columns.find(name, names)] for name in wanted] or streams

    return Streams(chosen(log.states, options.state), chosen(log.inputs, options.input), log.cuts)


def _read(path: PathLike, options: LogOptions, note: Say, progress: Say) -> list[list[Episode]]:
    with _reading(path, note, progress) as (kind, source, reading):
        if kind == "recording":
            recorded = _recorded(source, reading)
            options = replace(options, dt=options.dt or recorded[0][0].dt)
            logs = [_select(_streams_of(group), options) for group in recorded]
        elif not (options.state and options.input):
            raise OptionError("give both state and input; `koopman-h2 inspect` lists the signals")
        elif both := set(options.state) & set(options.input):
            raise OptionError(f"{both.pop()!r} is both a state and an input")
        elif kind == "bag":
            from .readers.bags import read_bag

            logs = [read_bag(source, options, reading)]
        elif kind == "ulog":
            logs = [read_ulog(source, options, reading)]
        else:
            logs = [read_table(open_table(source, options, reading), options, reading)]
        angles = options.angle_indices(tuple(stream.name for stream in logs[0].states))
        datasets = [align(log, options.dt, angles, reading) for log in logs]
        for remark in remarks([episode for group in datasets for episode in group], angles):
            reading.note(remark)
    doubts = tuple(f"{reading.name}: {note}" for note in reading.notes if isinstance(note, Doubt))
    overridden = any(isinstance(note, Overridden) for note in reading.notes)
    for episode in (episode for group in datasets for episode in group):
        episode.origin = episode.origin._replace(doubts=doubts, overridden=overridden)
    return datasets


def read_datasets(
    paths: Sequence[PathLike], options: LogOptions, note: Say, progress: Say
) -> list[list[Episode]]:
    """Read each log as one data set; a recording keeps the data sets that it was made in."""
    seen: dict[object, PathLike] = {}

    def claim(marks: set[object], path: PathLike) -> None:
        for mark in marks & set(seen):
            raise OptionError(
                f"a log is named twice, as {seen[mark]} and as {path}, which would pass for "
                "held-out data"
            )
        seen.update(dict.fromkeys(marks, path))

    for path in paths:
        with _reading(path, note, progress) as (_, source, _):
            files = [file.stat() for file in files_of(source)]
        claim({(file.st_dev, file.st_ino) for file in files if file.st_ino}, path)
    datasets = []
    for path in paths:
        datasets += (groups := _read(path, options, note, progress))
        claim(set(map(_digest, groups)) if len(paths) > 1 else set(), path)  # a copy of a log
    return datasets


def _digest(episodes: Sequence[Episode]) -> object:
    return hashlib.sha256(
        b"".join(e.x[:: len(e.x) // 1000 + 1].tobytes() for e in episodes)
    ).digest()


def read_log(
    path: PathLike,
    state: Sequence[str] | str = (),
    input: Sequence[str] | str = (),
    dt: float | None = None,
    **options: Any,
) -> list[Episode]:
    """Read a ROS bag, a table, a PX4 or SysId log, or a recording of the nodes.

    What was dropped, and what looks doubtful, goes to the logger ``koopman_h2_ros`` as
    warnings; the progress of a long read, as information.

    Parameters
    ----------
    path : path
    state, input : list of str
        Columns, or fields such as ``/odom/twist/twist/linear/x``. A recording needs neither.
    dt : float, optional
        Resamples to this period, or states the period of a log without time.
    **options
        `time`, `time_unit`, `episode`, `sheet`, `clock`, `encoding`, `decimal` and `angles`.
    """
    parsed = LogOptions.parse({"state": state, "input": input, "dt": dt, **options})
    return [episode for group in _read(path, parsed, _LOG.warning, _LOG.info) for episode in group]


def summarise(path: PathLike, options: LogOptions, note: Say, progress: Say) -> list[Summary]:
    """Describe each signal of a log; the notes start with how its header and clock were chosen."""
    with _reading(path, note, progress) as (kind, source, reading):
        if kind == "bag":
            from .readers.bags import summarise_bag

            found = summarise_bag(source, reading)
        elif kind == "ulog":
            found = summarise_ulog(source, reading)
        elif kind == "table":
            found = summarise_table(open_table(source, options, reading), options, reading)
        else:
            log = _streams_of([e for group in _recorded(source, reading) for e in group])
            streams = log.states + log.inputs
            found = [Summary.of(s.name, s.values[np.isfinite(s.values)], s.time) for s in streams]
        for reason in reading.reasons:
            note(reason)
    return found
