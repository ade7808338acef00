"""The recent states and inputs, of the plant or of its reference model."""

import numpy as np

from ..identification.observables import Dictionary
from ..numerics import Array, wrap
from ..options import MAX_DELAYS

BRIDGE = 5
"""Up to this many missing samples are made up for."""


class History:
    """A row ``[x, u]`` for each step, in the plant's units. The first row is the present."""

    def __init__(self, n: int, p: int) -> None:
        self.rows: Array = np.zeros((MAX_DELAYS + 1, n + p))
        self.x, self.u = self.rows[0, :n], self.rows[0, n:]
        self.empty = True

    def fill(self, row: Array) -> None:
        """Make it the history of a plant that has rested."""
        self.rows[:], self.empty = row, False

    def advance(self) -> None:
        """Make the present the past."""
        self.rows[1:] = self.rows[:-1]

    def add(self, x: Array, u: Array) -> None:
        """Note a whole step."""
        self.x[:], self.u[:] = x, u
        if self.empty:
            self.fill(self.rows[0])
        self.advance()

    def bridge(self, x: Array, missed: int, u: Array, angles: tuple[int, ...]) -> None:
        """Keep the rows evenly spaced over a gap before `x`, in which `u` has acted."""
        last = self.rows[1, : len(x)].copy()
        change = x - last
        change[list(angles)] = wrap(change[list(angles)])
        for k in range(1, (missed + 1) * (not self.empty)):
            self.add(last + change * k / (missed + 1), u)


class Window:
    """Reads a dictionary's history from the rows, measured from the operating point."""

    def __init__(self, d: Dictionary) -> None:
        places = np.arange((d.delays + 1) * (d.n + d.p)).reshape(-1, d.n + d.p)
        self._places = np.append(places[:, : d.n], places[1:, d.n :])
        self._zero = d.at_rest(d.x0, d.u0)

    def __call__(self, history: History) -> Array:
        """Return the history that ends in the present state."""
        return history.rows.take(self._places) - self._zero
