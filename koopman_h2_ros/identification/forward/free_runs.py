"""An EDMD model as a forward model, whose rows for the state are then fitted to free runs."""

from dataclasses import replace

import numpy as np

from ...data.episodes import Data
from ...numerics import spectral_radius
from ..model import Model
from ..windows import thin
from .dynamics import Dynamics
from .multistep import Runs, linearise, refined, stretches


def as_dynamics(model: Model) -> Dynamics:
    """Return the rows of a model that predict its state."""
    return Dynamics.of_dictionary(model.dictionary, model.rows, model.offset)


def with_state_rows(model: Model, dynamics: Dynamics) -> Model:
    """Return the model with those rows replaced."""
    rows, offset, n = model.rows.copy(), model.offset.copy(), model.dictionary.n
    rows[:n], offset[:n] = dynamics.on_dictionary(model.dictionary)
    return replace(model, rows=rows, offset=offset)


def growth(model: Model) -> float:
    """Return the logarithm of the factor by which a model's fastest mode grows in a step."""
    return float(np.log(spectral_radius(model.dictionary.linearise(model.rows)[0]) + 1e-300))


def refitted(data: Data, model: Model, horizon: int, steps: int) -> Dynamics:
    """Return a model that is fitted to free runs, if that carries over to held-out ones.

    The runs are up to `horizon` long, and about `steps` in all.
    """
    d = model.dictionary
    start = Model.fitted(thin(data.spans, 5 * steps), d, data.dt, constant=True)
    lasting = 2 / max(growth(start), 1e-9)  # no model follows an unstable plant for long
    length = int(np.clip(lasting, 1, max(horizon, 3 * d.delays)))
    plain, runs = (
        as_dynamics(start),
        Runs.of(stretches(data.spans, d.delays, length, steps), d.linear()),
    )
    fitted = refined(plain, runs)
    error = np.log(runs.squares(fitted)).mean()
    if error < np.inf:  # on little data, long runs are few, and a fit to them does not carry over
        error += np.log(max(1.0, linearise(fitted, runs).held_out()))
    return fitted if error < np.log(runs.squares(plain)).mean() else plain
