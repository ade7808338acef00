"""The choice among dictionaries, each fitted to its error over many steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.episodes import Data
from ..numerics import Array, spectral_radius
from .dynamics import Dynamics
from .model import Model
from .multistep import Runs, linearise, refined, stretches
from .observables import Dictionary
from .windows import thin

WORTH = 0.15
"""The share of the squared error on held-out data that a larger model must save."""


@dataclass(frozen=True)
class _Observables:
    """A dictionary's nonlinear observables, as the terms of `Dynamics`."""

    d: Dictionary

    @property
    def entries(self) -> list[int]:
        used = {index for term in self.d.terms for index in term.of}
        return sorted(used | set(range(self.d.n)))

    def __call__(self, v: Array) -> Array:
        return self.d.lift(v[: self.d.depth])[self.d.depth :]


def _order(d: Dictionary) -> list[int]:
    """Locate the features of `Dynamics` among ``[g, u, 1]``."""
    return [*range(d.depth), *range(d.size, d.size + d.p + 1), *range(d.depth, d.size)]


def as_dynamics(model: Model) -> Dynamics:
    """Return the rows of a model that predict its state."""
    d = model.dictionary
    rows = np.column_stack([model.rows, model.offset])[: d.n, _order(d)]
    return Dynamics(d.linear(), rows, _Observables(d)) if d.size > d.depth else Dynamics(d, rows)


def with_state_rows(model: Model, dynamics: Dynamics) -> Model:
    """Return the model with those rows replaced."""
    rows = np.column_stack([model.rows, model.offset])
    rows[: model.dictionary.n, _order(model.dictionary)] = dynamics.rows
    return replace(model, rows=rows[:, :-1], offset=rows[:, -1])


def growth(model: Model) -> float:
    """Return the logarithm of the factor by which a model's fastest mode grows in a step."""
    return float(np.log(spectral_radius(model.dictionary.linearise(model.rows)[0]) + 1e-300))


def held_out_error(model: Dynamics, runs: Runs, free: Any = None) -> float:
    """Return the mean logarithm of the states' squared errors, as it would be on held-out runs."""
    if not (fitted := np.log(runs.squares(model)).mean()) < np.inf:
        return np.inf
    free = np.ones(model.rows.shape, dtype=bool) if free is None else free
    return float(fitted + np.log(max(1.0, linearise(model, runs, free).held_out())))


def best_free_run(
    data: Data, dictionaries: Sequence[Dictionary], horizon: int, steps: int, iterations: int
) -> tuple[Dictionary, Dynamics, Runs]:
    """Return the first of the dictionaries that runs free about as well as any, and its fit.

    The runs are up to `horizon` long, and about `steps` in all.
    """
    spans, deepest = thin(data.spans, 5 * steps), max(d.delays for d in dictionaries)
    starts = [Model.fitted(spans, d, data.dt, constant=True) for d in dictionaries]
    # No model follows an unstable plant for long.
    lasting = 2 / max(min(map(growth, starts[-2:])), 1e-9)
    windows = stretches(
        data.spans, deepest, int(np.clip(lasting, 1, max(horizon, 3 * deepest))), steps
    )
    found: list[tuple[float, Dictionary, Dynamics, Runs]] = []
    for d, start in zip(dictionaries, starts, strict=True):
        model, runs = as_dynamics(start), Runs.of(windows, d.linear())
        plain = float(np.log(runs.squares(model)).mean())
        fitted = refined(model, runs, np.ones(model.rows.shape, dtype=bool), iterations)
        # On little data, long runs are few, and a fit to them does not carry over.
        score = held_out_error(fitted, runs)
        model = fitted if score < plain else model
        if not found or score < found[-1][0] + np.log(1 - WORTH):
            found.append((score, d, model, runs))
        elif d.delays > 2 * found[-1][1].delays + 1 and score > found[-1][0] - 0.05:
            break
    return found[-1][1:]
