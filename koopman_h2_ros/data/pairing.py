"""Which measurement a command belongs to, where the two are logged apart.

A command is held from its own time on. But commands that keep step with the measurements form one
cluster in the period, and all of them must be paired alike: with the measurement before them, which
they answer, or with the next.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..numerics import TURN, Array
from .regression import MOST_ROWS, Regression, lagged
from .streams import Stream

_NEAR, _LOCKED = 0.25, 0.75
"""A cluster reaches this share of a period to each side, and holds this share of the commands."""
_EVIDENCE = 30.0
_PAUSE, _MOST_RUNS = 10, 50
"""A silence of this many usual intervals is a pause; with more runs than this, it is the rule."""


class Exchange(NamedTuple):
    """One segment's measurements, as rows, and one input's commands."""

    time: Array
    x: Array
    command: Stream


def _lags(time: Array, command: Stream) -> tuple[Array, Array]:
    """Return the measurement before each command, and the seconds since it."""
    before = time[np.maximum(np.searchsorted(time, command.time, "right") - 1, 0)]
    return before, command.time - before


def moved(time: Array, command: Stream, lead: float) -> Stream:
    """Give each command up to `lead` after a measurement that measurement's time."""
    if not lead or not len(time):
        return command
    before, lags = _lags(time, command)
    return command._replace(time=np.where((lags >= 0) & (lags <= lead), before, command.time))


def held(command: Stream, ticks: Array, slack: float) -> Array:
    """Return the last command at each tick; NaN before the first."""
    if command.time is ticks:
        return command.values
    return np.append(np.nan, command.values)[np.searchsorted(command.time, ticks + slack, "right")]


def phases(exchanges: Sequence[tuple[Array, Stream]], period: float) -> Array:
    """Return the share of a period by which each command follows a measurement."""
    lags = np.concatenate([[], *(_lags(*each)[1] for each in exchanges if len(each[0]))]) / period
    return np.asarray(lags[(lags >= 0) & (lags < 1.5)])


def cluster(shares: Array) -> float | None:
    """Return the middle of the commands' cluster, from -0.25 to 0.75; None if there is none."""
    if len(shares) < 3:
        return None
    middle = (float(np.angle(np.exp(1j * TURN * shares).sum())) / TURN + _NEAR) % 1 - _NEAR
    return middle if _locked(shares, middle) >= (_LOCKED if len(shares) > 30 else 1) else None


def _locked(shares: Array, middle: float) -> float:
    """Return the share of the commands that belong to a cluster."""
    return float(np.mean(abs((shares - middle + 0.5) % 1 - 0.5) < _NEAR))


def _effects(exchanges: Sequence[Exchange], lead: float, slack: float) -> tuple[float, float]:
    """Return the evidence that the next state answers to a command, and to the one before it."""
    parts, room = [], MOST_ROWS
    for time, x, command in exchanges:
        old, new = (held(c, time, slack)[:, None] for c in (command, moved(time, command, lead)))
        # The steps at which the pairing matters, with their neighbours.
        rows = np.flatnonzero(np.convolve(np.abs(new - old)[:, 0] > 0, [1, 1, 1], "same"))
        if len(rows := rows[(rows > 1) & (rows < len(time) - 1)][:room]):
            known = np.hstack([lagged(x, rows, (0, 1, 2)), lagged(old, rows, (1, 2))])
            parts.append((x[rows + 1], known, new[rows], old[rows]))
            room -= len(rows)
    if not parts:
        return 0.0, 0.0
    wanted, known, new, old = map(np.vstack, zip(*parts, strict=True))
    sound = np.isfinite(new + old)[:, 0]
    fit = Regression(wanted[sound], known[sound])
    if not fit.enough:  # too few changes to tell: their times decide
        return np.inf, np.inf
    both = fit.log_errors(np.hstack([new, old])[sound])
    of_new, of_old = (fit.log_errors(other[sound]) - both for other in (old, new))
    return fit.count * float(of_new.max()), fit.count * float(of_old.max())


def _reply(exchanges: Sequence[Exchange], period: float, slack: float) -> tuple[float, float]:
    """Return how long after a measurement a command belongs to it; and `_locked`."""
    shares = phases([(each.time, each.command) for each in exchanges], period)
    if (middle := cluster(shares)) is None:
        return 0.0, 0.0
    lead, locked = min(0.9, max(0.0, middle) + _NEAR) * period, _locked(shares, middle)
    after = np.mean((shares * period > slack) & (shares * period <= lead))
    if not after:
        return 0.0, locked
    before = np.mean((shares * period <= slack) | (shares > 1 - _NEAR / 2))
    if middle < _NEAR / 2 and before > 0.01:  # published together, and received in either order
        return lead, locked
    of_new, of_old = _effects(exchanges, lead, slack)
    return lead if of_new > _EVIDENCE and (middle < 0.5 or of_new > of_old) else 0.0, locked


def _restarted(exchange: Exchange, period: float, slack: float) -> Stream:
    """Pair each run of commands by itself: after a pause, a timer has another phase."""
    time, x, command = exchange
    steps = np.diff(command.time)
    usual = float(np.median(steps)) if len(steps) else period
    starts = np.flatnonzero(steps > _PAUSE * max(period, usual)) + 1
    if not 0 < len(starts) < _MOST_RUNS:
        return command
    times = []
    for rows in np.split(np.arange(len(command.time)), starts):
        own = command._replace(values=command.values[rows], time=command.time[rows])
        near = slice(*np.searchsorted(time, own.time[[0, -1]] + [-3 * period, 3 * period]))
        lead, _ = _reply([Exchange(time[near], x[near], own)], period, slack)
        times.append(moved(time, own, lead).time)
    return command._replace(time=np.concatenate(times))


def paired(exchanges: Sequence[Exchange], period: float, slack: float) -> list[Stream]:
    """Return the commands, with each reply at the time of the measurement that it answers."""
    lead, locked = _reply(exchanges, period, slack)
    if lead and locked > 0.97:
        return [moved(time, command, lead) for time, _, command in exchanges]
    found = [_restarted(exchange, period, slack) for exchange in exchanges]
    return [
        moved(time, command, lead) if own is command else own
        for own, (time, _, command) in zip(found, exchanges, strict=True)
    ]
