"""The dictionary of observables g.

A *history* is ``[x_k, x_(k-1), ..., x_(k-d), u_(k-1), ..., u_(k-d)]``, measured from the
operating point, and ``g = [history, nonlinear terms]``. Samples are columns, as in the paper;
every method also takes a single sample as a vector.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..documents import read_array
from ..errors import FormatError, OptionError
from ..numerics import TURN, Array, wrap
from ..options import MAX_DELAYS
from .terms import Term, Terms, bump, label, monomial, sinusoid

MAX_OBSERVABLES = 200
MOBILE = 0.05
"""A state with less than this part in the rests of a model has only one value at rest."""


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A user's observables, with sample values by which a stored controller recognises it."""

    call: Callable[..., Any]
    probes: Array

    @cached_property
    def values(self) -> Array:
        """The function at the probes, one column each."""
        return self(self.probes)

    def __call__(self, states: Array) -> Array:
        """Evaluate the function on each column of `states`."""
        try:
            rows = [np.ravel(self.call(state.copy())) for state in np.atleast_2d(states.T)]
            values = np.array(rows, dtype=float).T
        except Exception as error:
            raise OptionError(
                "observables: the function must map one state vector to a vector of numbers, "
                f"but failed with {error!r}"
            ) from error
        return values if states.ndim == 2 else values[:, 0]


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The observables of one plant about one operating point, where they all vanish."""

    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    x0: Array
    u0: Array
    delays: int = 0
    terms: tuple[Term, ...] = ()
    angles: tuple[int, ...] = ()
    function: UserFunction | None = None

    @cached_property
    def n(self) -> int:
        """The number of states."""
        return len(self.state_names)

    @cached_property
    def p(self) -> int:
        """The number of inputs."""
        return len(self.input_names)

    @cached_property
    def past_inputs(self) -> int:
        """The position in a history where the past inputs start."""
        return self.n * (self.delays + 1)

    @cached_property
    def depth(self) -> int:
        """The length of a history."""
        return self.past_inputs + self.p * self.delays

    @cached_property
    def input_ages(self) -> Any:
        """(delays + 1, p): where each input is in ``[history; u]``, from the present back."""
        entries = [*range(self.depth, self.depth + self.p), *range(self.past_inputs, self.depth)]
        return np.reshape(entries, (-1, self.p))

    @cached_property
    def size(self) -> int:
        """The number of observables."""
        return self.depth + len(self.terms) + (len(self.function.values) if self.function else 0)

    @cached_property
    def fitted(self) -> list[int]:
        """The observables that a model must predict; the others only shift."""
        return [*range(self.n), *range(self.depth, self.size)]

    @property
    def labels(self) -> list[str]:
        """The name of each observable."""
        lags = range(1, self.delays + 1)
        entries = list(self.state_names)
        for names in (self.state_names, self.input_names):
            entries += [f"{name}[k-{lag}]" for lag in lags for name in names]
        entries += [label(term, entries) for term in self.terms]
        return entries + [f"f{i + 1}" for i in range(self.size - len(entries))]

    def linear(self) -> "Dictionary":
        """Return the dictionary of the history alone."""
        return replace(self, terms=(), function=None)

    def describe(self, terms: list[str] | None = None) -> str:
        """Summarise the dictionary in a line; or its history, with other `terms`."""
        terms = terms or self.labels[self.depth :]
        listed = ", ".join(terms) if len(terms) <= 6 else f"{len(terms)} nonlinear terms"
        return f"{self.delays} delay{'s' * (self.delays != 1)}, {listed or 'linear'}"

    @cached_property
    def evaluator(self) -> Terms:
        """Of the `terms`."""
        return Terms(self.terms)

    def _nonlinear(self, history: Array) -> Array:
        if not self.function:
            return self.evaluator(history)
        own = self.function((history[: self.n].T + self.x0).T)
        return np.concatenate([self.evaluator(history), own])

    @cached_property
    def origin(self) -> Array:
        """The nonlinear observables at the operating point, which g has taken off."""
        return self._nonlinear(np.zeros(self.depth))

    @cached_property
    def _has_origin(self) -> bool:
        return bool(self.origin.any())

    def lift(self, history: Array, out: Array | None = None) -> Array:
        """Return g, (size, ...), of histories, (depth, ...); in `out`, if that is given."""
        if self.size == self.depth and out is None:
            return history
        g = np.empty((self.size, *history.shape[1:])) if out is None else out
        g[: self.depth] = history
        if self.size > self.depth:
            values = self._nonlinear(history)
            g[self.depth :] = (values.T - self.origin).T if self._has_origin else values
        return g

    def at_rest(self, x: Array, u: Array) -> Array:
        """Return the history of a plant that has stayed at deviations `x` and `u`."""
        return np.concatenate([x] * (self.delays + 1) + [u] * self.delays)

    def advance(self, history: Array, u: Array, x_next: Array) -> Array:
        """Return the history one step later."""
        if not self.delays:
            return x_next.copy()
        split = self.past_inputs
        return np.concatenate([x_next, history[: split - self.n], u, history[split : -self.p]])

    def unwrap(self, history: Array, about: Array | None = None) -> None:
        """In place: bring angles within half a turn of `about`, and their past along smoothly."""
        for index in self.angles:
            centre = 0.0 if about is None else about[index]
            history[index] = centre + wrap(history[index] - centre)
            for row in range(index + self.n, self.past_inputs, self.n):
                history[row] -= TURN * np.round((history[row] - history[row - self.n]) / TURN)

    def rows_in(self, deeper: "Dictionary") -> list[int]:
        """Locate this dictionary's history in one with at least as many delays."""
        first = deeper.past_inputs
        return [*range(self.past_inputs), *range(first, first + self.p * self.delays)]

    def complete(self, rows: Array) -> tuple[Array, Array]:
        """Return A and B, given the rows of ``[A B]`` that predict the `fitted` observables."""
        identity = np.eye(self.size + self.p)
        full = np.empty((self.size, self.size + self.p))
        full[: self.depth] = self.advance(
            identity[: self.depth], identity[self.size :], rows[: self.n]
        )
        full[self.depth :] = rows[self.n :]
        return full[:, : self.size], full[:, self.size :]

    def slope(self) -> Array:
        """Return the derivative of g by the history, at the operating point."""
        steps = 1e-7 * np.eye(self.depth)
        slope = (self.lift(steps) - self.lift(-steps)) / 2e-7
        # In small units that step is large, and a monomial has no slope there.
        slope[self.depth :][[k for k, t in enumerate(self.terms) if t[0].kind == "linear"]] = 0.0
        return slope

    def linearise(self, rows: Array) -> tuple[Array, Array]:
        """Return A and B of the history, given the rows of ``[A B]`` that predict the state."""
        A, B = self.complete(np.pad(rows[: self.n], ((0, self.size - self.depth), (0, 0))))
        return A[: self.depth] @ self.slope(), B[: self.depth]

    def rests(self, rows: Array, sizes: Array) -> Array:
        """Return columns that span the (x, u) at which a linear model rests, over `sizes`."""
        x, u = np.split(np.diag(sizes), [self.n])
        drift = rows[: self.n] @ np.vstack([self.at_rest(x, u), u]) - x
        return np.linalg.svd(drift / sizes[: self.n, None])[2][self.n :].T

    def held_input_effect(self, rows: Array) -> Array:
        """Return how a constant input, past and present, moves the next state: (n, p)."""
        past = rows[: self.n, self.past_inputs : self.depth].reshape(self.n, self.delays, self.p)
        return rows[: self.n, self.size : self.size + self.p] + past.sum(axis=1)

    def to_document(self) -> dict[str, Any]:
        """Return the dictionary as plain data."""
        function = self.function
        return {
            "state_names": self.state_names,
            "input_names": self.input_names,
            "operating_point": self.x0,
            "operating_input": self.u0,
            "delays": self.delays,
            "terms": list(map(_stored_term, self.terms)),
            "angles": self.angles,
            "function": function and {"probes": function.probes, "values": function.values},
        }

    @classmethod
    def from_document(
        cls, stored: dict[str, Any], observables: Callable[..., Any] | None
    ) -> "Dictionary":
        """Rebuild a dictionary. A document holds no code: `observables` supplies a user's."""
        states, inputs = (tuple(map(str, stored[key])) for key in ("state_names", "input_names"))
        n, delays = len(states), stored["delays"]
        if type(delays) is not int or not 0 <= delays <= MAX_DELAYS or not (n and inputs):
            raise ValueError("its dictionary has no signals, or a bad number of delays")
        angles = tuple(stored["angles"])
        if not all(type(index) is int and 0 <= index < n for index in angles):
            raise ValueError("its dictionary lists an angle that is not a state")
        x0 = read_array(stored["operating_point"], n)
        return cls(
            states,
            inputs,
            x0,
            read_array(stored["operating_input"], len(inputs)),
            delays,
            tuple(_read_term(term, x0, delays) for term in stored["terms"]),
            angles,
            _recognise(stored["function"], observables, n) if stored["function"] else None,
        )


def completed(rests: Array, given: list[int], worth: Array) -> list[int]:
    """Add to `given` the worthiest states that are still free, among the columns of `rests`."""
    chosen = list(given)
    for step in range(rests.shape[1]):
        sizes = np.linalg.norm(rests, axis=1)
        if step >= len(chosen):
            if sizes.max() < MOBILE:
                break
            chosen.append(int((sizes * (sizes >= MOBILE) * worth).argmax()))
        row = rests[chosen[step]] / (sizes[chosen[step]] + 1e-300)
        rests = rests - np.outer(rests @ row, row)
    return chosen


def _stored_term(term: Term) -> dict[str, Any]:
    """Return a term as files spell those of a dictionary."""
    kind = {"linear": "monomial", "gauss": "rbf"}.get(term[0].kind, term[0].kind)
    if kind != "rbf":
        return {"kind": kind, "of": [factor.entry for factor in term], "centre": [], "width": []}
    centre, width = [-factor.shift for factor in term], [factor.scale for factor in term]
    return {"kind": kind, "of": [], "centre": centre, "width": width}


def _read_term(stored: dict[str, Any], x0: Array, delays: int) -> Term:
    kind, of, n = stored["kind"], tuple(stored["of"]), len(x0)
    if kind == "rbf":
        centre, width = read_array(stored["centre"], n), read_array(stored["width"], n)
        if width.min() > 0:
            return bump(centre, width)
    elif kind == "monomial" and len(of) > 1:
        if all(type(index) is int and 0 <= index < n * (delays + 1) for index in of):
            return monomial(*of)
    elif kind in ("sin", "cos") and len(of) == 1 and type(of[0]) is int and 0 <= of[0] < n:
        return sinusoid(kind, of[0], x0)
    raise ValueError(f"its dictionary has the unknown term {stored}")


def _recognise(stored: dict[str, Any], call: Callable[..., Any] | None, n: int) -> UserFunction:
    if call is None:
        raise FormatError(
            "this design uses your own function of the state, which no file can hold; "
            "pass that function as `observables`"
        )
    function = UserFunction(call, read_array(stored["probes"], n, -1))
    values = read_array(stored["values"], -1, -1)
    slack = 1e-9 * np.abs(values).max(axis=1, keepdims=True)
    if function.values.shape != values.shape or not (abs(function.values - values) <= slack).all():
        raise FormatError("`observables` is not the function that this design was made with")
    return function
