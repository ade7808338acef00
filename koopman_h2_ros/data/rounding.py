"""Even times that were printed, or ticked, more coarsely than their period."""

from itertools import pairwise

import numpy as np

from ..numerics import Array
from .streams import Reading

_FEWEST = 8
"""Steps that must be off before their pattern can tell rounding from lost rows."""


def _quantum(steps: Array) -> float:
    """Return the largest power of ten, or tick of a clock, of which the steps are multiples."""
    low, high = np.percentile(steps, [1, 99])
    for quantum in (high - low, *10.0 ** np.arange(3, -10, -1)):
        if (
            0 < quantum < 1.1 * high
            and np.mean(abs((steps / quantum + 0.5) % 1 - 0.5) < 0.1) > 0.98
        ):
            return float(quantum)
    return 0.0


def _line_through(time: Array, length: int, period: float) -> Array:
    """Return times that are even within blocks of about `length` rows, and follow a slow drift."""
    rows, count = np.arange(len(time)), max(1, len(time) // length)
    edges = np.linspace(0, len(time), count + 1).astype(int)
    middles = (edges[:-1] + edges[1:] - 1) / 2
    offsets = np.add.reduceat(time - period * rows, edges[:-1]) / np.diff(edges)
    return np.asarray(period * rows + np.interp(rows, middles, offsets))


def _evened(time: Array) -> tuple[Array, float] | None:
    """Return the even times that round to those of one unbroken run, and the quantum."""
    steps = np.diff(time)
    period = (time[-1] - time[0]) / len(steps)
    typical = np.median(steps[:: len(steps) // 100_000 * 2 + 1])
    off = int(np.count_nonzero(abs(steps - typical) > 0.2 * period))
    if off < _FEWEST or not 0 < (quantum := _quantum(steps[-2000:])) < 3 * period:
        return None
    even = _line_through(time, max(50, 10 * len(steps) // off), period)
    return (even, quantum) if np.ptp(time - even) < quantum + 0.6 * min(period, quantum) else None


def unrounded(time: Array, reading: Reading) -> Array:
    """Return a table's times, made even wherever they are no more than rounded ones."""
    steps = np.diff(time)
    ends = np.concatenate([steps[:2000], steps[-2000:]])
    ends = ends[ends >= 0]
    if len(ends) <= _FEWEST or np.ptp(ends) <= 0.2 * ends.mean():
        return time
    longest = 1.3 * np.percentile(ends, 97)
    found = time.copy()
    # A rare step of twice the usual one may be a lost row, or else the rounding itself.
    for most in dict.fromkeys([longest, max(longest, 2.3 * np.median(ends))]):
        breaks = np.flatnonzero(~((steps >= 0) & (steps <= most))) + 1
        for start, stop in pairwise([0, *breaks.tolist(), len(time)]):
            if stop - start > 2 * _FEWEST and (even := _evened(found[start:stop])):
                found[start:stop] = even[0]
                reading.note(
                    f"The time is rounded to {even[1]:.3g} s. The rows fit an even period, and "
                    "were given it."
                )
    return found
