"""Matrix polynomials on a product of simplices of convex weights, in Bernstein form.

A `Shape` gives each simplex's number of vertices: ``(5,)`` is the hull of five models, and
``(2, 2)`` a box with two parameters. A polynomial of degree d is a stack of coefficients, one for
each choice of a multiset of d vertices from every simplex. Its value anywhere is a convex
combination of those coefficients.
"""

from functools import lru_cache, reduce
from itertools import combinations_with_replacement
from math import comb, factorial, prod
from typing import Any

import numpy as np

from ..numerics import Array, transpose

Shape = tuple[int, ...]


def count(shape: Shape, degree: int) -> int:
    """Return the number of coefficients of a polynomial."""
    return prod(comb(vertices + degree - 1, degree) for vertices in shape)


@lru_cache(maxsize=32)
def _exponents(vertices: int, degree: int) -> Any:
    multisets = combinations_with_replacement(range(vertices), degree)
    return np.array([np.bincount(multiset, minlength=vertices) for multiset in multisets])


def lattice(shape: Shape, degree: int) -> Array:
    """Return the weights on the corners at multiples of ``1 / degree``, one row each."""
    return np.asarray(reduce(np.kron, [_exponents(size, degree) / degree for size in shape]))


@lru_cache(maxsize=16)
def interpolator(shape: Shape, degree: int) -> Array:
    """Return the matrix that turns values on the `lattice` into coefficients."""
    if len(shape) > 1:
        return np.kron(interpolator(shape[:1], degree), interpolator(shape[1:], degree))
    exponents = _exponents(shape[0], degree)
    ways = [factorial(degree) / prod(map(factorial, row)) for row in exponents.tolist()]
    basis = ways * np.prod(lattice(shape, degree)[:, None] ** exponents, axis=2)
    return np.linalg.inv(basis)


@lru_cache(maxsize=64)
def _successors(shape: Shape, degree: int) -> tuple[Any, Array]:
    """For each corner and coefficient: its place and share once multiplied by that weight."""
    if len(shape) > 1:
        (outer, left), (inner, right) = (_successors(s, degree) for s in (shape[:1], shape[1:]))
        places = np.kron(outer * count(shape[1:], degree + 1), np.ones_like(inner))
        return places + np.kron(np.ones_like(outer), inner), np.kron(left, right)
    vertices = range(shape[0])
    higher = combinations_with_replacement(vertices, degree + 1)
    place = {multiset: index for index, multiset in enumerate(higher)}
    lower = list(combinations_with_replacement(vertices, degree))
    places = np.array([[place[tuple(sorted((*m, i)))] for m in lower] for i in vertices])
    return places, (_exponents(shape[0], degree).T + 1) / (degree + 1)


def _times(P: Array, shape: Shape, degree: int, M: Array | None) -> Array:
    """Multiply on the right by the polynomial of degree one whose coefficients are `M`, or by 1."""
    product = np.zeros((count(shape, degree + 1), P.shape[1], (P if M is None else M).shape[2]))
    for corner, (places, share) in enumerate(zip(*_successors(shape, degree), strict=True)):
        product[places] += share[:, None, None] * (P if M is None else P @ M[corner])
    return product


def congruence(P: Array, shape: Shape, degree: int, M: Array | None = None) -> Array:
    """Return the coefficients, of degree + 2, of ``M(a)' P(a) M(a)`` for a symmetric P."""
    return _times(transpose(_times(P, shape, degree, M)), shape, degree + 1, M)
