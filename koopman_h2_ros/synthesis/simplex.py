"""Matrix polynomials on the simplex of convex weights, in Bernstein form.

A polynomial of degree d is a stack of coefficients, one for each multiset of d vertices.
Its value anywhere on the simplex is a convex combination of those coefficients.
"""

from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb, factorial, prod
from typing import Any

import numpy as np

from ..numerics import Array, transpose


def count(vertices: int, degree: int) -> int:
    """Return the number of coefficients of a polynomial."""
    return comb(vertices + degree - 1, degree)


@lru_cache(maxsize=32)
def _exponents(vertices: int, degree: int) -> Any:
    multisets = combinations_with_replacement(range(vertices), degree)
    return np.array([np.bincount(multiset, minlength=vertices) for multiset in multisets])


def lattice(vertices: int, degree: int) -> Array:
    """Return the weights whose entries are multiples of ``1 / degree``, one row each."""
    return _exponents(vertices, degree) / degree


@lru_cache(maxsize=16)
def interpolator(vertices: int, degree: int) -> Array:
    """Return the matrix that turns values on the `lattice` into coefficients."""
    exponents = _exponents(vertices, degree)
    ways = [factorial(degree) / prod(map(factorial, row)) for row in exponents.tolist()]
    basis = ways * np.prod(lattice(vertices, degree)[:, None] ** exponents, axis=2)
    return np.linalg.inv(basis)


@lru_cache(maxsize=32)
def _successors(vertices: int, degree: int) -> Any:
    """For each vertex and coefficient: its place once multiplied by that vertex's weight."""
    higher = combinations_with_replacement(range(vertices), degree + 1)
    place = {multiset: index for index, multiset in enumerate(higher)}
    lower = list(combinations_with_replacement(range(vertices), degree))
    return np.array([[place[tuple(sorted((*m, i)))] for m in lower] for i in range(vertices)])


def _times(P: Array, degree: int, M: Array) -> Array:
    """Multiply on the right by the polynomial of degree one whose coefficients are `M`."""
    vertices = len(M)
    shares = (_exponents(vertices, degree).T + 1) / (degree + 1)
    product = np.zeros((count(vertices, degree + 1), P.shape[1], M.shape[2]))
    for places, share, factor in zip(_successors(vertices, degree), shares, M, strict=True):
        product[places] += share[:, None, None] * (P @ factor)
    return product


def congruence(P: Array, degree: int, M: Array) -> Array:
    """Return the coefficients, of degree + 2, of ``M(a)' P(a) M(a)`` for a symmetric P."""
    return _times(transpose(_times(P, degree, M)), degree + 1, M)
