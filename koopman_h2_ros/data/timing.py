"""The period of a stream, from times that jitter, pause or come in bursts."""

from typing import NamedTuple

import numpy as np

from ..errors import DataError
from .streams import Doubt, Reading, Stream


class Timing(NamedTuple):
    """How a stream is sampled."""

    period: float
    regular: bool
    gap: float
    """A longer interval is a gap."""


def timing_of(stream: Stream, slack: float) -> Timing:
    """Measure a stream; it is regular if nine intervals in ten are within `slack` of typical."""
    steps = np.diff(stream.time)
    steps = steps[:: len(steps) // 200_000 + 1]
    rising = steps[steps > 0]
    if len(stream.time) < 2:
        raise DataError(f"too little data: {stream.name!r} has {len(stream.time)} sample(s)")
    if (steps < 0).sum() > max(1, 0.6 * len(steps)):
        raise DataError("the time runs backwards; sort the rows, the oldest first")
    if len(rising) <= (steps == 0).sum() / 2:
        raise DataError(
            f"most samples of {stream.name!r} repeat the time of the one before, so the time is "
            "too coarse; record it with more digits, or set time to none and give dt"
        )
    typical = float(np.median(rising))
    single = rising[rising < 1.6 * typical]
    regular = len(single) > 0.7 * len(rising) and np.mean(abs(single / typical - 1) < slack) >= 0.9
    gap = 1.6 * typical if regular else max(3 * typical, 2 * float(np.percentile(rising, 90)))
    kept = rising[rising < gap]
    period = float(kept.mean())
    # The shortest decimal that the jitter allows, so that 0.01 does not become 0.0100000003.
    doubt = max(3 * float(kept.std()) / len(kept) ** 0.5, 1e-9 * period)
    short = (float(f"{period:.{digits}e}") for digits in range(12))
    return Timing(
        next(p for p in short if abs(p - period) <= min(doubt, 0.005 * period)), bool(regular), gap
    )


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
