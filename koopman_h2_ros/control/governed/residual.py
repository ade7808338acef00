"""What the lifted model adds to its linear part: ``d = constant + E terms(v) - slope v``."""

import numpy as np

from ...identification.forward.dynamics import Dynamics
from ...identification.observables import Dictionary
from ...identification.terms import Terms
from ...law.tables import Tables
from ...numerics import TURN, Array, clip


class Residual:
    """A function of the tables' `entries`. Beyond the `box` it stays what it is at the edge."""

    def __init__(self, tables: Tables, d: Dictionary, lifted: Dynamics | None) -> None:
        self._constant, self._count = tables.linear[:, -1:], len(tables.entries) - len(d.angles)
        self._slope = tables.slope[:, : self._count]
        self.terms, self.box = Terms(), np.zeros((2, 0))
        self.effects: Array = np.zeros((d.n, 0))
        if lifted and tables.lifted and lifted.box is not None:
            entries, factors = lifted.terms.entries, lifted.terms.factors
            self.terms = lifted.terms.moved({entry: k for k, entry in enumerate(entries)})
            self.effects = lifted.rows[:, lifted.width + 1 :]
            # An entry that only sines and cosines depend on needs no bounds.
            bounded = {
                i for f in factors if f.kind not in ("sin", "cos") for i in (f.entry, f.minus)
            }
            is_bounded = [entry in bounded for entry in entries]
            self.box = np.where(is_bounded, lifted.box[:, entries], [[-np.inf], [np.inf]])
        x, u = np.eye(d.n)[:, d.angles], np.zeros((d.p, len(d.angles)))
        turn = np.vstack([d.at_rest(x, u), u])
        self.turned, self.turning = turn[list(tables.entries)], x - tables.linear[:, :-1] @ turn
        """How a turn of each angle changes the entries, and the residual."""

    def __call__(self, entries: Array, share: float = 1.0) -> Array:
        """Return a column for each one of `entries`; of the model's own part, only a `share`."""
        count, found = self._count, self._constant.repeat(entries.shape[1], axis=1)
        wraps = count < len(entries)
        if wraps:  # the model is the same on every turn
            turns = TURN * np.round(entries[count:] / TURN)
            entries = entries - self.turned @ turns
        if self.terms.products:
            inside = clip(entries[:count], *self.box[:, :, None])
            found += self.effects.dot(self.terms(inside)) - self._slope.dot(inside)
        return share * found + self.turning @ turns if wraps else share * found
