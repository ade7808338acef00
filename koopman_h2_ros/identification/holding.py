"""The constant input that holds the operating point, as a throttle holds a hover."""

from collections.abc import Sequence

import numpy as np

from ..data.episodes import Data, Span
from ..numerics import Array, nonzero
from .model import Model
from .observables import Dictionary
from .windows import sample, thin


def holding_input(spans: Sequence[Span], data: Data, d: Dictionary) -> Array:
    """Return the input under which the operating point drifts least, on a model of `spans`."""
    model = Model.fitted(thin(spans, 200_000), d, data.dt, constant=True)
    effect = d.held_input_effect(model.rows)
    weights = 1 / nonzero(np.ptp(data.extent("x"), axis=0))
    drift = weights * model.offset[: d.n]
    return d.u0 + np.linalg.lstsq(weights[:, None] * effect, -drift, 1e-9)[0]


def needs_holding(data: Data, d: Dictionary) -> bool:
    """Tell whether both halves of the data agree on a recorded input far from the operating one."""
    first, second = (holding_input(half, data, d) for half in data.halves)
    mean, spread = (first + second) / 2, sample(data.spans, d, 4000).u.std(axis=1)
    low, high = data.extent("u")
    clear = abs(mean - d.u0) > np.maximum(0.25 * spread, 4 * abs(first - second))
    return bool(clear.any() and ((low <= mean) & (mean <= high)).all())
