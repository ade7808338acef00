"""Linear models of the plant's deviation from its reference model, for a stiff gain.

A linear fit to the data itself must also explain gravity and friction. It does so with past states
that stand for slow forces, and a gain for that model is far softer than it could be. But the
reference model makes up for those forces, so all that the feedback meets is that model's slope.
"""

import numpy as np

from ...data.episodes import Data, Span
from ...numerics import Array, nonzero, wrap
from ..candidates import Polytope
from ..windows import sample
from .dynamics import Dynamics

_SLOPES, _SAMPLES = 200, 6000
_RARE = 0.03
"""The share of the samples at either end that is taken for a quirk of the fit."""


def deviation_polytope(data: Data, model: Dynamics, fitted: Polytope) -> Polytope:
    """Return the model's typical slope, and how each part of the data would change it.

    `fitted` is the plain fit with the same delays, whose disturbance is kept.
    """
    d, used = model.signals, model.rows[:, : model.width].any(axis=0)

    def regression(spans: list[Span]) -> tuple[Array, Array]:
        history, u, x_next, _ = sample(spans, d, _SAMPLES)
        errors = x_next - model.step(v := np.vstack([history, u]))
        errors[list(d.angles)] = wrap(errors[list(d.angles)])
        return v, errors

    v, errors = regression(data.spans)
    sizes = nonzero(v.std(axis=1))
    # The median leaves out the steep slope that dry friction has at rest.
    slope = np.median(model.slopes(v[:, :: 1 + v.shape[1] // _SLOPES], 1e-6 * sizes), axis=0)
    # A fit to slow motions hardly shows in which period an input acts; the one-step errors do.
    shifts = np.diff(np.eye(model.width)[d.input_ages], axis=0).reshape(-1, model.width)
    slope += np.linalg.lstsq((shifts @ v).T, errors.T, None)[0].T @ shifts

    def change(v: Array, errors: Array) -> Array:
        regressors = np.vstack([v[used] / sizes[used, None], np.ones(v.shape[1])])
        found = np.zeros_like(slope)
        found[:, used] = np.linalg.lstsq(regressors.T, errors.T, 1e-9)[0][:-1].T / sizes[used]
        return found

    # Noise biases each regression alike, so only their differences count.
    common, Bw = change(v, errors), fitted.nominal[:, model.width :]
    parts = *(data.halves if data.dealt else data.parts), *data.halves
    rows = [slope + change(*regression(part)) - common for part in parts]
    models = np.array([np.hstack([each, Bw]) for each in (*rows[:-2], slope, *rows[-2:])])
    error = np.maximum(errors.std(axis=1), fitted.error)
    return Polytope(d, models[:-2], models[-3], models[-2:], fitted.shifted_Bw, fitted.scale, error)


def input_maps(data: Data, model: Dynamics) -> list[Array]:
    """Return how the inputs act where they are weakest and strongest, relative to on average."""
    if model.linear:
        return []
    d = model.signals
    batch = sample(data.spans, d, 1000)
    v = np.vstack([batch.history, batch.u])
    sizes = nonzero(v.std(axis=1))
    slopes = model.slopes(v, 1e-6 * sizes)[:, :, d.past_inputs :] / sizes[: d.n, None]
    effects = slopes.reshape(len(slopes), d.n, -1, d.p).sum(axis=2)
    maps = np.linalg.pinv(effects.mean(axis=0)) @ effects
    gains = np.sort(np.linalg.eigvals(maps).real, axis=1)
    weakest, strongest = np.argsort(gains[:, 0]), np.argsort(-gains[:, -1])
    found = [order[int(_RARE * len(maps))] for order in (weakest, strongest)]
    return [maps[index] for index in found if gains[index, 0] > 0]
