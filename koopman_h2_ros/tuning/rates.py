"""How fast a tuned controller's moves may change a command, so that no servo saturates."""

import numpy as np

from ..data.episodes import Data
from ..numerics import Array, nonzero
from ..options import DesignOptions, locate, ranges
from .signals import sweep_steps

_FOLLOWS = 0.9
"""A servo's correlation. A force may reach it too, which only makes its moves gentler."""


def _is_followed(data: Data, states: list[int]) -> Array:
    """Tell for each input whether a state, or its speed, follows it closely, as a servo's does."""
    u = np.vstack([e.u[: e.pairs] for e in data.episodes])
    parts = [e.x[:, states] for e in data.episodes]
    y = np.vstack([np.hstack([x[1:], np.diff(x, axis=0)]) for x in parts])
    u, y = ((a - a.mean(axis=0)) / nonzero(a.std(axis=0)) for a in (u, y))
    lags = range(min(len(u), round(sweep_steps(data.dt) / 2) + 1))
    correlations = np.array([u[: len(u) - lag].T @ y[lag:] / len(u) for lag in lags])
    return np.asarray(np.abs(correlations).max(axis=(0, 2)) > _FOLLOWS)


def servo_rates(data: Data, options: DesignOptions) -> Array | None:
    """Return the tuning's own limit for each input that commands a servo; None if none does."""
    first, kind = data.episodes[0], options.command_interface
    if options.rate_limits is not None or sweep_steps(data.dt) <= 1:
        return None
    names = first.state_names
    states = list(locate("integral", options.integral, names) or range(len(names)))
    is_servo = np.asarray(kind != "effort") if kind else _is_followed(data, states)
    widths = np.ptp(ranges("input_limits", options.input_limits, first.u.shape[1]), axis=0)
    rates = np.where(is_servo, widths / sweep_steps(data.dt) / data.dt, np.inf)
    return rates if is_servo.any() else None
