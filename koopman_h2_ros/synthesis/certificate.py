"""A bound on a gain's H2 cost over a whole polytope, without a semidefinite programme.

Let ``F(a)`` be the closed loop at convex weights a. Suppose that one vertex is stable, and that
for a symmetric polynomial ``P(a)``

    R(a) = P(a) - F(a)' P(a) F(a) - Z'Z

is positive definite everywhere. Then no pole of ``F(a)`` can touch the unit circle, so every
model is stable; and ``P(a)`` lies above the cost-to-go, so the cost is at most
``tr(Bw(a)' P(a) Bw(a))``. Both hold everywhere if they hold for the Bernstein coefficients.

`verify` checks exactly that, and trusts nothing else. `certify` searches for a P that passes.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ..errors import SynthesisError
from ..numerics import Array, spectral_radius, symmetric, transpose
from . import simplex
from .problem import Lyapunov, Problem

MAX_WORK = 6_000_000
"""The most entries in all the coefficients of R: 48 MB a copy."""
_CHEAP_WORK = 400_000
"""Beyond this, the degree is raised only to find a certificate, not to tighten one."""
_TIGHT = 1.02
_LOOSE = 1.05
"""Above these multiples of the largest cost seen, the degree is raised, or a piece is cut."""
_DEGREES = (1, 2, 3, 4)
EFFORT = 40_000_000
"""The `Budget` of a certificate: about five seconds."""
_OVERHEAD = 6000


class Budget:
    """Bounds a search by its work and not by the clock, so that results repeat.

    The unit is one entry of R, formed and tested once.
    """

    def __init__(self, work: float) -> None:
        self.left = work


def _work(problem: Problem, degree: int) -> int:
    return simplex.count(problem.shape, degree + 2) * max(problem.size**2, len(problem.A))


def fits(problem: Problem) -> bool:
    """Tell whether the problem is within the certificate's limit of size."""
    return _work(problem, 1) <= MAX_WORK


def require_fit(problem: Problem) -> None:
    """Refuse a problem past the limit of size."""
    if not fits(problem):
        raise SynthesisError(
            f"too large for the direct solver: {problem.size} observables on {len(problem.A)} "
            "vertices; its limit is about 200 observables on 8 vertices, 85 on 16 and 11 on 64. "
            "Merge data sets, or lower degree, delays or h"
        )


def _remainder(F: Array, Z: Array, P: Array, shape: simplex.Shape, degree: int) -> Array:
    step = simplex.congruence(P, shape, degree, F) + Z.T @ Z
    return symmetric(simplex.congruence(P, shape, degree) - step)


def _rounding(problem: Problem, S: Array, P: Array, degree: int) -> Array:
    """Return a diagonal that dominates the rounding error in every coefficient of R."""
    S = problem.padded(S)
    F = (np.abs(problem.A) + np.abs(problem.B) @ np.abs(S)).max(axis=0)
    Z = np.abs(problem.Cz) + np.abs(problem.Dzu) @ np.abs(S)
    largest = np.abs(P).max(axis=0)
    sizes = largest + F.T @ largest @ F + Z.T @ Z
    operations = 2 * (problem.size + len(problem.A) + len(S) + degree) + len(Z)
    root = np.sqrt(sizes.diagonal()) + np.finfo(float).tiny ** 0.25
    return operations * np.finfo(float).eps * root * (sizes @ (1 / root))


def _definite(stack: Array) -> bool:
    try:
        np.linalg.cholesky(stack)
    except np.linalg.LinAlgError:
        return False
    return True


def verify(problem: Problem, S: Array, P: Array, degree: int) -> float | None:
    """Return the bound that the coefficients `P` prove for the gain `S`, or None."""
    F, Z = problem.closed(S)
    P = symmetric(P)
    if not (np.isfinite(P).all() and np.isfinite(F).all() and spectral_radius(F).max() < 1):
        return None
    R = _remainder(F, Z, P, problem.shape, degree)
    if not _definite(R - np.diag(_rounding(problem, S, P, degree))):
        return None
    costs = np.trace(simplex.congruence(P, problem.shape, degree, problem.Bw), axis1=1, axis2=2)
    return float(costs.max()) * (1 + 1e-9)


def _cover(deficits: Array) -> Array:
    """Return a small positive matrix whose addition makes all of `deficits` semidefinite."""
    lowest = np.linalg.eigvalsh(deficits)[:, 0]
    cover = np.zeros(deficits.shape[1:])
    for index in np.argsort(lowest)[: min(40, np.count_nonzero(lowest < 0))]:
        values, vectors = np.linalg.eigh(deficits[index] + cover)
        cover -= (vectors * np.minimum(values, 0)) @ vectors.T
    return cover


def _search(problem: Problem, S: Array, degree: int, budget: Budget) -> tuple[float | None, float]:
    """Return a bound proved at this degree, and the largest true cost seen on its lattice.

    P interpolates the cost-to-go of ``Z'Z + extra``, and `extra` grows until R is positive.
    It costs ``tr(extra Q)``, so deficits are covered in the metric of the Gramian Q.
    """
    shape, size = problem.shape, problem.size
    points = problem.at(simplex.lattice(shape, degree))
    lyapunov = Lyapunov(points.closed(S)[0])
    if not lyapunov.stable:
        return None, np.inf
    F, Z = problem.closed(S)
    Q = lyapunov.gramian(points.Bw @ transpose(points.Bw))
    attained = float(np.trace(Z @ Q @ Z.T, axis1=1, axis2=2).max())
    values, vectors = np.linalg.eigh(Q.mean(axis=0))
    roots = np.sqrt(np.maximum(values, 0) + 1e-4 * values[-1])
    metric, back = vectors * roots, vectors / roots

    def interpolate(M: Array) -> Array:
        P = lyapunov.cost_to_go(M)
        return P if degree == 1 else np.tensordot(simplex.interpolator(shape, degree), P, 1)

    extra = back @ back.T * 1e-8 * max(attained, 1e-12) / size
    extra += 4 * np.diag(_rounding(problem, S, interpolate(Z.T @ Z + extra), degree))
    previous = np.inf
    for attempt in range(12):
        P = interpolate(Z.T @ Z + extra)
        budget.left -= _work(problem, degree) + _OVERHEAD
        R = _remainder(F, Z, P, shape, degree) - 2 * np.diag(_rounding(problem, S, P, degree))
        if _definite(R):
            return verify(problem, S, P, degree), attained
        cover = _cover(metric.T @ R @ metric)
        deficit = float(np.trace(cover))
        if attempt > 1 and deficit > previous:
            break
        previous = deficit
        cover = (1.1 + 0.2 * attempt) * cover + 0.01 * deficit / size * np.eye(size)
        extra = extra + back @ cover @ back.T
    return None, attained


def _bound_piece(piece: Problem, S: Array, seen: float, budget: Budget) -> tuple[float, float]:
    """Raise the degree until the bound is tight. Return it, and the largest true cost seen."""
    best = np.inf
    for degree in _DEGREES[:1] if piece.box else _DEGREES:  # cutting a box gains more, for the work
        limit = min(MAX_WORK if best == np.inf else _CHEAP_WORK, budget.left / 2)
        if degree > 1 and (
            _work(piece, degree) > limit or simplex.count(piece.shape, degree) > 500
        ):
            break
        bound, attained = _search(piece, S, degree, budget)
        best, seen = min(best, np.inf if bound is None else bound), max(seen, attained)
        if best <= _TIGHT * seen or len(piece.A) == 1:
            break
    return best, seen


def _bisect(piece: Problem, S: Array) -> list[Problem]:
    """Cut across the edge along which the closed loop changes most, measured by its cost-to-go."""
    shape = piece.shape
    F, Z = piece.closed(S)
    if (lyapunov := Lyapunov(F.mean(axis=0)[None])).stable:
        values, vectors = np.linalg.eigh(lyapunov.cost_to_go(Z.T @ Z)[0])
        roots = np.sqrt(np.maximum(values, 0) + 1e-8 * values[-1] + 1e-300)
        F = (vectors * roots).T @ F @ (vectors / roots)
    F = F.reshape(*shape, -1)
    sides = [np.moveaxis(F, axis, 0).reshape(shape[axis], -1) for axis in range(len(shape))]
    lengths = [np.array([np.linalg.norm(side - row, axis=1) for row in side]) for side in sides]
    axis = int(np.argmax([each.max() for each in lengths]))
    ends = list(np.unravel_index(lengths[axis].argmax(), lengths[axis].shape))
    halves = []
    for end in ends:
        alphas = [np.eye(vertices) for vertices in shape]
        alphas[axis][end] = alphas[axis][ends].mean(axis=0)
        halves.append(replace(piece.at(reduce(np.kron, alphas)), box=piece.box))
    return halves


def certify(sets: Sequence[Problem], S: Array, budget: Budget | None = None) -> float | None:
    """Return a bound on the squared H2 norm of every model in any of the sets, or None.

    Where one polynomial is not enough, the piece with the worst bound is cut in two, while the
    budget lasts. The model is fixed, so each piece may have a P of its own.
    """
    budget = budget or Budget(EFFORT)
    for problem in sets:
        require_fit(problem)
    scaled = Problem.joined(sets).normalised()
    whole, S = scaled.problem, S / scaled.gain
    F, Z = whole.closed(S)
    if not (lyapunov := Lyapunov(F)).stable:
        return None
    seen = float((whole.Bw * (lyapunov.cost_to_go(Z.T @ Z) @ whole.Bw)).sum(axis=(1, 2)).max())
    corners = np.split(np.eye(len(F)), np.cumsum([len(problem.A) for problem in sets])[:-1])
    waiting = [replace(whole.at(own), box=p.box) for own, p in zip(corners, sets, strict=True)]
    pieces: list[tuple[float, Problem]] = []
    known, reserve = np.inf, budget.left - EFFORT / 20  # a mere tightening gets little
    while True:
        for piece in waiting:
            bound, seen = _bound_piece(piece, S, seen, budget)
            if seen == np.inf or (min(bound, known) == np.inf and budget.left <= 0):
                return None
            pieces.append((min(bound, known), piece))
        pieces.sort(key=lambda piece: piece[0])
        known, worst = pieces.pop()
        spent = budget.left - (reserve if known < np.inf else 0) < 4 * _work(worst, 1)
        if known <= _LOOSE * seen or spent or len(worst.A) == 1:
            return known * scaled.cost if known < np.inf else None
        waiting = _bisect(worst, S)
