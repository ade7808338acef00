"""The terms that a forward model may have. They come in families, such as all those of gravity."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from ...data.episodes import Data
from ...numerics import Array, nonzero
from ..observables import completed
from ..terms import Factor, Term, sinusoids
from ..windows import sample
from .dynamics import Dynamics

Family = Sequence[Term]
_BEYOND = 0.15
"""Terms are extrapolated by this share of the data's range."""
_WIDTHS = (0.5, 0.15, 0.05)
"""Of the steps that stand for dry friction or a dead zone, over the standard deviation."""


@dataclass(frozen=True)
class Signals:
    """What a linear model, on its data, tells of each signal's part."""

    model: Dynamics
    spreads: Array
    """The standard deviation of each entry of v, then of each state's change."""
    box: Array

    @classmethod
    def of(cls, data: Data, model: Dynamics) -> "Signals":
        """Measure the data."""
        history, u, x_next, _ = sample(data.spans, model.signals)
        v = np.vstack([history, u])
        spreads = nonzero(np.append(v.std(axis=1), (x_next - v[: len(x_next)]).std(axis=1)))
        ends = np.array([v.min(axis=1), v.max(axis=1)])
        return cls(model, spreads, ends + np.outer([-1, 1], _BEYOND * np.ptp(v, axis=1)))

    @property
    def effects(self) -> Array:
        """How much each input changes the next state: a row for each age, from the present on."""
        changes = self.spreads[self.model.width :, None, None]
        rows = self.model.rows[:, self.model.signals.input_ages]
        return np.asarray(np.linalg.norm(rows / changes, axis=0))

    @property
    def inputs(self) -> list[Factor]:
        """Each input, at the age at which it acts most."""
        ages = self.model.signals.input_ages
        return [
            Factor("linear", int(ages[k, i])) for i, k in enumerate(self.effects.argmax(axis=0))
        ]

    @property
    def places(self) -> list[int]:
        """The states that the inputs can hold anywhere, such as positions."""
        d = self.model.signals
        sizes = np.append(self.spreads[: d.n], self.spreads[d.depth : self.model.width])
        return completed(d.rests(self.model.rows[:, :-1], sizes)[: d.n], [], np.ones(d.n))

    def steps(self, factors: list[Factor]) -> list[Family]:
        """Return a smooth step at the zero of each factor, for each of a few widths."""
        model, d = self.model, self.model.signals
        zero = np.append(d.at_rest(d.x0, d.u0), d.u0)
        # An input's dead zone lies between its two directions. A step at its edge would be a trap.
        low, high = self.box + zero
        is_inside = np.minimum(-low, high) > (high - low) / 5

        def step(f: Factor, width: float) -> Factor:
            if f.minus is not None:
                spread = self.spreads[model.width + f.entry]
                return f._replace(kind="tanh", scale=float(width * spread))
            scale = float(width * self.spreads[f.entry])
            return Factor("tanh", f.entry, scale, float(zero[f.entry]))

        kept = [f for f in factors if f.entry < d.past_inputs or is_inside[f.entry]]
        return [[(step(f, width),) for f in kept] for width in _WIDTHS]


def families(signals: Signals) -> Iterator[list[Family]]:
    """Yield the families, the most common first, with the names that they have in mechanics.

    Those of one list are rivals, of which a model gets one at most.
    """
    d, places, inputs = signals.model.signals, signals.places, signals.inputs
    waves = sinusoids(d.angles, d.x0)
    plain = [Factor("linear", i) for i in range(d.n) if i not in d.angles]
    poses = [f for f in plain if f.entry in places] + [f for (f,) in waves]
    speeds = [f for f in plain if f.entry not in places]
    if d.delays and not speeds:  # a state's last change stands for a speed that is not measured
        speeds = [Factor("linear", i, minus=i + d.n) for i in range(d.n)]
    pairs: Any = list(combinations_with_replacement(poses, 2))
    yield [waves]
    yield signals.steps(speeds)  # dry friction
    yield signals.steps(inputs)  # a dead zone
    for family in (
        pairs,  # gravity
        product(inputs, poses),  # inertia
        combinations_with_replacement(speeds, 2),  # centrifugal and Coriolis forces
        combinations_with_replacement(poses, 3),
        [(f,) * 3 for f in speeds] + [(f,) * power for f in inputs for power in (2, 3)],
        product(speeds, poses),  # damping that varies
        product(inputs, speeds),
        [(f, *pair) for f in speeds for pair in pairs],
        [(f, *pair) for f in inputs for pair in pairs],
    ):
        yield [list(family)]
