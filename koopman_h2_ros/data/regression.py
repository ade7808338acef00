"""Small linear models, by which the readers test one reading of a log against another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..numerics import LARGEST, Array, nonzero

MOST_ROWS = 20_000


def lagged(values: Array, rows: Any, lags: Sequence[int]) -> Array:
    """Return a row for each of `rows`, with the columns of `values` at each lag."""
    return np.hstack([values[rows - lag] for lag in lags])


class Regression:
    """Predicts `wanted` from `known` and a constant, and tells what more columns would add."""

    def __init__(self, wanted: Array, known: Array) -> None:
        self.sound = (np.abs(np.hstack([wanted, known])) < LARGEST).all(axis=1)
        wanted, known = wanted[self.sound], known[self.sound]
        self.count = len(wanted)
        self.enough = self.count > 3 * known.shape[1] + 10
        if self.enough:
            known = known - known.mean(axis=0)
            U, sizes, _ = np.linalg.svd(known / nonzero(known.std(axis=0)), full_matrices=False)
            self._basis = U[:, sizes > 1e-10 * sizes[0]]
            self._errors, self._floor = self._rest(wanted), 1e-12 * wanted.var(axis=0) + 1e-300

    def _rest(self, columns: Array) -> Array:
        columns = columns - columns.mean(axis=0)
        return np.asarray(columns - self._basis @ (self._basis.T @ columns))

    def errors(self, more: Array | None = None) -> Array:
        """Return the errors in the sound rows, with the columns `more` too."""
        if more is None:
            return self._errors
        rest = self._rest(np.nan_to_num(more[self.sound]))
        return np.asarray(self._errors - rest @ np.linalg.lstsq(rest, self._errors, 1e-10)[0])

    def log_errors(self, more: Array | None = None) -> Array:
        """Return the logarithm of each column's mean squared error."""
        return np.log((self.errors(more) ** 2).mean(axis=0) + self._floor)
