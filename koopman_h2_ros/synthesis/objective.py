"""The user's weights, limits and integrators, and the H2 problem that they make of a polytope."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..errors import OptionError
from ..identification.candidates import Candidates, Polytope
from ..law.limits import Limits
from ..numerics import Array, nonzero
from ..options import GainOptions, locate, per_signal
from .problem import Problem

_EMPHASIS = 3.0
"""Without weights, the states in `integral` count this many times: they are what matters."""
_LOAD = 0.1
"""A typical load, over half an input's range."""


def _weights(name: str, given: list[Any] | None, count: int) -> Array:
    given = given or [1.0]
    if isinstance(given[0], list):
        if len(given[0]) != count:
            raise OptionError(f"{name} has {len(given[0])} columns; as a matrix it needs {count}")
        weights = np.array(given)
    elif min(given) < 0:
        raise OptionError(f"{name} = {given} has a negative weight")
    else:
        weights = np.diag(per_signal(name, given, count))
    if not 1e-50 < np.abs(weights).max() < 1e50:
        raise OptionError(f"{name} must have a positive weight, between 1e-50 and 1e50")
    return weights


@dataclass(frozen=True, eq=False)
class Objective:
    """``z = [state x; integrals * integrated errors; input u]``."""

    state: Array
    input: Array
    integral: tuple[int, ...]
    integrals: Array
    limits: Limits
    spans: Array
    """Half the range of each state, then of each input: by its limits, or else by the data."""
    dt: float
    periods: float = 25.0
    """The response time of the loop without integrators."""
    stiff: Callable[[Array], bool] | None = None
    """Set where the gain is to stand up to loads, more than to return from afar. It tells whether
    a gain is quiet enough under the sensors' noise."""

    @classmethod
    def of(cls, options: GainOptions, candidates: Candidates) -> "Objective":
        """Check the options against the plant's signals. `on_time_scale` completes the result."""
        d = candidates.polytopes[0].dictionary
        limits = Limits.of(options, d.n, d.p)
        state_limits = limits.states_near(d.x0, d.angles)
        for name, point, (low, high) in (
            ("input", d.u0, limits.inputs),
            ("state", d.x0, state_limits),
        ):
            if ((point < low) | (point > high)).any() and (name == "input" or d.x0.any()):
                raise OptionError(
                    f"the operating {name} {point} lies outside {name}_limits; "
                    "set operating_point and operating_input to where the plant can stay"
                )
        allowed = np.ptp(np.hstack([state_limits, limits.inputs]), axis=0)
        recorded = np.ptp(np.hstack([candidates.region, candidates.input_region]), axis=0)
        if options.joints:  # a URDF's limits are often far wider than the tuning_range
            allowed = np.minimum(allowed, 1.5 * recorded)
        spans = nonzero(np.where(np.isfinite(allowed), allowed, recorded) / 2)
        integral = locate("integral", options.integral, d.state_names)
        state = _weights("state_weights", options.state_weights, d.n)
        inputs = _weights("input_weights", options.input_weights, d.p)
        if not (options.state_weights or options.input_weights):
            state, inputs = np.diag(1 / spans[: d.n]), np.diag(1 / spans[d.n :])
            state[:, integral] *= _EMPHASIS
        if np.linalg.matrix_rank(inputs / (np.abs(inputs).max(axis=0) + 1e-300)) < d.p:
            raise OptionError("input_weights must give every input a positive weight")
        if len(integral) > d.p:
            raise OptionError(
                f"integral lists {len(integral)} states, but {d.p} input(s) can hold at most "
                f"{d.p} at a set-point"
            )
        integrals = np.linalg.norm(state, axis=0)[list(integral)]
        if integral and options.integral_weights:
            weights = per_signal("integral_weights", options.integral_weights, len(integral))
            integrals = np.array(weights)
        found = cls(state, inputs, integral, integrals, limits, spans, candidates.dt)
        if options.integral_weights:
            found.require_integral_weights()
        return found

    def require_integral_weights(self) -> None:
        """Refuse an integrator that nothing would make settle."""
        if (self.integrals <= 0).any():
            raise OptionError("integral_weights must be positive for every integrated state")

    def without_integrals(self) -> "Objective":
        """Return the objective of the same loop with no integral action."""
        return replace(self, integral=(), integrals=np.zeros(0))

    def loaded(self, polytope: Polytope, problem: Problem) -> Problem:
        """Return the problem to optimise on. A stiff objective's is pushed at its inputs."""
        if not self.stiff:
            return problem
        d = polytope.dictionary
        pushes = np.zeros((problem.size, d.p + d.n))
        pushes[: d.n, : d.p] = _LOAD * self.spans[d.n :] * d.held_input_effect(polytope.nominal)
        pushes[: d.n, d.p :] = np.diag(polytope.error)
        pushes = np.broadcast_to(pushes, (len(problem.A), *pushes.shape))
        return replace(problem, Bw=np.concatenate([_LOAD**2 * problem.Bw, pushes], axis=2))

    def problem(self, polytope: Polytope, models: Array, *, scaled: bool = True) -> Problem:
        """Return the problem on `models`, a stack from `polytope`, with the integrators added."""
        d, extra = polytope.dictionary, len(self.integral)
        size, split = d.size + extra, d.size + d.p
        A = np.tile(np.eye(size), (len(models), 1, 1))
        B = np.zeros((len(models), size, d.p))
        Bw = np.zeros((len(models), size, models.shape[2] - split))
        for index, model in enumerate(models):
            A[index, : d.size, : d.size], B[index, : d.size] = d.complete(model[:, :split])
        A[:, np.arange(d.size, size), list(self.integral)] = self.dt
        Bw[:, d.fitted], Bw[:, d.n : d.depth] = models[:, :, split:], polytope.shifted_Bw
        weights = block_diag(
            np.pad(self.state, ((0, 0), (0, d.size - d.n))), np.diag(self.integrals), self.input
        )
        scale = np.append(
            polytope.scale, polytope.scale[list(self.integral)] * self.periods * self.dt
        )
        return Problem(A, B, Bw, weights[:, :size], weights[:, size:], scale if scaled else None)
