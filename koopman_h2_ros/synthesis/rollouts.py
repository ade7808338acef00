"""Closed-loop trials of a gain on the nonlinear validation models for the plant."""

from dataclasses import replace

import numpy as np

from ..control.margins import Margins
from ..identification.candidates import ValidationModels
from ..identification.observables import Dictionary
from ..numerics import Array, nonzero, spectral_radius
from .objective import Objective

STEPS = 400
_FAR = 100.0
"""A run has diverged once a state is this many times the data's range away."""


def roll(
    validation: ValidationModels,
    half: int,
    d: Dictionary,
    S: Array,
    objective: Objective,
    margins: Margins = Margins(),
) -> tuple[Array, Array, Array]:
    """Run ``u = S g`` on one validation model from each of its starts.

    With `margins`, each start is run once more, at one of their corners. Returns the states and
    inputs, (steps, signals, runs), and each run's cost, which is infinite if it diverges.
    """
    plant, rows = validation.dictionary, validation.rows[half]
    history, own = validation.starts[half], d.rows_in(plant)
    factor, late = np.ones(history.shape[1]), np.zeros(history.shape[1], dtype=int)
    if margins.gain > 1 or margins.delay:
        history = np.hstack([history, history])
        factor = np.append(factor, np.resize([margins.gain, 1 / margins.gain], len(factor)))
        late = np.append(late, np.resize([margins.delay] * 2 + [0] * 2, len(late)))
    sent = history.copy()  # the controller's history, which holds the commands and not their effect
    queue = [history[plant.past_inputs :][: d.p] if plant.delays else 0.0] * margins.delay
    low, high = validation.box[:, :, None]
    far = _FAR * nonzero(high - low)[: d.n]
    u_low, u_high = (objective.limits - d.u0)[:, :, None]
    integrated = list(objective.integral)
    integrals = np.zeros((len(integrated), history.shape[1]))
    alive = np.ones(history.shape[1], dtype=bool)
    states, inputs, sums = [], [], []
    with np.errstate(all="ignore"):
        for _ in range(STEPS):
            x = history[: d.n]
            wanted = S @ np.concatenate([d.lift(sent[own]), integrals])
            u = np.minimum(np.maximum(wanted, u_low), u_high)
            states.append(x)
            inputs.append(u)
            sums.append(integrals)
            integrals = integrals + objective.dt * x[integrated] * (u == wanted).all(axis=0)
            queue.append(u)
            acting = factor * np.where(late, queue.pop(0), u)
            terms = plant.lift(np.minimum(np.maximum(history, low), high))[plant.depth :]
            x_next = rows @ np.concatenate([history, terms, acting])
            alive &= (np.abs(x_next) < far).all(axis=0)
            history = np.where(alive, plant.advance(history, acting, x_next), 0.0)
            sent = np.where(alive, plant.advance(sent, u, x_next), 0.0)
        weights = (objective.state, objective.input, np.diag(objective.integrals))
        signals = zip(weights, (states, inputs, sums), strict=True)
        stages = sum(((weight @ np.array(signal)) ** 2).sum(axis=1) for weight, signal in signals)
        # A slow divergence shows as a cost that is highest at the end, and still climbing.
        quarters = np.reshape(stages, (4, STEPS // 4, -1)).sum(axis=1)
        alive &= ~(quarters[3] > 2 * quarters[:3].max(axis=0))
    return np.array(states), np.array(inputs), np.where(alive, quarters.sum(axis=0), np.inf)


def growth(validation: ValidationModels, d: Dictionary, S: Array, objective: Objective) -> Array:
    """Return the factor by which each validation model's linearised loop can grow over a trial.

    This shows a slow instability that a trial is too short for.
    """
    plant, count = validation.dictionary, len(objective.integral)
    deep = replace(d, delays=max(d.delays, plant.delays), terms=(), function=None)
    feedback = np.zeros((d.p, deep.depth))
    feedback[:, d.rows_in(deep)] = S[:, : d.size] @ d.slope()
    sums = objective.dt * np.eye(deep.depth)[list(objective.integral)]
    radii = []
    for rows in validation.rows:
        own = np.zeros((d.n, deep.depth + d.p))
        own[:, [*plant.rows_in(deep), *range(-d.p, 0)]] = np.hstack(plant.linearise(rows))[: d.n]
        A, B = deep.complete(own)
        loop = np.block([[A + B @ feedback, B @ S[:, d.size :]], [sums, np.eye(count)]])
        radii.append(spectral_radius(loop))
    return np.minimum(radii, 2.0) ** STEPS


def scores(costs: Array) -> Array:
    """Average (candidates, 2, starts) costs over the starts, relative to the best.

    A diverged run counts as thirty typical ones; starts that no candidate holds are left out.
    """
    best = costs.min(axis=0)
    held = np.isfinite(best)
    if not held.any():
        return np.full(costs.shape[:2], np.inf)
    typical = best[held].mean() + 1e-300
    best = np.where(held, best, typical)
    capped = np.where(held, np.minimum(costs, 30 * np.maximum(best, typical)), typical)
    return capped.mean(axis=2) / (best.mean(axis=1) + 1e-300)
