"""EDMD with inputs, by a streamed triangular factorisation and a rank-revealing solve."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from ..data.episodes import Span, count_pairs
from ..errors import DataError
from ..numerics import Array, nonzero, square_root
from .observables import Dictionary
from .windows import batches, thin

RANK_TOLERANCE = 1e-13
"""Directions this much weaker than the strongest, with columns normalised, are rounding."""
_GUIDE = 3000
_BENIGN = 100.0
"""Up to this condition number, a Gram matrix loses at most four of sixteen digits."""


@dataclass(frozen=True)
class QR:
    """A small matrix with the same least-squares fits and residuals as the whole data."""

    R: Array
    count: int

    @classmethod
    def of(cls, blocks: Iterable[Sequence[Array]]) -> "QR":
        """QR blocks of samples, each a sequence of (variables, samples) arrays."""
        R, count = None, 0
        for block in blocks:
            width, samples = sum(len(rows) for rows in block), block[0].shape[1]
            stack = np.empty((width, width + samples))
            stack[:, :width] = 0 if R is None else R.T
            np.concatenate(block, out=stack[:, width:])
            R = np.triu(lapack.dgeqrt(min(16, width), stack.T, overwrite_a=True)[0][:width])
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
    def pool(cls, factors: Sequence["QR"]) -> "QR":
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


def _stacks(spans: Iterable[Span], d: Dictionary) -> Iterator[Array]:
    """Yield ``[g, u, w, 1, the fitted entries of g one step later]``, in one reused array."""
    stack = np.empty((0, 0))
    for history, u, x_next, w in batches(spans, d):
        ones = d.size + d.p + len(w)
        if stack.shape[1] != u.shape[1]:
            stack = np.empty((ones + 1 + len(d.fitted), u.shape[1]))
        d.lift(history, stack[: d.size])
        stack[d.size : d.size + d.p], stack[d.size + d.p : ones], stack[ones] = u, w, 1.0
        if d.delays:
            stack[ones + 1 :] = d.lift(d.advance(history, u, x_next))[d.fitted]
        else:
            d.lift(x_next, stack[ones + 1 :])
        yield stack


def _condition(R: Array) -> float:
    return float(np.linalg.cond(R / nonzero(np.linalg.norm(R, axis=0))))


def _by_cholesky(spans: Sequence[Span], d: Dictionary) -> QR | None:
    """QR long data through its Gram matrix, in a quarter of the time; None where unsafe.

    A Gram matrix squares the condition number. So the regressors are first made nearly
    orthonormal, by the QR factor of a sample, and the result counts only if they were.
    """
    guide = QR.of([stack] for stack in _stacks(thin(spans, _GUIDE), d)).R
    k = len(guide) - len(d.fitted)
    guide, gram = np.asfortranarray(guide[:k, :k]), np.zeros_like(guide)
    if not (condition := _condition(guide)) < 1e-3 / RANK_TOLERANCE:
        return None
    whiten = condition > _BENIGN / 2
    for stack in _stacks(spans, d):
        if whiten:
            stack[:k] = blas.dtrsm(1.0, guide, stack[:k].T, side=1, overwrite_b=True).T
        gram += stack @ stack.T
    top, failed = lapack.dpotrf(gram[:k, :k])
    if failed or not np.isfinite(gram).all() or _condition(top) > _BENIGN:
        return None
    cross = solve_triangular(top, gram[:k, k:], trans="T")
    sizes = nonzero(np.sqrt(gram.diagonal()[k:]))
    values, vectors = np.linalg.eigh((gram[k:, k:] - cross.T @ cross) / np.outer(sizes, sizes))
    rest = (vectors * np.sqrt(np.maximum(values, 0))).T * sizes
    R = np.block([[top @ guide if whiten else top, cross], [np.zeros_like(cross.T), rest]])
    return QR(R, count_pairs(spans, d.delays))


def factorise(spans: Sequence[Span], dictionary: Dictionary) -> QR:
    """QR ``[g, u, w, 1, the fitted entries of g one step later]``."""
    long = count_pairs(spans, dictionary.delays) > 4 * _GUIDE
    with np.errstate(over="ignore", invalid="ignore"):
        quick = _by_cholesky(spans, dictionary) if long else None
        return quick or QR.of([stack] for stack in _stacks(spans, dictionary))


def fit(factor: QR, dictionary: Dictionary, *, constant: bool = False) -> Fit:
    """Solve ``g+ = A g + B u + B_w w``, plus an offset if `constant`, by least squares."""
    width = len(factor.R)
    first = width - len(dictionary.fitted)
    given, wanted = range(first if constant else first - 1), range(first, width)
    solution = factor.solve(given, wanted)
    noise = square_root(factor.errors(solution, given, wanted))
    split = dictionary.size + dictionary.p
    offset = solution[:, -1] if constant else np.zeros(len(solution))
    return Fit(solution[:, :split], solution[:, split : first - 1], offset, noise)
