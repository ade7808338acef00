"""Nonlinear models that predict the next state from a history and an input.

Their argument is ``v = [history, u]``, measured from the operating point, with samples as columns.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..documents import read_array
from ..numerics import TURN, Array
from ..options import MAX_DELAYS
from ..options.declaration import choice, integer, number, positive
from .observables import Dictionary

_FUNCTIONS = {"linear": np.positive, "tanh": np.tanh, "sin": np.sin, "cos": np.cos}
_DEGREE = 3


class Terms(Protocol):
    """Nonlinear functions of v."""

    @property
    def entries(self) -> list[int]:
        """The entries of v that they depend on."""

    def __call__(self, v: Array) -> Array:
        """Return their values, one row each."""


class Basis(NamedTuple):
    """``kind((v[entry] + shift) / scale)``; with `minus`, that entry is subtracted first."""

    kind: str
    entry: int
    scale: float = 1.0
    shift: float = 0.0
    minus: int | None = None


@dataclass(frozen=True, eq=False)
class Products:
    """Products of up to three factors. They are not extrapolated past `box`, a range of v."""

    products: tuple[tuple[Basis, ...], ...]
    box: Array

    @cached_property
    def _factors(self) -> list[Basis]:
        return sorted({f for product in self.products for f in product}, key=repr)

    @cached_property
    def entries(self) -> list[int]:
        """The entries of v that the products depend on."""
        return sorted({i for f in self._factors for i in (f.entry, f.minus) if i is not None})

    @cached_property
    def _tables(self) -> tuple[Array, Array, list[tuple[Any, slice]], Any]:
        factors, kinds = self._factors, [f.kind for f in self._factors]
        mix, shifts = np.zeros((len(factors) + 1, self.box.shape[1])), np.ones(len(factors) + 1)
        for row, f in enumerate(factors):
            mix[row, f.entry], shifts[row] = 1 / f.scale, f.shift / f.scale
            if f.minus is not None:
                mix[row, f.minus] = -1 / f.scale
        runs = [
            (_FUNCTIONS[kind], slice(first := kinds.index(kind), first + kinds.count(kind)))
            for kind in set(kinds) - {"linear"}
        ]
        rows = [[*map(factors.index, p), *[-1] * (_DEGREE - len(p))] for p in self.products]
        return mix, shifts[:, None], runs, np.reshape(rows, (-1, _DEGREE)).astype(int).T

    def __call__(self, v: Array) -> Array:
        """Return the products, one row each."""
        mix, shifts, runs, (first, second, third) = self._tables
        values = (
            mix @ np.minimum(np.maximum(v, self.box[0][:, None]), self.box[1][:, None]) + shifts
        )
        for function, rows in runs:
            function(values[rows], out=values[rows])
        return np.asarray(values[first] * values[second] * values[third])

    def of_entries(self) -> "Products":
        """Return the same products, as functions of their `entries` alone.

        An entry that only sines and cosines depend on has no bounds, since they have their own.
        """
        place = {entry: index for index, entry in enumerate(self.entries)}
        products = tuple(
            tuple(f._replace(entry=place[f.entry], minus=place.get(f.minus)) for f in product)  # type: ignore[arg-type]
            for product in self.products
        )
        bounded = {
            i for f in self._factors if f.kind in ("linear", "tanh") for i in (f.entry, f.minus)
        }
        box = np.where(
            [i in bounded for i in self.entries], self.box[:, self.entries], [[-np.inf], [np.inf]]
        )
        return Products(products, box)

    def labels(self, names: list[str]) -> list[str]:
        """Name the products, given the names of the entries of v."""

        def label(f: Basis) -> str:
            inner = names[f.entry] + ("" if f.minus is None else f" - {names[f.minus]}")
            return inner if f.kind == "linear" else f"{f.kind}({inner})"

        return ["*".join(map(label, product)) for product in self.products]


NO_TERMS = Products((), np.zeros((2, 0)))


@dataclass(frozen=True, eq=False)
class Dynamics:
    """``x+ = rows @ [v; 1; terms(v)]``; `signals` is the linear dictionary of the history."""

    signals: Dictionary
    rows: Array
    terms: Terms = NO_TERMS

    def __post_init__(self) -> None:  # as they are from a file, so that sums round alike
        object.__setattr__(self, "rows", np.ascontiguousarray(self.rows))

    @cached_property
    def width(self) -> int:
        """The length of v."""
        return self.signals.depth + self.signals.p

    @property
    def linear(self) -> bool:
        """Whether there are no terms."""
        return self.rows.shape[1] == self.width + 1

    def _turns(self, v: Array) -> Array:
        """Return the whole turns by which the angles in v lie from the operating point."""
        d, turns = self.signals, np.zeros_like(v)
        for index in d.angles:
            turns[index : d.past_inputs : d.n] = TURN * np.round(v[index] / TURN)
        return turns

    def features(self, v: Array) -> Array:
        """Return what `rows` multiplies."""
        v = v - self._turns(v) if self.signals.angles else v
        ones = np.ones((1, v.shape[1]))
        return np.concatenate((v, ones) if self.linear else (v, ones, self.terms(v)))

    def step(self, v: Array, rows: Array | None = None) -> Array:
        """Return the next states, unwrapped; with `rows`, by other rows for each sample."""
        features = self.features(v)
        x = self.rows @ features if rows is None else np.einsum("kij,jk->ik", rows, features)
        return x + self._turns(v)[: len(x)] if self.signals.angles else x

    def slopes(self, v: Array, sizes: Array) -> Array:
        """Return the derivative of `step` at each sample: (samples, n, width).

        `sizes` is the typical size of each entry of v.
        """
        found = np.tile(self.rows[:, : self.width], (v.shape[1], 1, 1))
        if not self.linear:
            v = v - self._turns(v)
            values, effects = self.terms(v), self.rows[:, self.width + 1 :]
            for entry in self.terms.entries:
                moved = v.copy()
                moved[entry] += (small := 1e-7 * sizes[entry])
                found[:, :, entry] += (effects @ (self.terms(moved) - values)).T / small
        return found

    def to_document(self) -> dict[str, Any]:
        """Return a model whose terms are `Products` as plain data."""
        assert isinstance(self.terms, Products)
        products = [[f._asdict() for f in product] for product in self.terms.products]
        body = {"delays": self.signals.delays, "rows": self.rows}
        return body | {"terms": products, "box": self.terms.box}

    @classmethod
    def from_document(cls, stored: dict[str, Any], d: Dictionary) -> "Dynamics":
        """Read a stored model of the signals of `d`."""
        signals = replace(d.linear(), delays=integer(0, MAX_DELAYS)(stored["delays"]))
        width = signals.depth + d.p
        entry = integer(0, width - 1)
        products = tuple(
            tuple(
                Basis(
                    choice(*_FUNCTIONS)(f["kind"]),
                    entry(f["entry"]),
                    positive(f["scale"]),
                    number()(f["shift"]),
                    None if f["minus"] is None else entry(f["minus"]),
                )
                for f in product
            )
            for product in stored["terms"]
        )
        if any(not 0 < len(product) <= _DEGREE for product in products):
            raise ValueError(f"a term of its planning model is not 1 to {_DEGREE} factors")
        terms = Products(products, read_array(stored["box"], 2, width)) if products else NO_TERMS
        return cls(signals, read_array(stored["rows"], d.n, width + 1 + len(products)), terms)
