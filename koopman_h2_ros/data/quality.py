"""What a person should look at before trusting a signal: spikes, clipping and wrapping."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..numerics import TURN, Array
from .episodes import Episode
from .streams import Doubt

_EDGE, _AT_SPEED = 3, 0.2
"""A signal is at speed if it goes this share of its usual way in so many samples."""


def _spikes(x: Array) -> list[int]:
    """Return the samples that leap away from both neighbours, far beyond the usual step."""
    steps = np.diff(x)
    moving = np.abs(steps[:: len(steps) // 100_000 + 1])
    if len(steps) < 20 or not moving.any():
        return []
    limit = max(8 * np.percentile(moving, 95), 4 * np.percentile(moving[moving > 0], 10))
    out = np.flatnonzero(np.abs(steps[:-1]) > limit)
    return (out[np.abs(steps[out] + steps[out + 1]) < 0.5 * np.abs(steps[out])] + 1).tolist()


def _cut_off(x: Array, level: float) -> int:
    """Count the samples at a level that the signal meets at speed. A joint slows down to a rest."""
    ways = np.abs(x[_EDGE:] - x[:-_EDGE])
    if not ways.any():
        return 0
    first, after = np.flatnonzero(np.diff(x == level, prepend=False, append=False)).reshape(-1, 2).T
    beside = np.pad(np.abs(x - level), _EDGE, constant_values=np.inf)
    steps = np.arange(_EDGE)[:, None]
    edges = np.minimum(beside[first + steps].max(axis=0), beside[after + _EDGE + steps].max(axis=0))
    return int((after - first)[edges > _AT_SPEED * np.median(ways[ways > 0])].sum())


def _clipping(parts: Sequence[Array]) -> Iterator[str]:
    """Describe each end of the range at which far more samples lie than just inside it."""
    parts = [part[:: len(part) // 200_000 + 1] for part in parts]
    levels, counts = np.unique(np.concatenate(parts), return_counts=True)
    for end, inside in ((0, counts[1:6]), (-1, counts[-6:-1])) if len(levels) > 20 else ():
        least = max(5, 4 * inside.max(), 0.002 * counts.sum())
        if levels[end] and counts[end] >= least:
            count = sum(_cut_off(part, levels[end]) for part in parts)
            if count >= least:
                yield f"{levels[end]:.6g} ({count / counts.sum():.1%} of the samples)"


def remarks(episodes: Sequence[Episode], angles: Sequence[int]) -> Iterator[str]:
    """Yield a sentence for each doubtful signal."""
    first = episodes[0]
    for kind, names in (("x", first.state_names), ("u", first.input_names)):
        for index, name in enumerate(names):
            parts = [getattr(episode, kind)[:, index] for episode in episodes]
            if ends := " and ".join(_clipping(parts)):
                yield f"{name!r} looks clipped at {ends}."
            if kind == "u" or index in angles:
                continue
            spikes = [(e, k) for e, part in enumerate(parts, 1) for k in _spikes(part)]
            if spikes:
                yield (
                    f"{name!r} has {len(spikes)} spike(s), the first at sample {spikes[0][1]} "
                    f"of episode {spikes[0][0]}."
                )
            steps = np.abs(np.concatenate([np.diff(part[:200_000]) for part in parts]))
            leaps = steps[steps > 1]
            if 0 < len(leaps) < len(steps) / 10 and (abs(leaps - TURN) < 1).all():
                yield Doubt(f"{name!r} jumps by a whole turn; if it wraps, list it in `angles`.")
