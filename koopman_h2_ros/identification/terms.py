"""The one language of nonlinear terms: a term is a product of factors, each of one signal.

The terms of a dictionary and those of a forward model are both written in it. They are functions of
a vector v, which begins with the history: its entry ``lag * n + i`` is state i, lag steps ago.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, groupby
from typing import Any, NamedTuple

import numpy as np

from ..errors import OptionError, suggest
from ..numerics import Array, nonzero

FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "linear": np.positive,
    "tanh": np.tanh,
    "sin": np.sin,
    "cos": np.cos,
    "gauss": lambda z: np.exp(-(z**2)),
}
"""The kinds of factor. The exported C numbers them in this order."""


class Factor(NamedTuple):
    """``kind((v[entry] + shift) / scale)``; with `minus`, that entry is subtracted first."""

    kind: str
    entry: int
    scale: float = 1.0
    shift: float = 0.0
    minus: int | None = None


Term = tuple[Factor, ...]


def label(term: Term, names: Sequence[str]) -> str:
    """Name a term, given the names of the entries of v.

    >>> label(monomial(0, 0, 1), ["x", "y"]), label((Factor("tanh", 0, minus=1),), ["x", "y"])
    ('x^2*y', 'tanh(x - y)')
    """
    if term[0].kind == "gauss":
        return f"rbf({', '.join(f'{-factor.shift:.3g}' for factor in term)})"
    parts = []
    for factor, power in Counter(term).items():
        name = names[factor.entry]
        if factor.minus is not None:
            name = f"{name} - {names[factor.minus]}"
        if factor.kind != "linear":
            name = f"{factor.kind}({name})"
        elif factor.minus is not None:
            name = f"({name})"
        parts.append(f"{name}^{power}" if power > 1 else name)
    return "*".join(parts)


@dataclass(frozen=True, eq=False)
class Terms:
    """Evaluates some terms together, so that a factor which they share is worked out once."""

    products: tuple[Term, ...] = ()

    @cached_property
    def factors(self) -> list[Factor]:
        """Each one once, with those of one kind together."""
        return sorted({factor for term in self.products for factor in term}, key=repr)

    @cached_property
    def entries(self) -> list[int]:
        """The entries of v that the terms depend on."""
        return sorted({i for f in self.factors for i in (f.entry, f.minus) if i is not None})

    @cached_property
    def places(self) -> Any:
        """(degree, terms): where each term's factors are. The place after the last stands for 1."""
        degree, one = max(map(len, self.products), default=1), len(self.factors)
        place = {factor: index for index, factor in enumerate(self.factors)}
        rows = [[place[f] for f in term] + [one] * (degree - len(term)) for term in self.products]
        return np.array(rows, dtype=int).reshape(-1, degree).T.copy()

    @cached_property
    def _arguments(self) -> tuple[Array, Array]:
        """The matrix and the vector that give each factor's argument from v."""
        mix = np.zeros((len(self.factors) + 1, max(self.entries, default=-1) + 1))
        shifts = np.ones(len(mix))
        for row, f in enumerate(self.factors):
            mix[row, f.entry], shifts[row] = 1 / f.scale, f.shift / f.scale
            if f.minus is not None:
                mix[row, f.minus] = -1 / f.scale
        return mix, shifts

    @cached_property
    def _functions(self) -> list[tuple[Callable[[Array], Array], slice]]:
        """Each function, with the factors that it is for."""
        found, first = [], 0
        for kind, alike in groupby(factor.kind for factor in self.factors):
            rows = slice(first, first + len(list(alike)))
            first = rows.stop
            if kind != "linear":
                found.append((FUNCTIONS[kind], rows))
        return found

    def __call__(self, v: Array) -> Array:
        """Return a row for each term. `v` is one sample, or has a column for each."""
        mix, shifts = self._arguments
        values = mix.dot(v[: mix.shape[1]])
        values += shifts if v.ndim == 1 else shifts[:, None]
        for function, rows in self._functions:
            values[rows] = function(values[rows])
        found = values[self.places[0]]
        for row in self.places[1:]:
            found *= values[row]
        return np.asarray(found)

    def moved(self, place: Any) -> "Terms":
        """Return the same terms of another vector, in which entry i is at ``place[i]``."""

        def factor(f: Factor) -> Factor:
            minus = None if f.minus is None else int(place[f.minus])
            return f._replace(entry=int(place[f.entry]), minus=minus)

        return Terms(tuple(tuple(map(factor, term)) for term in self.products))


def monomial(*entries: int) -> Term:
    """Return the product of some entries."""
    return tuple(Factor("linear", entry) for entry in entries)


def monomials(entries: Sequence[int], degree: int) -> list[Term]:
    """Return the monomials of degree 2 to `degree`, pure powers first within a degree."""
    return [
        monomial(*of)
        for order in range(2, degree + 1)
        for of in sorted(combinations_with_replacement(entries, order), key=lambda of: len(set(of)))
    ]


def sinusoid(kind: str, state: int, x0: Array) -> Term:
    """Return the sine or the cosine of a state, which v measures from `x0`."""
    return (Factor(kind, state, shift=float(x0[state])),)


def sinusoids(angles: Sequence[int], x0: Array) -> list[Term]:
    """Return the sine and the cosine of each angle."""
    return [sinusoid(kind, state, x0) for state in angles for kind in ("sin", "cos")]


def bump(centre: Array, width: Array) -> Term:
    """Return a Gaussian in the present state."""
    pairs = enumerate(zip(centre.tolist(), width.tolist(), strict=True))
    return tuple(Factor("gauss", state, w, -c) for state, (c, w) in pairs)


def radial_basis(states: Array, count: int, seed: int) -> list[Term]:
    """Return Gaussians centred by k-means on `states`, (n, samples), in standardised units."""
    from scipy.cluster.vq import kmeans

    spread = nonzero(states.std(axis=1))
    points = np.unique(states.T / spread, axis=0)
    if len(points) < 2 * count:
        raise OptionError(f"rbf = {count} needs {2 * count} distinct samples; lower it")
    first = np.random.default_rng(seed).choice(points, count, replace=False)
    width = spread * 3 / count ** (1 / len(spread))
    return [bump(centre * spread, width) for centre in kmeans(points, first)[0]]


def parse_term(spelling: str, states: Sequence[str], x0: Array) -> Term:
    """Read a term such as ``x1^2*x2`` or ``sin(theta)``.

    >>> parse_term("x1^2 * speed", ["angle", "speed"], np.zeros(2)) == monomial(0, 0, 1)
    True
    """
    known = {f"x{i + 1}": i for i in range(len(states))} | {s: i for i, s in enumerate(states)}

    def index(name: str) -> int:
        if name.strip() not in known:
            raise OptionError(f"terms: no state {name!r} in {spelling!r}. {suggest(name, known)}")
        return known[name.strip()]

    if match := re.fullmatch(r"(sin|cos)\((.*)\)", spelling.strip()):
        return sinusoid(match[1], index(match[2]), x0)
    of = []
    for factor in spelling.replace("**", "^").split("*"):
        name, caret, power = factor.partition("^")
        if caret and not re.fullmatch(r"\s*[1-9]\s*", power):
            raise OptionError(f"terms: the powers in {spelling!r} must be from 1 to 9")
        of += [index(name)] * int(power or 1)
    if len(of) < 2:
        raise OptionError(f"terms: {spelling!r} is a state, which every dictionary already has")
    return monomial(*sorted(of))
