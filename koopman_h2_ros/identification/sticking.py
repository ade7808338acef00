"""Removal of the samples in which a plant sticks.

No smooth model stands still under an input that moves. Fitted to such samples, it learns an input
that is too weak, and no friction.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..data.episodes import Data, Episode, Span, count_pairs
from ..numerics import Array

_WINDOW = 8
_STILL, _CLEAR = 6.0, 30.0
"""In standard deviations of the noise: the most that a still state moves in a window, and the least
that a plant must move in its livelier windows for that to mean anything."""
_PUSHED = 0.5
"""The share of its usual swing in a window by which an input must move while the plant stands."""
_SHARES = 0.1, 0.8
"""The least and the most of the data that is left out."""


def _swings(signal: Array) -> Array:
    return np.asarray(np.ptp(sliding_window_view(signal, _WINDOW, axis=0), axis=2))


def _sliding(episode: Episode, still: Array, usual: Array) -> Array:
    """Tell for each step of an episode whether it is kept."""
    kept = np.ones(episode.pairs, dtype=bool)
    for first, last in np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2):
        steps = slice(first, last + _WINDOW - 2)
        kept[steps] &= not (np.ptp(episode.u[steps], axis=0) > _PUSHED * usual).any()
    return kept


def without_sticking(data: Data) -> Data:
    """Return the data less the stretches in which every state stands still while an input moves."""
    episodes = [e for e in data.episodes if e.pairs > _WINDOW]
    if not 0 < sum(e.x.size for e in episodes) < 1_000_000:
        return data
    roughness = np.abs(np.vstack([np.diff(e.x, 2, axis=0) for e in episodes]))
    noise = np.percentile(roughness, 25, axis=0) / 0.78 + 1e-9 * np.ptp(data.extent("x"), axis=0)
    moved = [(_swings(e.x[: e.pairs]) / noise).max(axis=1) for e in episodes]
    if not (lively := np.concatenate(moved) > _CLEAR).mean() > _SHARES[0]:
        return data
    usual = np.vstack([_swings(e.u[: e.pairs]) for e in episodes])[lively].mean(axis=0)
    kept = {id(e): _sliding(e, m < _STILL, usual) for e, m in zip(episodes, moved, strict=True)}
    # A plant sticks anywhere. One that stands still only in one place has a flat gain there.
    x, stuck = np.vstack([e.x[: e.pairs] for e in episodes]), ~np.concatenate(list(kept.values()))
    if (
        len(x) != len(stuck)
        or not stuck.any()
        or (x[stuck].std(axis=0) < 0.7 * x.std(axis=0)).all()
    ):
        return data

    def pieces(episode: Episode, start: int, stop: int) -> list[Span]:
        flags = kept[id(episode)][start:stop] if id(episode) in kept else np.ones(stop - start)
        edges = start + np.flatnonzero(np.diff(flags > 0, prepend=False, append=False))
        return [Span(episode, first, last) for first, last in edges.reshape(-1, 2).tolist()]

    parts = [[piece for span in part for piece in pieces(*span)] for part in data.parts]
    left = [count_pairs(new) / count_pairs(old) for new, old in zip(parts, data.parts, strict=True)]
    worthwhile = np.mean(left) < 1 - _SHARES[0] and min(left) > 1 - _SHARES[1]
    return replace(data, parts=parts) if worthwhile else data
