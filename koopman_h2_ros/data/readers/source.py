"""What every kind of table offers."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...numerics import Array


class Column(NamedTuple):
    """The values of a column's filled cells, and which rows those are."""

    values: Array
    filled: Any

    def dense(self) -> Array:
        """Return a value for every row, NaN where the cell is empty."""
        if len(self.values) == len(self.filled):
            return self.values
        values = np.full(len(self.filled), np.nan)
        values[self.filled] = self.values
        return values


class Table(Protocol):
    """A source of named columns."""

    names: list[str]
    units: dict[int, set[str]]
    """The units of time that the file gives a column, apart from its name."""
    periods: dict[str, float]
    """The periods that the file states, each for the names that start with its key."""
    ordered: bool
    """Whether the order of the columns means something."""

    def holds_dates(self, index: int) -> bool:
        """Tell whether a column is read from dates, and so is in seconds."""

    def numeric(self) -> list[int]:
        """Return the columns of numbers."""

    def expand(self, name: str) -> list[tuple[str, int]]:
        """Return the name and the column of each signal that a name stands for."""

    def load(self, indices: Sequence[int], labels: int | None = None) -> dict[int, Column]:
        """Read some columns; column `labels` may hold words."""

    def peek(self, index: int) -> Array:
        """Return a column's first rows, NaN where they are empty."""
