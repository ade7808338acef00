"""The convex hull of the EDMD models of each part of the data."""

from typing import Any

import numpy as np

from ..data.episodes import Data
from ..errors import OptionError
from ..numerics import Array, nonzero, square_root
from .candidates import Polytope
from .edmd import QR, Fit, factorise, fit
from .observables import Dictionary

_KNOCK_INTERVAL, _ACTUATOR_NOISE = 200, 0.3
"""The default disturbance is the residuals, a recorded state once in so many steps, and noise on
the inputs of this share of their recorded size."""
_EXACT = 1e-6
"""A residual below this share of its observable is rounding."""


def _given_disturbance(d: Dictionary, Bw: list[Any]) -> Array:
    given = np.array(Bw).reshape(len(Bw), -1)
    if len(given) not in (d.n, d.size) or not given.any():
        raise OptionError(
            f"Bw has {len(given)} rows; it needs one for each of the {d.n} states or of the "
            f"{d.size} observables, and must not be all zeros"
        )
    return np.pad(given, ((0, d.size - len(given)), (0, 0)))


def _default_disturbance(d: Dictionary, pooled: Fit, whole: QR) -> Array:
    """The residuals alone would leave the gain free wherever the data is exact."""
    noise = np.zeros((d.size, len(d.fitted)))
    noise[d.fitted] = pooled.noise
    recorded = whole.R[:, : d.size].T / np.sqrt(whole.count * _KNOCK_INTERVAL)
    actuators = np.zeros((d.size, d.p))
    sizes = whole.rms[d.size : d.size + d.p]
    actuators[: d.n] = _ACTUATOR_NOISE * sizes * d.held_input_effect(pooled.rows)
    return square_root(np.hstack([noise, recorded, actuators]))


def enclose(data: Data, d: Dictionary, given: list[Any] | None, constant: bool = False) -> Polytope:
    """Return the polytope of each part's model, and last the pooled one. `given` is B_w."""
    factors = [factorise(part, d) for part in data.parts]
    whole = QR.pool(factors)
    halves = [QR.pool(factors[i::2]) for i in (0, 1)]
    fits = [fit(factor, d, constant=constant) for factor in (*factors, whole, *halves)]
    pooled, scale = fits[-3], nonzero(whole.rms[: d.size])
    if given is None and pooled.Bw.size:  # it was recorded, so each model has its own estimate
        models = np.array([np.hstack([each.rows, each.Bw]) for each in fits])
        shifted: Array = np.zeros((d.depth - d.n, pooled.Bw.shape[1]))
    else:
        Bw = _given_disturbance(d, given) if given else _default_disturbance(d, pooled, whole)
        models = np.array([np.hstack([each.rows, Bw[d.fitted]]) for each in fits])
        shifted = Bw[d.n : d.depth]
    error = np.maximum(np.linalg.norm(pooled.noise[: d.n], axis=1), _EXACT * scale[: d.n])
    return Polytope(d, models[:-2], models[-3], models[-2:], shifted, scale, error)
