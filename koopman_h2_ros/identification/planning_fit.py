"""Fitting and choosing the models that moves are planned on, by their error over many steps."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from ..data.episodes import Data
from ..numerics import Array, nonzero
from .dynamics import Dynamics, Products
from .families import fitted_by_families
from .free_runs import WORTH, as_dynamics, best_free_run, held_out_error
from .model import Model
from .multistep import Linearised, Runs, linearise, refined, stretches
from .observables import Dictionary
from .planning_models import PlanningModels
from .pool import Factors
from .windows import sample, thin

HORIZON, _SHORT = 50, 4
_STEPS = 4000
FEW_STATES = 4
"""With more states, terms are admitted in families, and not one by one."""
_MOST_LINEAR = 300
"""The most coefficients of a linear model, unless its dead time needs more; and of terms."""
_SMALL = 24
"""Up to this many coefficients, the search for terms is cheap enough to be made twice."""
_TERM_WORTH = 0.03
"""The share of a state's squared error on held-out data that a term must save."""
_RARE = 0.03
"""The share of the samples at either end that is taken for a quirk of the fit."""


def _more_terms(local: Linearised, free: Any, barred: Any, most: int) -> Any:
    """Free coefficients one at a time, and keep as many as help the held-out runs."""
    worth = _TERM_WORTH / len(free)
    chosen, hessian = np.flatnonzero(free).tolist(), local.hessians.sum(axis=0)
    # Rows of a Cholesky factor turn the Hessian and the gradient into what the chosen leave.
    factor = np.linalg.cholesky(hessian[np.ix_(chosen, chosen)] + 1e-10 * np.eye(len(chosen)))
    explained = np.linalg.solve(factor, hessian[chosen])
    gradient = local.gradients.sum(axis=0)
    gradient = gradient - np.linalg.solve(factor, gradient[chosen]) @ explained
    left = hessian.diagonal() - (explained**2).sum(axis=0)
    left[chosen] = left[np.broadcast_to(barred, free.shape).ravel()] = 0.0
    remaining = local.values.sum() + local.gradients.sum(axis=0)[chosen] @ local.change(chosen)
    count, error = len(chosen), local.held_out(chosen)
    for _ in range(most):
        gains = np.where(left > 1e-8, gradient**2 / np.maximum(left, 1e-8), 0.0)
        if not gains[best := int(gains.argmax())] > worth * remaining:
            break
        row = (hessian[best] - explained[:, best] @ explained) / np.sqrt(left[best])
        gradient = gradient - row * gradient[best] / np.sqrt(left[best])
        explained, left = np.vstack([explained, row]), left - row**2
        remaining, left[best] = remaining - gains[best], 0.0
        chosen.append(best)
        # A term may help only with the next, so the path goes on past one that does not.
        if (trial := local.held_out(chosen)) < error * (1 - worth) ** (len(chosen) - count):
            count, error = len(chosen), trial
    return np.isin(np.arange(free.size), chosen[:count]).reshape(free.shape)


def _pruned(model: Dynamics, runs: Runs, free: Any) -> tuple[Dynamics, Any]:
    """Drop the terms that later ones made needless: a move would find where they are wrong."""
    local, n = linearise(model, runs, free), len(free)
    values, optional = model.rows[free] / local.scale, np.nonzero(free)[1] > model.width
    inverse = np.linalg.inv(local.hessians.sum(axis=0) + 1e-10 * np.eye(len(values)))
    kept = np.ones(len(values), dtype=bool)
    while (open_ := np.flatnonzero(optional & kept)).size:
        losses = values[open_] ** 2 / inverse[open_, open_]
        if losses.min() > 2 * _TERM_WORTH / n * local.values.sum():
            break
        column = inverse[:, (least := open_[losses.argmin()])].copy()
        values -= column * values[least] / column[least]
        inverse -= np.outer(column, column) / column[least]
        kept[least] = False
    rows, fewer = np.zeros_like(model.rows), free.copy()
    rows[free], fewer[free] = values * local.scale * kept, kept
    return _in_use(replace(model, rows=rows), fewer)


def _in_use(model: Dynamics, free: Any) -> tuple[Dynamics, Any]:
    """Return the model without the terms that no state uses, and its part of the mask."""
    assert isinstance(model.terms, Products)
    used = free.any(axis=0) | (np.arange(free.shape[1]) <= model.width)
    terms = replace(
        model.terms, products=tuple(compress(model.terms.products, used[model.width + 1 :]))
    )
    return Dynamics(model.signals, model.rows[:, used], terms), free[:, used]


def _lifted(data: Data, factors: Factors, runs: Runs) -> tuple[Dynamics, Any]:
    """Return the linear model with the terms that help it, and which coefficients are in use."""
    linear, d, box = factors.model, factors.model.signals, factors.box
    unused = ~linear.rows.any(axis=0) & (np.arange(linear.width + 1) < d.past_inputs)
    pool = tuple(
        t for t in factors.pool() if not any(unused[i or 0] for b in t for i in (b.entry, b.minus))
    )
    barred = np.append(unused, np.zeros(len(pool), dtype=bool))
    short = Runs.of(stretches(data.spans, d.delays, _SHORT + 2 * d.delays, _STEPS), d)
    model = Dynamics(d, np.pad(linear.rows, ((0, 0), (0, len(pool)))), Products(pool, box))
    free = np.tile(np.arange(model.rows.shape[1]) <= linear.width, (d.n, 1)) & ~barred
    # Short runs are nearly linear in the coefficients, so they find the strong terms. Long ones
    # then find those that hide under the noise.
    small, own = _in_use(model, free)
    for stage, most in ((short, 16 * d.n), (runs, 4 * d.n), (runs, 4 * d.n)):
        before, free = (
            free,
            _more_terms(linearise(small, stage, np.ones_like(free), model), free, barred, most),
        )
        if stage is runs and (free == before).all():
            break
        small, own = _in_use(model, free)
        small = refined(refined(small, stage, own, 3), runs, own, 3 * (stage is short))
        model.rows[:, free.any(axis=0) | barred] = small.rows
    small, own = _pruned(small, runs, own)
    return refined(small, runs, own, 3), own


def _fitted(data: Data, linear: Dynamics, runs: Runs) -> tuple[float, float, PlanningModels]:
    """Return the held-out errors of the linear model and of the best one, and the models."""
    plain = held_out_error(linear, runs)
    if np.log(1e6 * runs.floor).mean() < plain < np.inf:
        with suppress(np.linalg.LinAlgError):
            lifted, free = _lifted(data, Factors.of(data, linear), runs)
            error = held_out_error(lifted, runs, free)
            if not lifted.linear and error < plain + np.log(1 - WORTH):
                halves = tuple(refined(lifted, runs.half(which), free, 1) for which in (0, 1))
                return plain, error, PlanningModels(linear, lifted, halves)
    return plain, plain, PlanningModels(linear)


def _without_past_states(data: Data, rungs: list[Dictionary]) -> PlanningModels | None:
    """Fit a late plant whose whole state is measured; None for any other.

    Past states would only repeat its speeds, and a fit would mix the two at random.
    """
    families = fitted_by_families(data, rungs[:2], HORIZON)
    start, d = families.linear, families.linear.signals
    if d.n == 1 or start.rows[:, d.n : d.past_inputs].any():
        return None
    runs = Runs.of(stretches(data.spans, d.delays, HORIZON, _STEPS), d)
    found = _fitted(data, refined(start, runs, start.rows != 0, 4), runs)[2]
    if found.lifted:
        # Free runs spoil what one step shows exactly, such as that a place moves by its speed. A
        # model at rest would then have a speed, and with it friction.
        steps = Runs.of(stretches(data.spans, d.delays, 1, _STEPS), d)
        exact = steps.squares(start) < 0.7 * steps.squares(found.lifted)
        for model in (found.lifted, *found.halves):
            model.rows[exact] = 0.0
            model.rows[exact, : start.width + 1] = start.rows[exact]
    return min(found, families, key=lambda m: np.log(runs.squares(m.lifted or m.linear)).mean())


def _latency(data: Data, d: Dictionary) -> int:
    """Return the periods until every input has half of its greatest effect on the next state."""
    model = Model.fitted(thin(data.spans, 5 * _STEPS), d, data.dt, constant=True)
    effects = Factors.of(data, as_dynamics(model)).effects
    return int((effects >= effects.max(axis=0) / 2).argmax(axis=0).max())


def planning_models(data: Data, base: Dictionary, ladder: Sequence[int]) -> PlanningModels:
    """Fit the models, with one of the numbers of delays in `ladder`."""
    rungs = [replace(base.linear(), delays=delays) for delays in ladder]
    # A free run hardly shows a period of latency, but a stiff feedback does.
    latency = _latency(data, rungs[-1])
    rungs = [d for d in rungs if d.delays >= latency]
    if base.n > FEW_STATES:
        return fitted_by_families(data, rungs, HORIZON)
    rungs = [d for d in rungs if d.n * (d.size + d.p) <= _MOST_LINEAR] or rungs[:1]
    with np.errstate(all="ignore"):
        if latency and (models := _without_past_states(data, rungs)):
            return models
        chosen, linear, runs = best_free_run(data, rungs, HORIZON, _STEPS, 4)
        plain, error, models = _fitted(data, linear, runs)
        # A strong nonlinearity hides from a linear model what one more delay would bring.
        if error < plain - 1 and chosen is not rungs[-1] and linear.rows.size <= _SMALL:
            deeper = rungs[rungs.index(chosen) + 1]
            linear = best_free_run(data, [deeper], len(runs.inputs), _STEPS, 4)[1]
            _, other, rival = _fitted(data, linear, Runs.of(runs.windows, deeper))
            if other < error + 2 * np.log(1 - WORTH):
                return rival
    return models


def input_maps(data: Data, models: PlanningModels) -> list[Array]:
    """Return how the inputs act where they are weakest and strongest, relative to on average."""
    if models.lifted is None:
        return []
    d = models.lifted.signals
    batch = sample(data.spans, d, 1000)
    v = np.vstack([batch.history, batch.u])
    sizes = nonzero(v.std(axis=1))
    slopes = models.lifted.slopes(v, sizes)[:, :, d.past_inputs :] / sizes[: d.n, None]
    effects = slopes.reshape(len(slopes), d.n, -1, d.p).sum(axis=2)
    maps = np.linalg.pinv(effects.mean(axis=0)) @ effects
    gains = np.sort(np.linalg.eigvals(maps).real, axis=1)
    weakest, strongest = np.argsort(gains[:, 0]), np.argsort(-gains[:, -1])
    found = [order[int(_RARE * len(maps))] for order in (weakest, strongest)]
    return [maps[index] for index in found if gains[index, 0] > 0]
