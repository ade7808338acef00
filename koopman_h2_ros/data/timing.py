"""The period of a stream, from times that jitter, pause or come in bursts."""

from typing import NamedTuple

import numpy as np

from ..errors import DataError
from ..numerics import Array
from .streams import Doubt, Reading, Stream


class Timing(NamedTuple):
    """How a stream is sampled."""

    period: float
    regular: bool
    gap: float
    """A longer interval is a gap."""
    jitter: float = 0.0
    """The standard deviation of one interval."""


_BLOCK, _MOST_PACES = 9, 16


def _shortest(period: float, doubt: float) -> float:
    """Return the shortest decimal that the jitter allows: 0.01 must not become 0.0100000003."""
    short = (float(f"{period:.{digits}e}") for digits in range(12))
    return next(
        p for p in short if abs(p - period) <= np.clip(doubt, 1e-9 * period, 0.005 * period)
    )


def clashes(stream: Stream) -> int:
    """Count the samples that repeat the time of the one before, and are no copy of it."""
    same = np.flatnonzero(stream.time[1:] == stream.time[:-1])
    return int(np.count_nonzero(stream.values[same] != stream.values[same + 1]))


def _gap(steps: Array) -> float:
    """Return the shortest gap of a regular stream, whose `steps` are in typical ones.

    A lost sample leaves a step of two, as exactly as the others are one. A long step of any other
    length is a slow pass of the logging loop.
    """
    jitter = np.percentile(abs(steps[steps < 1.3] - 1), 99)
    long = steps[(steps >= 1.6) & (steps < 2.8)]
    slow = long[abs(long - 2) > 0.05 + 1.5 * jitter]
    return (
        1.6
        if len(slow) <= 2 + len(long) / 4
        else min(2.8, float(np.percentile(slow, 98) + jitter) + 0.08)
    )


def timing_of(stream: Stream, slack: float) -> Timing:
    """Measure a stream; it is regular if nine intervals in ten are within `slack` of typical."""
    steps = np.diff(stream.time)
    if len(steps) > 200_000:  # in whole stretches, since steps may alternate
        steps = (
            steps[: len(steps) // 1000 * 1000].reshape(-1, 1000)[:: len(steps) // 200_000].ravel()
        )
    rising = steps[steps > 0]
    if len(stream.time) < 2:
        raise DataError(f"too little data: {stream.name!r} has {len(stream.time)} sample(s)")
    if (steps < 0).sum() > max(1, 0.6 * len(steps)):
        raise DataError("the time runs backwards; sort the rows, the oldest first")
    if not len(rising) or (len(rising) <= (steps == 0).sum() / 2 and clashes(stream)):
        raise DataError(
            f"most samples of {stream.name!r} repeat the time of the one before, so the time is "
            "too coarse; record it with more digits, or set time to none and give dt"
        )
    typical = float(np.median(rising))
    single = rising[rising < 1.6 * typical]
    regular = len(single) > 0.7 * len(rising) and np.mean(abs(single / typical - 1) < slack) >= 0.9
    gap = (
        _gap(rising / typical) * typical
        if regular
        else max(3 * typical, 2 * float(np.percentile(rising, 90)))
    )
    kept = rising[rising < gap]
    period = _shortest(float(kept.mean()), 3 * float(kept.std()) / len(kept) ** 0.5)
    jitter = float(np.percentile(abs(np.diff(kept)), 90)) / 2.3 if len(kept) > 1 else 0.0
    return Timing(period, bool(regular), gap, jitter)


def own_timing(stream: Stream, whole: Timing, slack: float) -> Timing:
    """Return the timing of one segment of a log: the whole's, unless its own clearly differs."""
    if (count := len(stream.time) - 1) < 2:
        return whole
    if whole.regular and abs(np.ptp(stream.time) / count / whole.period - 1) < 0.005:
        return whole
    own = timing_of(stream, slack)
    clear = abs(own.period - whole.period) > max(
        0.005 * whole.period, 5 * whole.jitter / count**0.5
    )
    return own if own.regular and (clear or (count > 20 and not whole.regular)) else whole


def _splits(levels: Array, room: int) -> list[int]:
    """Cut a sequence, again and again, where its mean changes most."""
    if len(levels) < 8 or room < 1:
        return []
    cut = 1 + int(np.abs(np.cumsum(levels - levels.mean()))[:-1].argmax())
    if min(cut, len(levels) - cut) < 4 or abs(levels[:cut].mean() - levels[cut:].mean()) < 0.015:
        return []
    later = [cut + k for k in _splits(levels[cut:], room // 2)]
    return [*_splits(levels[:cut], room // 2), cut, *later]


def changes_of_pace(time: Array) -> list[int]:
    """Return the samples at which a stream goes from one steady period to another."""
    marks = np.diff(time[:: 4 * _BLOCK])
    if len(marks) < 2 or np.ptp(marks) < 0.015 * marks[0]:
        return []
    steps = np.log(np.diff(time))
    levels = np.median(steps[: len(steps) // _BLOCK * _BLOCK].reshape(-1, _BLOCK), axis=1)
    cuts = _splits(levels, _MOST_PACES)
    pieces = np.split(levels, cuts)
    paces, found = [float(np.median(piece)) for piece in pieces], []
    scatter = [
        np.percentile(abs(piece - pace), 90) for piece, pace in zip(pieces, paces, strict=True)
    ]
    for i, cut in enumerate(cuts):
        if abs(paces[i + 1] - paces[i]) > max(0.015, 4 * max(scatter[i : i + 2])):
            near = steps[(cut - 1) * _BLOCK : (cut + 1) * _BLOCK]
            nearer = np.cumsum(abs(near - paces[i]) - abs(near - paces[i + 1]))
            found.append((cut - 1) * _BLOCK + int(nearer.argmin()) + 2)
    return found


def check_gaps(stream: Stream, timing: Timing, reading: Reading) -> None:
    """Question a period that comes of how the samples were stamped, not of how they were taken."""
    steps = np.diff(stream.time[:200_000])
    steps = steps[steps >= 0]
    runs = np.diff(np.flatnonzero(steps > timing.gap))
    if len(runs) < 10 or np.median(runs) > 64:
        return
    mean = steps.mean()
    remedy = f"If the samples are really {mean:.3g} s apart, set time to none and give that as dt"
    if mean > 5 * timing.period:
        raise DataError(
            f"the times of {stream.name!r} are ambiguous: they come in bursts, {timing.period:.3g} "
            f"s apart. {remedy}; if each burst is an episode, give the shorter period as dt"
        )
    if np.percentile(runs, 90) - np.percentile(runs, 10) <= 2:
        reading.note(Doubt(f"The gaps are so regular that the clock may be coarse. {remedy}."))
