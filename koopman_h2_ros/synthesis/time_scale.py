"""Weights that follow from how fast the loop is: the integrators', and `response_time`'s.

All of it counts in periods, so a plant whose clock is in other units gets the same commands.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import SynthesisError
from ..identification.candidates import Polytope
from ..numerics import Array, nonzero
from ..options import GainOptions
from .objective import Objective
from .riccati import lqr

SETTLED = 0.1
"""The response time ends when the error stays below this share of a step."""
_INTEGRAL_RATE = 1.4
"""The integrator's pole is about this many times the inverse of the response time."""
SLIGHT = 0.02
"""The share of its weight that is left to a state which only follows the others."""
_LONGEST = 8192


class _Loop:
    """The LQR of a polytope's nominal model, linearised at the operating point."""

    def __init__(self, polytope: Polytope, objective: Objective) -> None:
        self.linear = polytope.linearised()
        d = self.d = self.linear.dictionary
        sizes = np.append(polytope.scale[: d.n], objective.spans[d.n :])
        self.rests = sizes[:, None] * d.rests(self.linear.nominal[:, : d.size + d.p], sizes)
        self.mobility = np.linalg.norm(self.rests[: d.n] / sizes[: d.n, None], axis=1)

    def moves(self, states: Sequence[int]) -> Array:
        """Return the rests that move each of `states` by one, and the others of them not."""
        return self.rests @ np.linalg.pinv(self.rests[list(states)]) if states else self.rests

    def periods(self, objective: Objective) -> Array:
        """Return the response time of each integrated state, or else of each steady direction."""
        d, problem = (
            self.d,
            objective.without_integrals().problem(self.linear, self.linear.vertices),
        )
        F = problem.closed(lqr(problem))[0][0]
        run = d.at_rest(*np.split(self.moves(objective.integral), [d.n]))[None]
        while len(run) < _LONGEST:
            run, F = np.concatenate([run, F @ run]), F @ F
            if np.abs(F).max() < 1e-12:
                break
        if objective.integral:
            errors = np.abs(run[:, objective.integral, range(len(objective.integral))])
        else:
            seen = objective.state * self.mobility**2
            errors = np.linalg.norm(seen @ run[:, : d.n], axis=1)
        remaining = np.maximum.accumulate(errors[::-1] / nonzero(errors[0]), axis=0)
        steps = np.arange(len(run))[::-1]
        return np.array([max(1.0, np.interp(SETTLED, column, steps)) for column in remaining.T])


def _paced(loop: _Loop, objective: Objective, options: GainOptions) -> Objective:
    """Scale the inputs' weights until the loop responds in `response_time`, if it can."""
    assert options.response_time
    if options.state_weights is None:  # a weight on a speed would cap the speed
        shares = loop.mobility / loop.mobility.max()
        if objective.integral:
            shares = np.isin(np.arange(len(shares)), objective.integral)
        objective = replace(objective, state=objective.state * np.maximum(shares, SLIGHT))
    # Where the plant is quicker than asked even so, the plan makes the move as slow as asked.
    hold = loop.moves(objective.integral)
    efforts = np.linalg.norm(objective.input @ hold[loop.d.n :])
    gentlest = np.linalg.norm(objective.state @ hold[: loop.d.n]) / (efforts + 1e-300)
    low, high = np.log(1e-4), np.log(np.clip(2 * gentlest, 1e-3, 1e4))
    for _ in range(12):
        middle = (low + high) / 2
        scaled = replace(objective, input=objective.input * np.exp(middle))
        slow = loop.periods(scaled).max() * objective.dt > options.response_time
        low, high = (low, middle) if slow else (middle, high)
    return scaled


def _fitted(loop: _Loop, objective: Objective, options: GainOptions) -> Objective:
    if options.response_time:
        objective = _paced(loop, objective, options)
    periods = loop.periods(objective)
    objective = replace(objective, periods=float(periods.max()))
    if objective.integral and not options.integral_weights:
        x, u = np.split(loop.moves(objective.integral), [loop.d.n])
        worth = np.linalg.norm(np.vstack([objective.state @ x, objective.input @ u]), axis=0)
        objective = replace(objective, integrals=_INTEGRAL_RATE * worth / (periods * objective.dt))
    return objective


def plainest(polytopes: Sequence[Polytope]) -> list[Polytope]:
    """Return those with the fewest terms; first the simplest that predicts about best."""
    fewest = min(len(polytope.dictionary.terms) for polytope in polytopes)
    plain = [p for p in polytopes if len(p.dictionary.terms) == fewest]
    good = min(p.log_error for p in plain) + 0.2
    return sorted(plain, key=lambda p: max(p.log_error, good))


def on_time_scale(
    objective: Objective, polytopes: Sequence[Polytope], options: GainOptions
) -> Objective:
    """Complete the objective on the plainest model that can be stabilised."""
    for polytope in plainest(polytopes):
        with suppress(SynthesisError, np.linalg.LinAlgError):
            return _fitted(_Loop(polytope, objective), objective, options)
    return objective  # no model can be stabilised, which the synthesis then says
