"""All that is constant in one kind of move. The Python step and the exported C both read it."""

from dataclasses import replace

import numpy as np

from ...law.law import Law
from ...law.tables import Tables, interpolation
from ...numerics import Array
from .residual import Residual

NEAR = 0.05
"""A small distance, as a share of a span: half the data's range."""
INSIDE = 0.02
"""How far inside the limits a rest lies, as a share of the way from the operating point."""
NOISE, STRAYS, MOST_CLEARANCE = 4.0, 2.0, 0.75
"""The model keeps clear of a state's limit by so many of its one-step errors, and so many times as
far as the plant has lately strayed that way. That is at most this share of the way to the limit."""
FORGETTING = 0.1
"""A stray is forgotten at this share of the rate at which it is noticed."""
SLACK = 0.005
"""The share of its step by which a move may overshoot. In a response time a prediction may also
creep past a bound by this share of a span, so that the governor never stands still for good."""
OUTWARDS = np.array([[-1.0], [1.0]])
_BEYOND_THE_DATA = 0.3, 3.0
"""Spans by which a trajectory may take the inputs past those recorded: with terms, and without."""


class Steering:
    """A law's tables, with what follows from them. Values are from the operating point."""

    def __init__(self, law: Law, tables: Tables) -> None:
        setup, self.tables = law.setup, tables
        d = self.signals = replace(setup.loop, delays=tables.delays)
        held, spans = self.held, self.spans = np.array(setup.held, int), setup.spans
        self.zero, self.residual = np.append(d.x0, d.u0), Residual(tables, d, setup.models.lifted)
        self.references, self.residuals = len(tables.stop), len(tables.arguments)
        """At so many knots each: one reference for a set-point, and one residual without terms."""
        self.shifts = [
            interpolation(tables.knots[:count], tables.knots[:count] + 1, points)
            for count, points in ((self.references, 4), (self.residuals, 2))
        ]
        """What moves each of those on by a step."""
        self.moved, self.pushed = np.hsplit(tables.rest, [len(held)])
        """How a rest changes with its held states; and with the residual."""
        units = spans[held] / spans[:, None]
        slopes = self.moved * units
        self.retreat = units * slopes / ((slopes**2).sum(axis=1, keepdims=True) + 1e-3)
        """From a rest's excess over a limit to the change of the held states that removes it."""
        self.shares = 1 - tables.headroom
        self.creep = SLACK / setup.response * np.append(spans, spans[d.n :] / 10)
        beyond = _BEYOND_THE_DATA[not tables.lifted] * spans
        self.known = setup.region - self.zero + OUTWARDS * beyond
        """The range of each state and input within which the model is believed."""
        self.known[:, : d.n if self.tracks else None] = OUTWARDS * np.inf
        self.taper = np.cos(np.pi / 2 * np.minimum(1.5 * tables.knots / tables.knots[-1], 1)) ** 2
        """Picks the near part of a trajectory."""
        self.smoothing = 1 / (1 + setup.periods / 2)
        """The share by which a slow change is made in a step."""

    @property
    def tracks(self) -> bool:
        """Whether it is for trajectories."""
        return self.references > 1

    @property
    def sizes(self) -> Array:
        """The typical size of each entry of ``z = [history; references; residuals]``."""
        x, u = np.split(self.spans, [self.signals.n])
        references, residuals = [x[self.held]] * self.references, [x / 10] * self.residuals
        return np.concatenate([self.signals.at_rest(x, u), *references, *residuals])

    def distance(self, change: Array) -> float:
        """Return the size of a change of the held states, in spans."""
        return float(np.abs(change / self.spans[self.held]).max(initial=0))

    def rests(self, values: Array, states: list[int]) -> Array:
        """Return the rests ``[x, u]`` at which some states have values; each is a column."""
        d, moved, pushed, spans = self.signals, self.moved, self.pushed, self.spans[states]
        are_held = states == self.held.tolist()
        if not are_held:
            moved = moved @ np.linalg.pinv(moved[states] / spans[:, None], 1e-3) / spans
            pushed = pushed - moved @ pushed[states]
        linear, residual = moved @ values, np.zeros((d.n, values.shape[1]))
        for share in (1.0, *[self.tables.relaxation] * (4 if are_held else 20)):
            x, u = np.split(linear + pushed @ residual, [d.n])
            entries = np.vstack([d.at_rest(x, u), u])[list(self.tables.entries)]
            residual += share * (self.residual(entries) - residual)
        return np.asarray(linear + pushed @ residual)
