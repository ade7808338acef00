"""Where the plant can rest, nearest to a set-point."""

import numpy as np

from ..errors import PlanningError
from ..identification.dynamics import Dynamics
from ..numerics import Array
from .programme import solve_qp

_ITERATIONS = 30
_DRIFT = 1e4
"""The price of not being at rest. A plant that drifts whatever the input must still get a plan."""


def nearest_rest(model: Dynamics, spans: Array, wanted: Array, weights: Array, box: Array) -> Array:
    """Return the ``[x, u]`` in `box`, and at rest, with the least ``|weights @ (it - wanted)|``.

    All are measured from the operating point, in units of `spans`.
    """
    d, m = model.signals, len(spans)
    x, u = np.split(np.diag(spans), [d.n])
    spread = np.vstack([d.at_rest(x, u), u])  # from [x, u] to v
    sizes, z = spread.sum(axis=1), np.clip(wanted, *box)
    cost, eye = weights.T @ weights, np.eye(m, m + 2 * d.n)
    sides = np.vstack([eye, -eye, -np.eye(2 * d.n, m + 2 * d.n, m)])
    bounds = np.concatenate([box[1], -box[0], np.zeros(2 * d.n)])
    below = sides[np.isfinite(bounds)], bounds[np.isfinite(bounds)]
    reach = np.inf
    step: Array = np.zeros(m)
    for _ in range(_ITERATIONS):
        v = spread @ z[:, None]
        drift = model.step(v)[:, 0] / spans[: d.n] - z[: d.n]
        slope = model.slopes(v, sizes)[0] @ spread / spans[: d.n, None] - np.eye(d.n, m)
        sizes_of_rows = np.linalg.norm(slope, axis=1, keepdims=True) + 1e-9
        slope, drift = slope / sizes_of_rows, drift / sizes_of_rows[:, 0]
        equal = np.hstack([slope, np.eye(d.n), -np.eye(d.n)]), -drift
        q = np.append(cost @ (z - wanted), np.full(2 * d.n, _DRIFT))
        room = below[0], below[1] - below[0][:, :m] @ z
        before, step = step, solve_qp(np.pad(cost, (0, 2 * d.n)), q, equal, room)[:m]
        if step @ before < 0:  # Newton's method leaps to and fro across a step such as friction's
            reach = min(reach, np.abs(before).max()) / 2
        step *= min(1.0, reach / (np.abs(step).max() + 1e-300))
        z = z + step
        if model.linear or np.abs(step).max() < 1e-4:
            return z
    raise PlanningError("the model has no point of rest near the goal")
