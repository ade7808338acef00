"""Signs that a logged command is not what the plant got: a second publisher, or a timeout."""

from collections.abc import Sequence

import numpy as np

from ..numerics import Array
from .episodes import Episode
from .regression import MOST_ROWS, Regression, lagged
from .streams import Stream

_FEWEST = 8
_LAGS = 6


def _commonest_share(values: Array) -> float:
    return float(np.unique(values, return_counts=True)[1].max() / len(values))


def has_two_sources(command: Stream, period: float) -> bool:
    """Tell whether messages with values and a rhythm of their own come between the others.

    `period` is the measurements'.
    """
    time, u = command.time[:200_000], command.values[:200_000]
    if len(time) < 3 * _FEWEST or not (spread := np.nanstd(u)) > 0:
        return False
    steps, across = np.diff(time), time[2:] - time[:-2]
    apart = np.minimum(abs(u[1:-1] - u[:-2]), abs(u[1:-1] - u[2:]))
    foreign = (apart > 0.05 * spread) & ((u[1:-1] - u[:-2]) * (u[1:-1] - u[2:]) > 0)
    # At one rate, the two take turns. A command that only chatters is even, and no faster.
    turns = foreign & (abs(u[2:] - u[:-2]) < 0.3 * apart)
    limping = np.median(abs(np.diff(steps))) > 4 * np.median(
        abs(np.diff(across))
    ) + 0.05 * np.median(steps)
    if turns.mean() > 0.4 and (limping or np.median(across) < 1.3 * period):
        return True
    # Else the slower one falls inside periods of the faster, whose period is the longest step.
    main = float(np.percentile(steps[steps < 1.5 * np.percentile(across, 75)], 90))
    for usual in {main, float(np.median(steps))}:
        squeezed = across < 1.2 * usual
        extra = np.flatnonzero(foreign & squeezed) + 1
        if len(extra) < _FEWEST or np.mean(abs(across[squeezed] / usual - 1) < 0.2) < 0.7:
            continue
        intervals = np.diff(time[extra])
        intervals = intervals[intervals > 0.9 * usual]
        if len(intervals) < _FEWEST:
            continue
        # Its own period shows in more intervals than chance, in multiples of the other's, gives.
        rhythm = np.median(intervals)
        steady = np.mean(abs(intervals - rhythm) < max(0.3 * usual, 0.03 * float(rhythm))) > 0.6
        idle = (
            _commonest_share(u[extra]) > 0.7
            and np.mean(u[1:-1][~squeezed] == np.median(u[extra])) < 0.2
        )
        if (steady or idle) and len(extra) > 0.25 * squeezed.sum():
            return True
    return False


def timeout_of(episodes: Sequence[tuple[Episode, Array]]) -> int | None:
    """Return the age, in samples, at which commands seem to turn to zero, if they do.

    Each episode comes with the age of each input's command at each step.
    """
    usable = [(e, ages) for e, ages in episodes if e.pairs > 2 * _LAGS]
    stale = [ages[(ages >= 2) & (e.u[: len(ages)] != 0)] for e, ages in usable]
    if len(old := np.concatenate([[], *stale])) < _FEWEST:
        return None
    parts, room = [], MOST_ROWS // usable[0][0].x.shape[1]
    for episode, ages in usable:
        near = np.convolve((ages >= 2).any(axis=1), np.ones(4 * _LAGS))[2 * _LAGS :]
        rows = np.flatnonzero(near[: episode.pairs])
        if len(rows := rows[rows >= _LAGS][:room]):
            signals = (episode.x, episode.u, ages)
            parts.append([episode.x[rows + 1], *(lagged(s, rows, range(_LAGS)) for s in signals)])
            room -= len(rows)
    if not parts:
        return None
    wanted, x, u, ages = map(np.vstack, zip(*parts, strict=True))
    if not (fit := Regression(wanted, x)).enough or fit.count < 3 * (x.shape[1] + u.shape[1]):
        return None
    as_held = fit.log_errors(u)
    # The candidates are the ages at which the errors follow the command most, and a coarse grid.
    errors, p = fit.errors(u), usable[0][0].u.shape[1]
    now, bins = u[fit.sound, :p], ages[fit.sound, :p].clip(0, MOST_ROWS).astype(int).ravel()
    sizes = np.bincount(bins, now.ravel() ** 2) + 1e-300
    follows = [
        np.bincount(bins, (now * e[:, None]).ravel()) ** 2 / sizes / (e @ e) for e in errors.T
    ]
    peaks = np.argsort(-np.nan_to_num(np.max(follows, axis=0)))[:3]
    tried = np.union1d(np.add.outer(peaks, [-2, -1, 0, 1]), np.geomspace(2, old.max(), 10).round())
    gains = {
        age: float((as_held - fit.log_errors(u * (ages < age))).max())
        for age in tried[(tried >= 1) & (tried <= old.max())]
    }
    best = max(gains, key=gains.__getitem__)
    return int(best) if gains[best] > max(0.02, 60 / fit.count) else None
