"""Removal of the samples in which a plant sticks.

No smooth model stands still under an input that moves. Fitted to such samples, it learns an input
that is too weak, and no friction.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...data.episodes import Data, Episode, Span, count_pairs
from ...numerics import Array

_WINDOW = 8
_STILL, _CLEAR = 6.0, 30.0
"""In standard deviations of the noise: the most that a still state moves in a window, and the least
that a plant must move in its livelier windows for that to mean anything."""
_PUSHED = 0.1
"""The share of its usual swing in a window by which an input must move while the plant stands."""
_SHARES = 0.05, 0.8
"""The least of the data that must show sticking, and the most that is left out."""


def _swings(signal: Array) -> Array:
    return np.asarray(np.ptp(sliding_window_view(signal, _WINDOW, axis=0), axis=2))


def _defied(episode: Episode, still: Array, usual: Array) -> int:
    """Count the windows in which an input moves, and the plant stands still then and long after.

    A change at the end of a rest is only the next step, on its way through a dead time.
    """
    pushed: Any = (_swings(episode.u[: episode.pairs]) > _PUSHED * usual).any(axis=1)
    stretches = np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2)
    counts = [pushed[first:last][:-_WINDOW].sum() for first, last in stretches]
    return int(sum(count for count in counts if count > _WINDOW))


def without_sticking(data: Data) -> Data:
    """Return the data less the stretches in which every state stands still, if it sticks."""
    episodes = [e for e in data.episodes if e.pairs > _WINDOW]
    if not 0 < sum(e.x.size for e in episodes) < 1_000_000:
        return data
    roughness = np.abs(np.vstack([np.diff(e.x, 2, axis=0) for e in episodes]))
    noise = np.percentile(roughness, 25, axis=0) / 0.78 + 1e-9 * np.ptp(data.extent("x"), axis=0)
    moved = [(_swings(e.x[: e.pairs]) / noise).max(axis=1) for e in episodes]
    if not (lively := np.concatenate(moved) > _CLEAR).mean() > _SHARES[0]:
        return data
    usual = np.vstack([_swings(e.u[: e.pairs]) for e in episodes])[lively].mean(axis=0)
    still = {id(e): m < _STILL for e, m in zip(episodes, moved, strict=True)}
    if sum(_defied(e, still[id(e)], usual) for e in episodes) < _SHARES[0] * len(lively):
        return data
    kept = {
        key: ~np.convolve(flags, np.arange(_WINDOW) < _WINDOW - 1) for key, flags in still.items()
    }

    def pieces(episode: Episode, start: int, stop: int) -> list[Span]:
        flags = kept[id(episode)][start:stop] if id(episode) in kept else np.ones(stop - start)
        edges = start + np.flatnonzero(np.diff(flags > 0, prepend=False, append=False))
        return [Span(episode, first, last) for first, last in edges.reshape(-1, 2).tolist()]

    parts = [[piece for span in part for piece in pieces(*span)] for part in data.parts]
    left = [count_pairs(new) / count_pairs(old) for new, old in zip(parts, data.parts, strict=True)]
    worthwhile = min(left) > 1 - _SHARES[1]
    return replace(data, parts=parts) if worthwhile else data
