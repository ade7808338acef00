"""How much of the sensors' noise reaches the command, and weights that keep it down."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import SynthesisError
from ..identification.candidates import Polytope
from ..numerics import Array
from ..options import GainOptions
from .disk import disk_margins
from .objective import Objective
from .riccati import lqr

CALM, RESTLESS = 0.03, 0.06
"""Standard deviations of a command, over its range: the aim, and the cause for a warning."""
_JITTER, _SHAKE = 0.001, 0.01
"""The most that the noise should move an integrated state, and any other that has limits, over its
range. Each counts like `CALM`."""
_AMPLE = 1.1
"""A disk margin of a gain of 3.4, or 58 degrees."""
_STEPS, _EASINGS, _FEW = 300, 4, 20


def chatters(
    polytope: Polytope, objective: Objective, S: Array, noise: Array
) -> tuple[Array, float]:
    """Return that share for each input, under white `noise` on each measurement; and the jitter.

    The range is that of `input_limits`, or what `rate_limits` allow in a few steps if that is less.
    """
    d = polytope.dictionary
    A, B = d.linearise(polytope.nominal[:, : d.size + d.p])
    gain, integrated = S[:, : d.size] @ d.slope(), list(objective.integral)
    history: Array = np.zeros((d.depth, d.n))
    sums: Array = np.zeros((len(integrated), d.n))
    error: Array = np.eye(d.depth, d.n) * noise
    squares, moved = np.zeros(d.p), np.zeros(d.n)
    for _ in range(_STEPS):  # one wrong sample of each state, as it passes through the history
        u = gain @ (history + error) + S[:, d.size :] @ sums
        sums = sums + objective.dt * (history + error)[integrated]
        history, error = A @ history + B @ u, d.advance(error, 0 * u, 0 * error[: d.n])
        squares += (u**2).sum(axis=1)
        moved += (history[: d.n] ** 2).sum(axis=1)
    limits = objective.limits
    ranges = np.minimum(np.ptp(limits.inputs, axis=0), _FEW * limits.rates * objective.dt)
    allowed = _SHAKE * np.ptp(limits.states, axis=0)
    allowed[integrated] = _JITTER * 2 * objective.spans[integrated]
    return np.sqrt(squares) / ranges, float((np.sqrt(moved) / allowed).max())


def _tension(
    polytope: Polytope, objective: Objective, noise: Array, ours: bool
) -> tuple[float, float]:
    """Return the chatter of the nominal model's LQR, and its disk margin."""
    problem = objective.problem(polytope, polytope.nominal[None])
    S = lqr(problem)
    disks = disk_margins(problem, polytope.dictionary, S)
    shares, jitter = chatters(polytope, objective, S, noise)
    return max(float(shares.max()), CALM * jitter * ours), float(disks.min())


def calmed(
    polytope: Polytope, objective: Objective, options: GainOptions, noise: Array
) -> Objective:
    """Ease the weights that the user left to us, while that makes a tense loop calmer."""
    ours = not (options.state_weights or options.input_weights or options.response_time)
    with suppress(SynthesisError):
        share, disk = _tension(polytope, objective, noise, ours)
        for _ in range(_EASINGS):
            if ours and (share > CALM or disk < _AMPLE):
                eased = replace(objective, input=1.5 * objective.input)
            elif share > CALM and objective.integral and not options.integral_weights:
                eased = replace(objective, integrals=0.75 * objective.integrals)
            else:
                break
            quieter, wider = _tension(polytope, eased, noise, ours)
            if (share <= CALM or quieter > share) and wider < 1.07 * disk:
                break
            objective, share, disk = eased, quieter, wider
    return objective
