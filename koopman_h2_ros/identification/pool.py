"""The factors from which the terms of a reference model are made."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from ..data.episodes import Data
from ..numerics import Array, nonzero
from .dynamics import Basis, Dynamics
from .observables import completed
from .windows import sample

Term = tuple[Basis, ...]

_BEYOND = 0.15
"""Terms are extrapolated by this share of the data's range."""
_SHARPNESS = (0.5, 0.15, 0.05)
"""The widths of the steps that stand for dry friction or a dead zone, over the standard
deviation."""


@dataclass(frozen=True)
class Factors:
    """Of a linear model, on its data."""

    model: Dynamics
    spreads: Array
    """The standard deviation of each entry of v, then of each state's change."""
    box: Array

    @classmethod
    def of(cls, data: Data, model: Dynamics) -> "Factors":
        """Measure the data."""
        history, u, x_next, _ = sample(data.spans, model.signals)
        v = np.vstack([history, u])
        spreads = nonzero(np.append(v.std(axis=1), (x_next - v[: len(x_next)]).std(axis=1)))
        ends = np.array([v.min(axis=1), v.max(axis=1)])
        return cls(model, spreads, ends + np.outer([-1, 1], _BEYOND * np.ptp(v, axis=1)))

    @property
    def p(self) -> int:
        """The number of inputs."""
        return self.model.signals.p

    @property
    def plain(self) -> list[Basis]:
        """The states that do not wrap."""
        d = self.model.signals
        return [Basis("linear", i) for i in range(d.n) if i not in d.angles]

    @property
    def turning(self) -> list[Basis]:
        """The sine and cosine of those that do."""
        d = self.model.signals
        return [Basis(kind, i, shift=float(d.x0[i])) for i in d.angles for kind in ("sin", "cos")]

    @property
    def differences(self) -> list[Basis]:
        """Each state's last change, which stands for a speed that is not measured."""
        d = self.model.signals
        return [Basis("linear", i, minus=i + d.n) for i in range(d.n * bool(d.delays))]

    @property
    def _ages(self) -> Any:
        d = self.model.signals
        entries = [*range(d.depth, self.model.width), *range(d.past_inputs, d.depth)]
        return np.reshape(entries, (-1, d.p))

    @property
    def effects(self) -> Array:
        """How much each input changes the next state: a row for each age, from the present on."""
        changes = self.spreads[self.model.width :, None, None]
        return np.asarray(np.linalg.norm(self.model.rows[:, self._ages] / changes, axis=0))

    @property
    def inputs(self) -> list[Basis]:
        """Each input at the age at which it acts most, then at the next."""
        acting = np.take_along_axis(self._ages, np.argsort(-self.effects, axis=0)[:2], axis=0)
        return [Basis("linear", int(entry)) for entry in acting.ravel()]

    def steps(self, factors: list[Basis]) -> Iterator[list[Basis]]:
        """Yield a smooth step at the zero of each factor, for each of a few widths."""
        model, d = self.model, self.model.signals
        zero = np.append(d.at_rest(d.x0, d.u0), d.u0)
        # An input's dead zone lies between its two directions. A step at its edge would be a trap.
        low, high = self.box + zero
        inside = np.minimum(-low, high) > (high - low) / 5
        factors = [b for b in factors if b.entry < d.past_inputs or inside[b.entry]]
        for width in _SHARPNESS:
            yield [
                b._replace(kind="tanh", scale=float(width * self.spreads[model.width + b.entry]))
                if b.minus is not None
                else Basis(
                    "tanh", b.entry, float(width * self.spreads[b.entry]), float(zero[b.entry])
                )
                for b in factors
            ]

    def places(self) -> list[int]:
        """Return the states that the inputs can hold anywhere, such as positions."""
        d = self.model.signals
        sizes = np.append(self.spreads[: d.n], self.spreads[d.depth : self.model.width])
        return completed(d.rests(self.model.rows[:, :-1], sizes)[: d.n], [], np.ones(d.n))

    def pool(self) -> tuple[Term, ...]:
        """Return every term that a search may choose from."""
        plain, inputs, d = self.plain, self.inputs, self.model.signals
        states = plain + self.turning
        terms: list[Term] = [(b,) for b in self.turning]
        terms += [(b,) * power for power in (2, 3) for b in plain + inputs]
        terms += product(inputs, states)
        terms += [(b,) for steps in self.steps(plain + self.differences + inputs) for b in steps]
        terms += [(u, x, x) for u in inputs for x in plain]
        terms += [(u, *xs) for u in inputs for xs in combinations_with_replacement(states, 2)]
        older = [Basis("linear", b.entry + d.n) for b in plain if d.delays]
        for factors, degree in product((states, plain + older), (2, 3)):
            terms += combinations_with_replacement(factors, degree)
        return tuple(dict.fromkeys(terms))
