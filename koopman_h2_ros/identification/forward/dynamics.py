"""A nonlinear model that predicts the next state from a history and an input.

Its argument is ``v = [history, u]``, measured from the operating point, with samples as columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...documents import read_array
from ...numerics import TURN, Array, clip
from ...options import MAX_DELAYS
from ...options.declaration import choice, integer, number, positive
from ..observables import Dictionary
from ..terms import FUNCTIONS, Factor, Terms

_NO_TERMS = Terms()
_MOST_FACTORS = 64


@dataclass(frozen=True, eq=False)
class Dynamics:
    """``x+ = rows @ [v; 1; terms(v); own(x)]``."""

    signals: Dictionary
    """The linear dictionary of the history."""
    rows: Array
    terms: Terms = _NO_TERMS
    box: Array | None = None
    """The lowest and highest v. Beyond it, each term keeps the value that it has at the edge."""
    own: Callable[[Array], Array] | None = None
    """A user's observables, which no file holds."""

    def __post_init__(self) -> None:  # as they are from a file, so that sums round alike
        object.__setattr__(self, "rows", np.ascontiguousarray(self.rows))

    @classmethod
    def of_dictionary(cls, d: Dictionary, rows: Array, offset: Array) -> "Dynamics":
        """Return the model ``x+ = rows @ [g; u] + offset``."""
        history, terms, inputs = np.hsplit(rows[: d.n], [d.depth, d.size])
        constant = offset[: d.n] - terms @ d.origin
        rows = np.column_stack([history, inputs, constant, terms])
        return cls(d.linear(), rows, d.evaluator, own=d.function)

    def on_dictionary(self, d: Dictionary) -> tuple[Array, Array]:
        """Return the rows and the offset from which `of_dictionary` would make this model."""
        history, inputs, constant, terms = np.hsplit(
            self.rows, [d.depth, self.width, self.width + 1]
        )
        return np.hstack([history, terms, inputs]), constant[:, 0] + terms @ d.origin

    @cached_property
    def width(self) -> int:
        """The length of v."""
        return self.signals.depth + self.signals.p

    @property
    def linear(self) -> bool:
        """Whether there are no terms."""
        return self.rows.shape[1] == self.width + 1

    def _turns(self, v: Array) -> Array:
        """Return the whole turns by which the angles in v lie from the operating point."""
        d, turns = self.signals, np.zeros_like(v)
        for index in d.angles:
            turns[index : d.past_inputs : d.n] = TURN * np.round(v[index] / TURN)
        return turns

    def nonlinear(self, v: Array) -> Array:
        """Return the rows of the terms."""
        if self.box is not None:
            v = clip(v, self.box[0][:, None], self.box[1][:, None])
        if not self.own:
            return self.terms(v)
        return np.vstack([self.terms(v), self.own(v[: self.signals.n] + self.signals.x0[:, None])])

    def features(self, v: Array) -> Array:
        """Return what `rows` multiplies."""
        v = v - self._turns(v) if self.signals.angles else v
        ones = np.ones((1, v.shape[1]))
        return np.concatenate((v, ones) if self.linear else (v, ones, self.nonlinear(v)))

    def step(self, v: Array, rows: Array | None = None) -> Array:
        """Return the next states, unwrapped; with `rows`, by other rows for each sample."""
        features = self.features(v)
        x = self.rows @ features if rows is None else np.einsum("kij,jk->ik", rows, features)
        return x + self._turns(v)[: len(x)] if self.signals.angles else x

    def slopes(self, v: Array, steps: Array) -> Array:
        """Return the slope of `step` at each sample, over ± `steps` of v: (samples, n, width)."""
        found = np.tile(self.rows[:, : self.width], (v.shape[1], 1, 1))
        if self.linear:
            return found
        v, effects = v - self._turns(v), self.rows[:, self.width + 1 :]
        for entry in {*self.terms.entries, *range(self.signals.n if self.own else 0)}:
            step = steps[entry] * np.eye(self.width)[:, [entry]]
            rise = self.nonlinear(v + step) - self.nonlinear(v - step)
            found[:, :, entry] += (effects @ rise).T / (2 * steps[entry])
        return found

    def on_history(self, deeper: Dictionary) -> "Dynamics":
        """Return the same model, as a function of a history with at least as many delays."""
        width = deeper.depth + deeper.p
        place = [*self.signals.rows_in(deeper), *range(deeper.depth, width)]
        rows = np.zeros((deeper.n, self.rows.shape[1] + width - self.width))
        rows[:, place], rows[:, width:] = np.hsplit(self.rows, [self.width])
        box = None
        if self.box is not None:
            box = np.zeros((2, width))
            box[:, place] = self.box
        return Dynamics(deeper, rows, self.terms.moved(place), box, self.own)

    def to_document(self) -> dict[str, Any]:
        """Return plain data."""
        terms = [[factor._asdict() for factor in term] for term in self.terms.products]
        box = np.zeros((2, 0)) if self.box is None else self.box
        return {"delays": self.signals.delays, "rows": self.rows, "terms": terms, "box": box}

    @classmethod
    def from_document(cls, stored: dict[str, Any], d: Dictionary) -> "Dynamics":
        """Read a stored model of the signals of `d`."""
        signals = replace(d.linear(), delays=integer(0, MAX_DELAYS)(stored["delays"]))
        width = signals.depth + d.p
        entry = integer(0, width - 1)

        def factor(f: dict[str, Any]) -> Factor:
            minus = None if f["minus"] is None else entry(f["minus"])
            kind, scale, shift = choice(*FUNCTIONS)(f["kind"]), positive(f["scale"]), f["shift"]
            return Factor(kind, entry(f["entry"]), scale, number()(shift), minus)

        terms = tuple(tuple(map(factor, term)) for term in stored["terms"])
        if any(not 0 < len(term) <= _MOST_FACTORS for term in terms):
            raise ValueError(f"a term of its forward model is not 1 to {_MOST_FACTORS} factors")
        rows = read_array(stored["rows"], d.n, width + 1 + len(terms))
        return cls(
            signals, rows, Terms(terms), read_array(stored["box"], 2, width) if terms else None
        )
