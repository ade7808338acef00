"""Closed-loop simulations of a gain on the nonlinear validation models for the plant."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ..identification.candidates import ValidationModels
from ..identification.observables import Dictionary
from ..law.margins import Margins
from ..numerics import Array, nonzero
from .objective import Objective

STEPS = 400
_NEAR = 0.05
"""A model is linearised over this share of each range, which is wider than its dry friction."""
_FAR = 100.0
"""A run has diverged once a state is this many times the data's range away."""


def _ranges(validation: ValidationModels) -> Array:
    """Return about the range of each entry of a history, the operating point included."""
    starts = np.hstack([*validation.starts, np.zeros((validation.dictionary.depth, 1))])
    return nonzero(np.ptp(starts, axis=1))


def on_one_dictionary(laws: Sequence[tuple[Dictionary, Array]]) -> tuple[Dictionary, Array]:
    """Return a dictionary that holds all of some, and their gains as a stack of gains on it."""
    terms = tuple(dict.fromkeys(term for d, _ in laws for term in d.terms))
    whole = replace(max((d for d, _ in laws), key=lambda d: d.delays), terms=terms)
    extra = laws[0][1].shape[1] - laws[0][0].depth - len(laws[0][0].terms)
    gains = np.zeros((len(laws), whole.p, whole.depth + len(terms) + extra))
    for gain, (d, S) in zip(gains, laws, strict=True):
        own = [whole.depth + terms.index(term) for term in d.terms]
        gain[:, [*d.rows_in(whole), *own, *range(-extra, 0)]] = S
    return whole, gains


def roll(
    validation: ValidationModels,
    half: int,
    d: Dictionary,
    gains: Array,
    objective: Objective,
    margins: Margins | None = None,
) -> Array:
    """Run ``u = S g`` on one validation model, for a stack of gains, from each of its starts.

    With `margins`, each start is run once more, at one of their corners. Returns the costs,
    (gains, runs), which are infinite where a run diverges.
    """
    model, margins = validation.halves[half], margins or Margins()
    plant, drift = model.signals, model.step(np.zeros((model.width, 1)))
    history, own = validation.starts[half], d.rows_in(plant)
    factor, late = np.ones(history.shape[1]), np.zeros(history.shape[1], dtype=int)
    if margins.gain > 1 or margins.delay:
        history = np.hstack([history, history])
        factor = np.append(factor, np.resize([margins.gain, 1 / margins.gain], len(factor)))
        late = np.append(late, np.resize([margins.delay] * 2 + [0] * 2, len(late)))
    history, factor, late = (np.tile(each, len(gains)) for each in (history, factor, late))
    sent = history[own]  # the controller's history holds the commands, and not their effect
    queue = [history[plant.past_inputs :][: d.p] if plant.delays else 0.0] * margins.delay
    far = _FAR * _ranges(validation)[: d.n, None]
    u_low, u_high = (objective.limits.inputs - d.u0)[:, :, None]
    integrated, runs = list(objective.integral), history.shape[1]
    weights = block_diag(objective.state, objective.input, np.diag(objective.integrals))
    integrals, quarters = np.zeros((len(integrated), runs)), np.zeros((4, runs))
    # Noise shows what delays are worth as a filter. Every gain meets the same.
    noise = np.random.default_rng(0).standard_normal((STEPS, d.n, runs // len(gains)))
    noise = np.tile(noise * validation.noise[:, None] * bool(d.delays), len(gains))
    alive = np.ones(runs, dtype=bool)
    with np.errstate(all="ignore"):
        for k in range(STEPS):
            x = history[: d.n]
            g = np.concatenate([d.lift(sent), integrals]).reshape(
                -1, len(gains), runs // len(gains)
            )
            wanted = (gains @ g.swapaxes(0, 1)).swapaxes(0, 1).reshape(d.p, runs)
            u = np.minimum(np.maximum(wanted, u_low), u_high)
            quarters[4 * k // STEPS] += ((weights @ np.concatenate([x, u, integrals])) ** 2).sum(0)
            integrals = integrals + objective.dt * x[integrated] * (u == wanted).all(axis=0)
            queue.append(u)
            acting = factor * np.where(late, queue.pop(0), u)
            x_next = model.step(np.concatenate([history, acting])) - drift
            alive &= (np.abs(x_next) < far).all(axis=0)
            x_next = np.where(alive, x_next, 0.0)
            history, sent = (
                plant.advance(history, acting, x_next),
                d.advance(sent, u, x_next + noise[k]),
            )
        # A slow divergence shows as a cost that is highest at the end, and still climbing.
        alive &= ~(quarters[3] > 2 * quarters[:3].max(axis=0))
    return np.where(alive, quarters.sum(axis=0), np.inf).reshape(len(gains), -1)


def loop_poles(
    validation: ValidationModels, d: Dictionary, S: Array, objective: Objective
) -> Array:
    """Return the poles of each validation model's linearised loop, a row for each model.

    This shows a slow instability that a simulation is too short for.
    """
    deep = replace(d.linear(), delays=max(d.delays, validation.dictionary.delays))
    feedback = np.zeros((d.p, deep.depth))
    feedback[:, d.rows_in(deep)] = S[:, : d.size] @ d.slope()
    sums = objective.dt * np.eye(deep.depth)[list(objective.integral)]
    x, u = _NEAR * _ranges(validation)[: d.n], 2 * _NEAR * objective.spans[d.n :]
    steps, poles = np.append(deep.at_rest(x, u), u), []
    for half in validation.halves:
        A, B = deep.complete(half.on_history(deep).slopes(0 * steps[:, None], steps)[0])
        loop = np.block([[A + B @ feedback, B @ S[:, d.size :]], [sums, np.eye(len(sums))]])
        poles.append(np.linalg.eigvals(loop))
    return np.array(poles)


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
