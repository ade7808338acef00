"""From streams at any rates to evenly sampled episodes.

The slowest state sets the clock. Other states are interpolated, and commands are held.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..errors import DataError
from ..numerics import LARGEST, Array, nonzero, wrap
from .episodes import Episode
from .streams import Doubt, Reading, Stream, Streams, require_room
from .timing import Timing, check_gaps, timing_of

_EVEN = 0.15
"""A stream is regular if nine intervals in ten are this near to the typical one."""
_PROMPT = 0.25
"""A command this share of a period after a measurement may be the reply to it."""
_SAMPLED = 200_000


def _segments(streams: Sequence[Stream], cuts: Any, reading: Reading) -> Iterator[list[Stream]]:
    """Split the streams where the log says so, and where the first one's clock is reset."""
    first = streams[0]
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
        for stream, edge in zip(streams, edges, strict=True):
            part = slice(edge[index], edge[index + 1])
            if id(stream.time) not in times:  # streams of one table row stay recognisably so
                kept = _rising(stream.time[part])
                times[id(stream.time)] = kept, stream.time[part][kept]
            kept, own = times[id(stream.time)]
            parts.append(Stream(stream.name, stream.values[part][kept], own, None))
        yield parts


def _rising(time: Array) -> Any:
    """Select the longest run that never goes back, and the last of each set of equal times."""
    if (time[1:] > time[:-1]).all() and np.isfinite(time[[0, -1]] if len(time) else time).all():
        return slice(None)
    rows = np.flatnonzero(np.isfinite(time))
    edges = [0, *(np.flatnonzero(np.diff(time[rows]) < 0) + 1), len(rows)]
    start, stop = max(pairwise(edges), key=lambda run: run[1] - run[0])
    rows = rows[start:stop]
    return rows[np.append(np.diff(time[rows]) > 0, True)[: len(rows)]]


def _ticks(time: Array, timing: Timing, dt: float) -> tuple[Array, Any]:
    """Return the instants of the samples, and the positions of those that follow a gap."""
    factor = round(dt / timing.period)
    as_recorded = timing.regular and factor and abs(dt / timing.period - factor) < 0.02 * factor
    after = np.flatnonzero(np.diff(time) > timing.gap) + 1
    if as_recorded and factor == 1:
        return time, after
    if as_recorded and len(after) < len(time) / (200 * factor):
        runs = [run[::factor] for run in np.split(time, after)]
    else:
        after = np.flatnonzero(np.diff(time) > max(timing.gap, dt)) + 1
        spans = [(run[0], int((run[-1] - run[0]) / dt + 1e-3)) for run in np.split(time, after)]
        require_room(5 * sum(count for _, count in spans))
        runs = [start + dt * np.arange(count + 1) for start, count in spans]
    return np.concatenate(runs), np.cumsum([len(run) for run in runs[:-1]], dtype=int)


def _measured(stream: Stream, ticks: Array, gap: float, angle: bool, slack: float) -> Array:
    """Interpolate a state; NaN beside a bad value, inside a gap and beyond the ends."""
    if stream.time is ticks:
        return stream.values
    if len(stream.time) < 2:
        return np.full(len(ticks), np.nan)
    values = np.empty(len(ticks))
    for start in range(0, len(ticks), _SAMPLED):
        at = ticks[start : start + _SAMPLED]
        left = np.clip(np.searchsorted(stream.time, at + slack) - 1, 0, len(stream.time) - 2)
        since, span = at - stream.time[left], stream.time[left + 1] - stream.time[left]
        before, after = stream.values[left], stream.values[left + 1]
        between = before + since / span * (wrap(after - before) if angle else after - before)
        between[(span > gap) | (since < 0) | (since > span)] = np.nan
        between = np.where(abs(since - span) <= slack, after, between)
        values[start : start + _SAMPLED] = np.where(abs(since) <= slack, before, between)
    return values


def _held(stream: Stream, ticks: Array, lead: float) -> Array:
    """Return the last command up to `lead` after each tick; NaN before the first."""
    if stream.time is ticks:
        return stream.values
    return np.append(np.nan, stream.values)[np.searchsorted(stream.time, ticks + lead, "right")]


def _replies(command: Stream, ticks: Array, x: Array, dt: float, slack: float) -> bool:
    """Tell whether each command answers the measurement just before it, and acts on the next."""
    ticks, x = ticks[:20_000], x[:20_000]
    counts = [
        np.searchsorted(command.time, ticks + lead, "right") for lead in (slack, _PROMPT * dt)
    ]
    if len(ticks) < 20 or np.mean(counts[1] > counts[0]) < 0.8:
        return False
    held, reply = (_held(command, ticks, lead)[:, None] for lead in (slack, _PROMPT * dt))
    table = np.hstack([x[2:], reply[1:-1], x[1:-1], x[:-2], held[1:-1], held[:-2]])
    table = table[(np.abs(table) < LARGEST).all(axis=1)]
    if len(table) < 2 * table.shape[1]:
        return False
    table = (table - table.mean(axis=0)) / nonzero(table.std(axis=0))
    later, given = np.hsplit(table, [x.shape[1]])
    without, using = (
        ((later - known @ np.linalg.lstsq(known, later, None)[0]) ** 2).mean(axis=0) + 1e-12
        for known in (given[:, 1:], given)
    )
    return bool(len(table) * np.log(without / using).max() > 30)


class _Aligner:
    """Aligns the segments of one log, and counts what is lost."""

    def __init__(
        self, log: Streams, dt: float | None, angles: Sequence[int], reading: Reading
    ) -> None:
        self._angles, self._reading, self._n = angles, reading, len(log.states)
        self._names = [stream.name for stream in log.states + log.inputs]
        # A row that holds a measurement and its command is one step, even if its time jitters.
        rows = all(stream.time is log.states[0].time for stream in log.states + log.inputs)
        self._timings = [timing_of(stream, 0.4 if rows else _EVEN) for stream in log.states]
        slowest = max(timing.period for timing in self._timings)
        self._pace = next(i for i, t in enumerate(self._timings) if t.period > 0.9 * slowest)
        period = self._timings[self._pace].period
        self.dt = dt or period
        if not len(log.cuts) and not (dt and abs(dt - period) < 0.05 * dt):
            check_gaps(log.states[self._pace], self._timings[self._pace], reading)
        self._slack = min(1e-6, 1e-3 * period)
        self.dropped: Counter[str] = Counter()
        self.gaps = 0
        if self.dt < 0.9 * period:
            reading.note(
                Doubt(
                    f"dt is {self.dt:g} s, and {self._names[self._pace]!r} comes only every "
                    f"{period:g} s: the samples between are interpolated, which flatters a model."
                )
            )

    def _commands(self, stream: Stream, ticks: Array, x: Array) -> Array:
        lead, dt = self._slack, self.dt
        if stream.time is not ticks and len(stream.time) > 1:
            steps = np.diff(np.append(stream.time, max(ticks[-1], stream.time[-1])))
            if _replies(stream, ticks, x, dt, lead):
                lead = _PROMPT * dt
                self._reading.note(
                    f"{stream.name!r} replies to each measurement within a quarter of a period, "
                    "and is paired with the measurement that it answers."
                )
            elif np.count_nonzero(np.diff(stream.values)) > 1.5 * len(ticks):
                self._reading.note(
                    f"{stream.name!r} changes several times in a period, and only its value at "
                    "each sample is used; a shorter dt loses less."
                )
            if steps.max() > 20 * max(dt, float(np.median(steps))):
                self._reading.note(
                    f"{stream.name!r} is silent for {steps.max():.2g} s, and is taken as held."
                )
        return _held(stream, ticks, lead)

    def episodes(self, streams: list[Stream]) -> Iterator[Episode]:
        """Yield the episodes of one segment."""
        time, n = streams[self._pace].time, self._n
        if not len(time):
            return
        ticks, after = _ticks(time, self._timings[self._pace], self.dt)
        self.gaps += len(after)
        table = np.empty((len(streams), len(ticks)))
        good = np.ones(len(ticks), dtype=bool)
        for index, name in enumerate(self._names):
            stream = streams.pop(0)
            if index < n:
                gap = max(self._timings[index].gap, self.dt)
                table[index] = _measured(stream, ticks, gap, index in self._angles, self._slack)
            else:
                table[index] = self._commands(stream, ticks, table[:n].T)
            lost = ~(np.abs(table[index]) < 1e99) & good
            if index >= n:
                lost[-1] = False  # the last command acts on nothing
                early = lost & (ticks < (stream.time[0] if len(stream.time) else np.inf))
                self.dropped[f"before the first {name!r}"] += early.sum()
                good, lost = good & ~early, lost & ~early
            self.dropped[f"where {name!r} is NaN or missing"] += lost.sum()
            good &= ~lost
        edges = np.union1d(np.flatnonzero(np.diff(good)) + 1, after).tolist()
        for start, stop in pairwise([0, *edges, len(ticks)]):
            if good[start] and stop - start < 2:
                self.dropped["alone between two breaks"] += 1
            elif good[start]:
                x, u = table[:n, start:stop].T, table[n:, start:stop].T
                yield Episode(
                    x,
                    u if (np.abs(u[-1]) < 1e99).all() else u[:-1],
                    dt=self.dt,
                    state_names=self._names[:n],
                    input_names=self._names[n:],
                )


def align(log: Streams, dt: float | None, angles: Sequence[int], reading: Reading) -> list[Episode]:
    """Return a log's episodes, and note what was dropped. The log's lists are emptied."""
    for stream in log.states + log.inputs:
        if not np.isfinite(stream.values).any():
            raise DataError(f"{stream.name!r} is NaN or empty throughout")
    aligner = _Aligner(log, dt, angles, reading)
    episodes: list[Episode] = []
    untimed = len(log.states[0].time)
    segments = list(_segments(log.states + log.inputs, log.cuts, reading))
    del log.states[:], log.inputs[:], stream  # so that each column is freed once it is copied
    with np.errstate(invalid="ignore", over="ignore"):
        for streams in segments:
            untimed -= len(streams[0].time)
            episodes += aligner.episodes(streams)
    aligner.dropped["with a missing or repeated time"] += untimed
    if aligner.gaps:
        reading.note(f"{aligner.gaps} gap(s) in the measurements split the episodes.")
    reasons = ", ".join(f"{count} {reason}" for reason, count in (+aligner.dropped).items())
    if reasons:
        reading.note(f"Dropped {aligner.dropped.total()} sample(s): {reasons}.")
    if not episodes:
        raise DataError(
            f"too little data: no two samples in a row are usable, {aligner.dt:g} s apart. "
            + " ".join(reading.notes)
            + " (Where a slower signal has no new value, leave its cell empty, not NaN.)"
        )
    return episodes
