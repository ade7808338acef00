"""EDMD with inputs, by a streamed QR factorisation and a rank-revealing solve."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..data.episodes import Span
from ..errors import DataError
from ..numerics import Array, nonzero, square_root
from .observables import Dictionary
from .windows import batches

RANK_TOLERANCE = 1e-13
"""Directions this much weaker than the strongest, with columns normalised, are rounding."""


@dataclass(frozen=True)
class Factor:
    """A small matrix with the same least-squares fits and residuals as the whole data."""

    R: Array
    count: int

    @classmethod
    def of(cls, blocks: Iterable[Sequence[Array]]) -> "Factor":
        """Factor blocks of samples, each a sequence of (variables, samples) arrays."""
        R, count = None, 0
        for block in blocks:
            width, samples = sum(len(rows) for rows in block), block[0].shape[1]
            stack = np.empty((width, width + samples))
            stack[:, :width] = 0 if R is None else R.T
            np.concatenate(block, out=stack[:, width:])
            R = np.triu(lapack.dgeqrt(min(8, width), stack.T, overwrite_a=True)[0][:width])
            count += samples
        if R is None:
            raise DataError("too little data: no episode has a step with a full history")
        if not np.isfinite(R).all():
            raise DataError(
                "an observable overflows or is undefined on this data; lower `degree`, "
                "or check `observables`"
            )
        return cls(R, count)

    @classmethod
    def pool(cls, factors: Sequence["Factor"]) -> "Factor":
        """Return the factor of all the factors' data together."""
        return cls(cls.of([f.R.T] for f in factors).R, sum(f.count for f in factors))

    @property
    def rms(self) -> Array:
        """The root mean square of each variable."""
        return np.linalg.norm(self.R, axis=0) / np.sqrt(self.count)

    def solve(self, given: Sequence[int], wanted: Sequence[int]) -> Array:
        """Return the (wanted, given) least-squares coefficients, of least norm if not unique."""
        regressors = self.R[:, given]
        norms = nonzero(np.linalg.norm(regressors, axis=0))
        return np.linalg.lstsq(regressors / norms, self.R[:, wanted], RANK_TOLERANCE)[0].T / norms

    def errors(self, coefficients: Array, given: Sequence[int], wanted: Sequence[int]) -> Array:
        """Return E such that ``E @ E.T`` is the second moment of the residuals on this data."""
        return (self.R[:, wanted].T - coefficients @ self.R[:, given].T) / np.sqrt(self.count)


@dataclass(frozen=True)
class Fit:
    """One EDMD model, as the rows that predict the dictionary's `fitted` observables."""

    rows: Array
    """``[A B]``."""
    Bw: Array
    """The effect of the recorded disturbance; it has no columns if there is none."""
    offset: Array
    noise: Array
    """A square root of the residuals' second moment."""


def factorise(spans: Iterable[Span], dictionary: Dictionary) -> Factor:
    """Factor ``[g, u, w, 1, the fitted entries of g one step later]``."""

    def blocks() -> Iterable[Sequence[Array]]:
        for history, u, x_next, w in batches(spans, dictionary):
            later = dictionary.lift(dictionary.advance(history, u, x_next))
            ones = np.ones((1, u.shape[1]))
            yield dictionary.lift(history), u, w, ones, x_next, later[dictionary.depth :]

    with np.errstate(over="ignore", invalid="ignore"):
        return Factor.of(blocks())


def fit(factor: Factor, dictionary: Dictionary, *, constant: bool = False) -> Fit:
    """Solve ``g+ = A g + B u + B_w w``, plus an offset if `constant`, by least squares."""
    width = len(factor.R)
    first = width - len(dictionary.fitted)
    given, wanted = range(first if constant else first - 1), range(first, width)
    solution = factor.solve(given, wanted)
    noise = square_root(factor.errors(solution, given, wanted))
    split = dictionary.size + dictionary.p
    offset = solution[:, -1] if constant else np.zeros(len(solution))
    return Fit(solution[:, :split], solution[:, split : first - 1], offset, noise)
