"""From streams at any rates to evenly sampled episodes.

The slowest state sets the clock. Other states are interpolated, and commands are held.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..errors import DataError
from ..numerics import Array, wrap
from . import pairing
from .commands import has_two_sources, timeout_of
from .episodes import Episode, Origin
from .segments import segments
from .streams import Doubt, Overridden, Reading, Stream, Streams, require_room
from .timing import Timing, changes_of_pace, check_gaps, clashes, own_timing, timing_of

_EVEN, _STEPWISE = 0.15, 0.4
"""A stream is regular if nine intervals in ten are this near to the typical one. A measurement and
its command are one step even if their time jitters more."""
_SAMPLED = 200_000


def _offset(run: Array, factor: int, commands: Sequence[Stream], slack: float) -> int:
    """Return the sample to start thinning at, so that those stay at which the commands change."""
    head = run[:_SAMPLED]
    changes = [np.flatnonzero(abs(np.diff(pairing.held(c, head, slack))) > 0) + 1 for c in commands]
    counts = np.bincount(np.concatenate(changes) % factor, minlength=1)
    return int(counts.argmax()) if counts.max() > max(3, 0.8 * counts.sum()) else 0


def _ticks(
    time: Array, timing: Timing, dt: float, commands: Sequence[Stream], slack: float
) -> tuple[Array, Any]:
    """Return the instants of the samples, and the positions of those that follow a gap."""
    factor = round(dt / timing.period)
    as_recorded = timing.regular and factor and abs(dt / timing.period - factor) < 0.02 * factor
    after = np.flatnonzero(np.diff(time) > timing.gap) + 1
    if as_recorded and factor == 1:
        return time, after
    if as_recorded and len(after) < len(time) / (200 * factor):
        runs = [
            run[_offset(run, factor, commands, slack) :: factor] for run in np.split(time, after)
        ]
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


@dataclass
class _Piece:
    """A stretch of a log at one rate."""

    streams: list[Stream]
    timing: Timing
    dt: float


class _Aligner:
    """Aligns the segments of one log, and counts what is lost."""

    def __init__(
        self, log: Streams, dt: float | None, angles: Sequence[int], reading: Reading
    ) -> None:
        self._angles, self._reading, self._n, self._dt = angles, reading, len(log.states), dt
        self._names = [stream.name for stream in log.states + log.inputs]
        self._timings = [timing_of(stream, _EVEN) for stream in log.states]
        slowest = max(timing.period for timing in self._timings)
        self._pace = next(i for i, t in enumerate(self._timings) if t.period > 0.9 * slowest)
        pace, period = log.states[self._pace], self._timings[self._pace].period
        self._slack, self._evenness = min(1e-6, 1e-3 * period), _EVEN
        if all(self._keeps_step(pace, other, period) for other in log.states + log.inputs):
            self._evenness = _STEPWISE
            self._timings[self._pace] = timing_of(pace, _STEPWISE)
            period = self._timings[self._pace].period
        self.dt = dt or period
        if not len(log.cuts) and not (dt and abs(dt - period) < 0.05 * dt):
            check_gaps(pace, self._timings[self._pace], reading)
        self.dropped: Counter[str] = Counter()
        self.gaps = 0
        self._aged: list[tuple[Episode, Array]] = []

    @staticmethod
    def _keeps_step(pace: Stream, other: Stream, period: float) -> bool:
        if other.time is pace.time or np.array_equal(other.time, pace.time):
            return True
        if len(other.time) > 1.5 * len(pace.time):
            return False
        middle = pairing.cluster(pairing.phases([(pace.time, other)], period))
        return middle is not None and abs(middle) < 0.25

    def pieces(self, streams: list[Stream]) -> Iterator[_Piece]:
        """Split a segment where its rate changes, and give each part its period."""
        time, whole = streams[self._pace].time, self._timings[self._pace]
        for start, stop in pairwise([0, *changes_of_pace(time), len(time)] if len(time) else []):
            own = time if stop - start == len(time) else time[start:stop]
            part = [
                Stream(s.name, s.values[start:stop], own, None) if s.time is time else s
                for s in streams
            ]
            timing = own_timing(part[self._pace], whole, self._evenness)
            piece = _Piece(part, timing, self._dt or timing.period)
            if piece.dt < 0.9 * timing.period:
                self._reading.note(
                    Doubt(
                        f"dt is {piece.dt:g} s, and {self._names[self._pace]!r} comes only every "
                        f"{timing.period:g} s: the samples between are interpolated, which "
                        "flatters a model."
                    )
                )
            yield piece

    def _state(self, piece: _Piece, index: int, ticks: Array) -> Array:
        stream = piece.streams[index]
        alike = abs(self._timings[index].period / self._timings[self._pace].period - 1) < 0.1
        timing = piece.timing if alike else self._timings[index]
        return _measured(
            stream, ticks, max(timing.gap, piece.dt), index in self._angles, self._slack
        )

    def pair(self, pieces: list[_Piece]) -> None:
        """Move each command that answers a measurement onto it, and look for a second source."""
        period, states = self._timings[self._pace].period, None
        times = [piece.streams[self._pace].time for piece in pieces]
        for index, name in list(enumerate(self._names))[self._n :]:
            commands = [piece.streams[index] for piece in pieces]
            if all(command.time is time for command, time in zip(commands, times, strict=True)):
                continue
            if any(has_two_sources(command, period) for command in commands):
                self._reading.note(
                    Overridden(
                        f"{name!r} seems to have a second publisher: other values keep coming "
                        "between its commands, and the log does not show which the driver obeyed. "
                        "Record with one source, or behind the multiplexer."
                    )
                )
            states = states or [
                np.column_stack([self._state(piece, i, time) for i in range(self._n)])
                for piece, time in zip(pieces, times, strict=True)
            ]
            exchanges = list(map(pairing.Exchange, times, states, commands))
            paired = pairing.paired(exchanges, period, self._slack)
            if any((a.time != b.time).any() for a, b in zip(paired, commands, strict=True)):
                self._reading.note(
                    f"{name!r} replies to the measurements, or comes together with them, and is "
                    "paired with the one that it answers."
                )
                for piece, command in zip(pieces, paired, strict=True):
                    piece.streams[index] = command

    def _ages(self, command: Stream, ticks: Array, dt: float) -> tuple[Array, bool]:
        """Return a command's age at each tick, in periods, and whether it changes only at ticks."""
        if command.time is ticks or len(command.time) < 2:
            return np.broadcast_to(0.0, len(ticks)), True
        steps = np.diff(np.append(command.time, max(ticks[-1], command.time[-1])))
        changes = command.time[1:][np.diff(command.values) != 0]
        if len(changes) > 1.5 * len(ticks):
            self._reading.note(
                f"{command.name!r} changes several times in a period, and only its value at "
                "each sample is used; a shorter dt loses less."
            )
        if steps.max() > 20 * max(dt, float(np.median(steps))):
            self._reading.note(
                f"{command.name!r} is silent for {steps.max():.2g} s, and is taken as held."
            )
        sent = pairing.held(command._replace(values=command.time), ticks, self._slack)
        return np.round((ticks - sent) / dt), bool(
            np.isin(changes[:1000], ticks).mean() > 0.9
        ) if len(changes) else True

    def episodes(self, piece: _Piece) -> Iterator[Episode]:
        """Yield the episodes of one piece, whose streams are used up."""
        streams, n = piece.streams, self._n
        time = streams[self._pace].time
        ticks, after = _ticks(time, piece.timing, piece.dt, streams[n:], self._slack)
        if not len(ticks):
            return
        self.gaps += len(after)
        table = np.empty((len(streams), len(ticks)))
        good = np.ones(len(ticks), dtype=bool)
        ages, stepwise = zip(*(self._ages(s, ticks, piece.dt) for s in streams[n:]), strict=True)
        for index, name in enumerate(self._names):
            stream = streams[index]
            table[index] = (
                self._state(piece, index, ticks)
                if index < n
                else pairing.held(stream, ticks, self._slack)
            )
            streams[index] = stream._replace(values=table[index])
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
                episode = Episode(
                    x,
                    u if (np.abs(u[-1]) < 1e99).all() else u[:-1],
                    dt=piece.dt,
                    state_names=self._names[:n],
                    input_names=self._names[n:],
                )
                episode.origin = Origin(stepwise=all(stepwise))
                if any((own[start:stop] >= 2).any() for own in ages):
                    rows = slice(start, stop - 1)
                    self._aged.append((episode, np.column_stack([own[rows] for own in ages])))
                yield episode

    def check_timeout(self) -> None:
        """Note a plant that stops answering to a command once that is old."""
        if age := timeout_of(self._aged):
            self._reading.note(
                Overridden(
                    f"The driver seems to have a timeout: about {age * self.dt:.2g} s "
                    "after a command, the plant acts as if it had expired to zero, while the log "
                    "holds it. Repeat each command faster than that, and record again."
                )
            )


def align(log: Streams, dt: float | None, angles: Sequence[int], reading: Reading) -> list[Episode]:
    """Return a log's episodes, and note what was dropped. The log's lists are emptied."""
    for stream in log.states + log.inputs:
        if not np.isfinite(stream.values).any():
            raise DataError(f"{stream.name!r} is NaN or empty throughout")
    aligner = _Aligner(log, dt, angles, reading)
    samples, stream = len(log.states[0].time), log.states[0]
    repeated = clashes(stream)
    parts = list(segments(log.states, log.inputs, log.cuts, reading))
    del log.states[:], log.inputs[:], stream  # so that each column is freed once it is copied
    timed = sum(len(streams[0].time) for streams in parts)
    pieces = [piece for streams in parts for piece in aligner.pieces(streams)]
    del parts
    with np.errstate(invalid="ignore", over="ignore"):
        aligner.pair(pieces)
        episodes = [episode for piece in pieces for episode in aligner.episodes(piece)]
        aligner.check_timeout()
    aligner.dropped["with a missing or repeated time"] += samples - timed
    if repeated > max(8, 0.02 * samples):
        reading.note(
            Doubt(
                "Many samples differ from the one before, and repeat its time, so the clock may be "
                "too coarse. If they are evenly spaced, set time to none and give dt."
            )
        )
    if len(periods := sorted({episode.dt or 0 for episode in episodes})) > 1:
        reading.note(
            f"The episodes have periods from {periods[0]:g} to {periods[-1]:g} s; "
            "dt resamples them."
        )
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
