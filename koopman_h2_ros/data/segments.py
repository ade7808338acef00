"""From a log's streams to segments, in each of which every stream's time rises."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..numerics import Array
from .streams import Reading, Stream


def _in_order(time: Array) -> Any:
    """Return the most samples that can stay, so that the time never goes back."""
    ends: list[float] = []
    lasts: list[int] = []
    before = []
    for index, value in enumerate(time.tolist()):
        place = bisect_right(ends, value)
        before.append(lasts[place - 1] if place else -1)
        ends[place : place + 1], lasts[place : place + 1] = [value], [index]
    kept = [lasts[-1]]
    while before[kept[-1]] >= 0:
        kept.append(before[kept[-1]])
    return np.array(kept[::-1])


def _rising(time: Array) -> tuple[Any, Any]:
    """Select samples whose times rise, the last of equal ones.

    Also return those of them after which a sample out of order may have belonged.
    """
    if (time[1:] > time[:-1]).all() and np.isfinite(time[[0, -1]] if len(time) else time).all():
        return slice(None), []
    rows = np.flatnonzero(np.isfinite(time))
    strays = rows[:0]
    if (np.diff(time[rows]) < 0).any():
        rows, strays = (kept := rows[_in_order(time[rows])]), np.setdiff1d(rows, kept)
        strays = strays[(rows[0] < strays) & (strays < rows[-1])]  # at an end is another segment's
    rows = rows[np.append(np.diff(time[rows]) > 0, True)[: len(rows)]]
    places = np.append(np.searchsorted(rows, strays), np.searchsorted(time[rows], time[strays])) - 1
    return rows, np.unique(places[(places >= 0) & (places < len(rows) - 1)])


def segments(
    states: Sequence[Stream], inputs: Sequence[Stream], cuts: Any, reading: Reading
) -> Iterator[list[Stream]]:
    """Split the streams where the log says so, and where the first one's clock is reset."""
    streams, first = [*states, *inputs], states[0]
    timed = np.isfinite(first.time)
    time, order = (
        (first.time, first.order) if timed.all() else (first.time[timed], first.order[timed])
    )
    resets = np.setdiff1d(order[1:][time[1:] < time[:-1]], cuts)
    if len(resets):
        reading.note(f"The clock goes back {len(resets)} time(s); each starts a new episode.")
    marks = np.union1d(resets, np.asarray(cuts, dtype=resets.dtype))
    edges = [[0, *np.searchsorted(s.order, marks).tolist(), len(s.order)] for s in streams]
    for index in range(len(marks) + 1):
        parts, times = [], {}
        for place, (stream, edge) in enumerate(zip(streams, edges, strict=True)):
            part = slice(edge[index], edge[index + 1])
            if id(stream.time) not in times:  # streams of one table row stay recognisably so
                kept, unsure = _rising(stream.time[part])
                times[id(stream.time)] = kept, unsure, stream.time[part][kept]
            kept, unsure, own = times[id(stream.time)]
            values = stream.values[part][kept]
            if len(unsure) and place >= len(states):
                values[unsure] = np.nan
                reading.note(
                    f"{stream.name!r} has commands out of order; the samples near them are dropped."
                )
            parts.append(Stream(stream.name, values, own, None))
        yield parts
