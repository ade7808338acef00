"""The part of the data near the operating point, for a plant that no dictionary explains afar.

On nearly exact data the residuals are all nonlinearity. The far samples then bend a least-squares
fit away from the plant's linearisation, which is what holds an unstable plant.
"""

from dataclasses import replace

import numpy as np

from ..data.episodes import Data, Span
from ..numerics import Array, nonzero
from .edmd import factorise, fit
from .observables import Dictionary
from .windows import sample, thin

_SAMPLES = 4000
_LEAST = 8
"""Samples to keep for each coefficient of a row; so few make two parts only."""
_SHRINK = 0.6
"""Halving the data must cut the residuals to this share; noise would leave them as they are."""


def _residual(steps: list[Span], d: Dictionary) -> Array:
    noise = fit(factorise(steps, d), d, constant=True).noise
    return np.linalg.norm(noise[: d.n], axis=1)


def near_operating_point(data: Data, d: Dictionary) -> Data | None:
    """Return the nearest steps, if a linear model with the delays of `d` fits them far better."""
    d = d.linear()
    spans = thin(data.spans, _SAMPLES)
    steps = [Span(e, k, k + 1) for e, a, b in spans for k in range(max(a, d.delays), b)]
    batch = sample(steps, d, len(steps))
    ends = np.vstack([batch.history[: d.n], batch.x_next])
    distances = np.linalg.norm(ends / nonzero(np.sqrt((ends**2).mean(axis=1)))[:, None], axis=0)
    nearest = [steps[index] for index in np.argsort(distances, kind="stable")]
    kept, residual = len(steps), _residual(steps, d)
    floor = 1e-9 * np.abs(batch.x_next).max(axis=1) + 1e-300
    while kept // 2 >= _LEAST * (d.size + d.p):
        closer = _residual(nearest[: kept // 2], d)
        if np.log((closer + floor) / (residual + floor)).mean() > np.log(_SHRINK):
            break
        kept, residual = kept // 2, closer
    if kept == len(steps):
        return None
    return replace(data, parts=[nearest[0:kept:2], nearest[1:kept:2]])
