"""Nonlinear terms of a dictionary: their definitions, names and spellings."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..errors import OptionError, suggest
from ..numerics import Array, nonzero


class Term(NamedTuple):
    """A function of the history vector, whose entry ``lag * n + i`` is state i, lag steps ago.

    A ``monomial`` multiplies the entries in `of`; ``sin`` and ``cos`` take one; an ``rbf``
    is a Gaussian in the current state, with a centre and a width for each entry.
    """

    kind: str
    of: tuple[int, ...] = ()
    centre: tuple[float, ...] = ()
    width: tuple[float, ...] = ()

    def label(self, entries: Sequence[str]) -> str:
        """Name the term, given the names of the history's entries."""
        if self.kind == "monomial":
            return "*".join(
                entries[index] + (f"^{power}" if power > 1 else "")
                for index, power in Counter(self.of).items()
            )
        if self.kind == "rbf":
            return f"rbf({', '.join(f'{value:.3g}' for value in self.centre)})"
        return f"{self.kind}({entries[self.of[0]]})"


def monomials(entries: Sequence[int], degree: int) -> list[Term]:
    """Return the monomials of degree 2 to `degree`, pure powers first within a degree."""
    return [
        Term("monomial", of)
        for order in range(2, degree + 1)
        for of in sorted(combinations_with_replacement(entries, order), key=lambda of: len(set(of)))
    ]


def sinusoids(angles: Sequence[int]) -> list[Term]:
    """Return the sine and the cosine of each angle."""
    return [Term(kind, (index,)) for index in angles for kind in ("sin", "cos")]


def radial_basis(states: Array, count: int, seed: int) -> list[Term]:
    """Return Gaussians centred by k-means on `states`, (n, samples), in standardised units."""
    from scipy.cluster.vq import kmeans

    spread = nonzero(states.std(axis=1))
    points = np.unique(states.T / spread, axis=0)
    if len(points) < 2 * count:
        raise OptionError(f"rbf = {count} needs {2 * count} distinct samples; lower it")
    first = np.random.default_rng(seed).choice(points, count, replace=False)
    width = tuple((spread * 3 / count ** (1 / len(spread))).tolist())
    return [Term("rbf", (), tuple((c * spread).tolist()), width) for c in kmeans(points, first)[0]]


def parse_term(spelling: str, states: Sequence[str]) -> Term:
    """Read a term such as ``x1^2*x2`` or ``sin(theta)``.

    >>> parse_term("x1^2 * speed", ["angle", "speed"]).of
    (0, 0, 1)
    """
    known = {f"x{i + 1}": i for i in range(len(states))} | {s: i for i, s in enumerate(states)}

    def index(name: str) -> int:
        if name.strip() not in known:
            raise OptionError(f"terms: no state {name!r} in {spelling!r}. {suggest(name, known)}")
        return known[name.strip()]

    if match := re.fullmatch(r"(sin|cos)\((.*)\)", spelling.strip()):
        return Term(match[1], (index(match[2]),))
    of = []
    for factor in spelling.replace("**", "^").split("*"):
        name, caret, power = factor.partition("^")
        if caret and not re.fullmatch(r"\s*[1-9]\s*", power):
            raise OptionError(f"terms: the powers in {spelling!r} must be from 1 to 9")
        of += [index(name)] * int(power or 1)
    if len(of) < 2:
        raise OptionError(f"terms: {spelling!r} is a state, which every dictionary already has")
    return Term("monomial", tuple(sorted(of)))
