"""How much of the sensors' noise reaches the command, and weights that keep it down."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import SynthesisError
from ..identification.candidates import Polytope
from ..numerics import Array
from ..options import GainOptions
from .objective import Objective
from .riccati import lqr

CALM, RESTLESS = 0.03, 0.06
"""Standard deviations of a command, over its range: the aim, and the cause for a warning."""
_STEPS, _EASINGS = 300, 4


def chatter(polytope: Polytope, objective: Objective, S: Array, noise: Array) -> float:
    """Return the largest such share, under white `noise` on each measurement.

    Only `input_limits` give an input a range; without them this is zero.
    """
    d = polytope.dictionary
    A, B = d.linearise(polytope.nominal[:, : d.size + d.p])
    gain, integrated = S[:, : d.size] @ d.slope(), list(objective.integral)
    history, sums = np.zeros((d.depth, d.n)), np.zeros((len(integrated), d.n))
    error, squares = np.eye(d.depth, d.n) * noise, np.zeros(d.p)
    for _ in range(_STEPS):  # one wrong sample of each state, as it passes through the history
        u = gain @ (history + error) + S[:, d.size :] @ sums
        sums = sums + objective.dt * (history + error)[integrated]
        history, error = A @ history + B @ u, d.advance(error, 0 * u, 0 * error[: d.n])
        squares += (u**2).sum(axis=1)
    return float((np.sqrt(squares) / np.ptp(objective.limits.inputs, axis=0)).max())


def calmed(
    polytope: Polytope, objective: Objective, options: GainOptions, noise: Array
) -> Objective:
    """Ease the weights that the user left to us, for as long as the command would chatter."""
    ours = not (options.state_weights or options.input_weights or options.response_time)
    with suppress(SynthesisError):
        for _ in range(_EASINGS):
            S = lqr(objective.problem(polytope, polytope.nominal[None]))
            if chatter(polytope, objective, S, noise) <= CALM:
                break
            if ours:
                objective = replace(objective, input=1.5 * objective.input)
            elif objective.integral and not options.integral_weights:
                objective = replace(objective, integrals=0.75 * objective.integrals)
            else:
                break
    return objective
