"""What the lifted model adds to its linear part."""

import numpy as np

from ...identification.dynamics import Dynamics, Products
from ...identification.observables import Dictionary
from ...law.tables import Tables
from ...numerics import TURN, Array


class Residual:
    """A function of the tables' `entries`. Outside the data it stays what it is at the edge."""

    def __init__(self, tables: Tables, d: Dictionary, lifted: Dynamics | None) -> None:
        self._constant, self._count = tables.linear[:, -1:], len(tables.entries) - len(d.angles)
        self._terms = None
        if lifted and tables.lifted and isinstance(lifted.terms, Products):
            self._terms, self._slope = lifted.terms.of_entries(), tables.slope[:, : self._count]
            self._effects = lifted.rows[:, lifted.width + 1 :]
        x, u = np.eye(d.n)[:, d.angles], np.zeros((d.p, len(d.angles)))
        turned = np.vstack([d.at_rest(x, u), u])
        self._turned, self._turning = (
            turned[list(tables.entries)],
            x - tables.linear[:, :-1] @ turned,
        )

    def __call__(self, entries: Array, share: float = 1.0) -> Array:
        """Return a column for each one of `entries`; of the model's own part, only a `share`."""
        count, found = self._count, self._constant.repeat(entries.shape[1], axis=1)
        if wraps := count < len(entries):  # the model is the same on every turn
            turns = TURN * np.round(entries[count:] / TURN)
            entries = entries - self._turned @ turns
        if self._terms:
            low, high = self._terms.box[:, :, None]
            inside = np.minimum(np.maximum(entries[:count], low), high)
            found += self._effects.dot(self._terms(inside)) - self._slope.dot(inside)
        return share * found + self._turning @ turns if wraps else share * found
