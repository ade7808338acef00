"""A bound on a gain's H2 cost over a whole polytope, without a semidefinite programme.

Let ``F(a)`` be the closed loop at convex weights a. Suppose that one vertex is stable, and that
for a symmetric polynomial ``P(a)``

    R(a) = P(a) - F(a)' P(a) F(a) - Z'Z

is positive definite everywhere. Then no pole of ``F(a)`` can touch the unit circle, so every
model is stable; and ``P(a)`` lies above the cost-to-go, so the cost is at most
``tr(Bw(a)' P(a) Bw(a))``. Both hold everywhere if they hold for the Bernstein coefficients.

`verify` checks exactly that, and trusts nothing else. `certify` searches for a P that passes.
"""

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
_CUTS = 60


def _work(problem: Problem, degree: int) -> int:
    vertices = len(problem.A)
    return simplex.count(vertices, degree + 2) * max(problem.size**2, vertices)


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


def _remainder(F: Array, Z: Array, P: Array, degree: int) -> Array:
    identity = np.broadcast_to(np.eye(F.shape[1]), F.shape)
    step = simplex.congruence(P, degree, F) + Z.T @ Z
    return symmetric(simplex.congruence(P, degree, identity) - step)


def _rounding(problem: Problem, S: Array, P: Array, degree: int) -> Array:
    """Return a diagonal that dominates the rounding error in every coefficient of R."""
    F = (np.abs(problem.A) + np.abs(problem.B) @ np.abs(S)).max(axis=0)
    Z = np.abs(problem.Cz) + np.abs(problem.Dzu) @ np.abs(S)
    largest = np.abs(P).max(axis=0)
    sizes = largest + F.T @ largest @ F + Z.T @ Z
    operations = 2 * (problem.size + len(problem.A) + len(S) + degree) + len(Z)
    root = np.sqrt(sizes.diagonal()) + np.finfo(float).tiny ** 0.25
    return operations * np.finfo(float).eps * root * (sizes @ (1 / root))


def verify(problem: Problem, S: Array, P: Array, degree: int) -> float | None:
    """Return the bound that the coefficients `P` prove for the gain `S`, or None."""
    F, Z = problem.closed(S)
    P = symmetric(P)
    if not (np.isfinite(P).all() and np.isfinite(F).all() and spectral_radius(F).max() < 1):
        return None
    try:
        np.linalg.cholesky(_remainder(F, Z, P, degree) - np.diag(_rounding(problem, S, P, degree)))
    except np.linalg.LinAlgError:
        return None
    costs = np.trace(simplex.congruence(P, degree, problem.Bw), axis1=1, axis2=2)
    return float(costs.max()) * (1 + 1e-9)


def _cover(deficits: Array) -> Array:
    """Return a small positive matrix whose addition makes all of `deficits` semidefinite."""
    lowest = np.linalg.eigvalsh(deficits)[:, 0]
    cover = np.zeros(deficits.shape[1:])
    for index in np.argsort(lowest)[: min(200, np.count_nonzero(lowest < 0))]:
        values, vectors = np.linalg.eigh(deficits[index] + cover)
        cover -= (vectors * np.minimum(values, 0)) @ vectors.T
    return cover


def _search(problem: Problem, S: Array, degree: int) -> tuple[float | None, float]:
    """Return a bound proved at this degree, and the largest true cost seen on its lattice.

    P interpolates the cost-to-go of ``Z'Z + extra``, and `extra` grows until R is positive.
    It costs ``tr(extra Q)``, so deficits are covered in the metric of the Gramian Q.
    """
    vertices, size = len(problem.A), problem.size
    points = problem.at(simplex.lattice(vertices, degree))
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
        return P if degree == 1 else np.tensordot(simplex.interpolator(vertices, degree), P, 1)

    extra = back @ back.T * 1e-8 * max(attained, 1e-12) / size
    extra += 4 * np.diag(_rounding(problem, S, interpolate(Z.T @ Z + extra), degree))
    previous = np.inf
    for attempt in range(12):
        P = interpolate(Z.T @ Z + extra)
        if (bound := verify(problem, S, P, degree)) is not None:
            return bound, attained
        R = _remainder(F, Z, P, degree) - 2 * np.diag(_rounding(problem, S, P, degree))
        cover = _cover(metric.T @ R @ metric)
        deficit = float(np.trace(cover))
        if attempt > 2 and deficit > previous:
            break
        previous = deficit
        cover = (1.1 + 0.2 * attempt) * cover + 0.01 * deficit / size * np.eye(size)
        extra = extra + back @ cover @ back.T
    return None, attained


def _bound_piece(piece: Problem, S: Array, seen: float) -> tuple[float, float]:
    """Raise the degree until the bound is tight. Return it, and the largest true cost seen."""
    best = np.inf
    for degree in _DEGREES:
        limit = MAX_WORK if best == np.inf else _CHEAP_WORK
        if degree > 1 and (
            _work(piece, degree) > limit or simplex.count(len(piece.A), degree) > 500
        ):
            break
        bound, attained = _search(piece, S, degree)
        best, seen = min(best, np.inf if bound is None else bound), max(seen, attained)
        if best <= _TIGHT * seen or len(piece.A) == 1:
            break
    return best, seen


def _bisect(piece: Problem, S: Array) -> list[Problem]:
    """Cut the edge along which the closed loop changes most."""
    F = piece.closed(S)[0].reshape(len(piece.A), -1)
    lengths = np.array([np.linalg.norm(F - row, axis=1) for row in F])
    ends = list(np.unravel_index(lengths.argmax(), lengths.shape))
    halves = []
    for end in ends:
        alphas = np.eye(len(F))
        alphas[end] = alphas[ends].mean(axis=0)
        halves.append(piece.at(alphas))
    return halves


def certify(problem: Problem, S: Array) -> float | None:
    """Return a bound on the squared H2 norm of every model in the polytope, or None.

    Where one polynomial is not enough, the piece with the worst bound is cut in two. The model
    is fixed, so each piece may have a P of its own.
    """
    require_fit(problem)
    scaled = problem.normalised()
    S = S / scaled.gain
    bound, seen = _bound_piece(scaled.problem, S, 0.0)
    pieces = [(bound, scaled.problem)]
    cuts = min(_CUTS, MAX_WORK // _work(problem, 3)) if len(problem.A) > 1 else 0
    for _ in range(cuts):
        if pieces[-1][0] <= _LOOSE * seen:
            break
        whole, worst = pieces.pop()
        for half in _bisect(worst, S):
            bound, seen = _bound_piece(half, S, seen)
            pieces.append((min(bound, whole), half))
        pieces.sort(key=lambda piece: piece[0])
    bound = pieces[-1][0]
    return bound * scaled.cost if max(bound, seen) < np.inf else None
