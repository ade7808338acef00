"""The limits within which a reference of `joints` moves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...identification.inverse.model import InverseModel
from ...law.joints import JointLaw
from ...law.limits import Limits
from ...numerics import TURN, Array, Flags, clip

_ORDINARY_SPEED, _ORDINARY_ACCELERATION = 0.95, 0.9
"""The shares of the limits that a set-point uses."""
_BEHIND_A_SERVO = 0.6
"""A servo's command leads its reference and is corrected, and is itself limited. So the reference
leaves it more room."""
_EFFORT, APART, POSES = 0.8, 0.4, 5
"""The share of its effort that a move takes, checked in poses this far apart, and at most so
many."""
_HARD = 0.08
"""Before a limit, a plan may brake from the top speed in these seconds."""
GRACE = 1.02
"""A plan at the limits passes them by a little between its points. That does not slow it."""


@dataclass(frozen=True, eq=False)
class Envelope:
    """Each has one value for each joint, and is infinite where there is no limit."""

    model: InverseModel
    """With the heaviest load: one that was picked up at rest is not yet weighed when a move
    starts."""
    commands: Array
    """The lowest and the highest that an ordinary move needs."""
    low: Array
    high: Array
    top_speeds: Array
    top_accelerations: Array
    """No reference passes these,"""
    speeds: Array
    accelerations: Array
    """and one that is not planned keeps to these."""
    quickest: Array
    """Where the efforts allow it, its accelerations go up to these."""
    wraps: Flags

    @classmethod
    def of(cls, law: JointLaw, limits: Limits, heaviest: InverseModel | None) -> "Envelope":
        """Combine a law's pace with the limits that are in force."""
        model, count = law.model, law.model.count
        low, high = limits.states[:, :count]
        top_speeds, top_accelerations = limits.speeds, limits.accelerations
        if model.rigid:
            top_speeds = np.where(top_speeds < np.inf, top_speeds, model.rigid.chain.limit(2))
        if model.interface == "position":
            low, high = np.maximum(low, limits.inputs[0]), np.minimum(high, limits.inputs[1])
        elif model.interface == "velocity":
            top_accelerations = np.minimum(top_accelerations, limits.rates)
        share = _ORDINARY_ACCELERATION if model.interface == "effort" else _BEHIND_A_SERVO
        quickest = law.pace.quickest if np.isfinite(limits.inputs).all() else law.pace.accelerations
        accelerations, home = law.pace.accelerations, law.dictionary.x0[:count]
        if heaviest and model.interface == "effort":
            accelerations = accelerations * np.diag(model.inertia(home))
            accelerations /= np.diag(heaviest.inertia(home))
        return cls(
            heaviest or model,
            _EFFORT * limits.inputs,
            low,
            high,
            top_speeds,
            top_accelerations,
            np.minimum(law.pace.speeds, _ORDINARY_SPEED * top_speeds),
            np.minimum(accelerations, share * top_accelerations),
            np.minimum(quickest, share * top_accelerations),
            np.isin(range(count), law.dictionary.angles),
        )

    @cached_property
    def brakes(self) -> Array:
        """The hardest accelerations of a plan that must stop before a limit."""
        return np.minimum(np.maximum(self.speeds / _HARD, self.quickest), self.top_accelerations)

    @property
    def middles(self) -> Array:
        """The middle of each wrapping joint's range, if that is a turn or less; else NaN."""
        narrow = self.wraps & (self.high - self.low < TURN * 1.0001)
        return np.asarray(np.where(narrow, [self.low, self.high], np.nan).mean(axis=0))

    def affordable(self, q: Array, way: Array) -> Array:
        """Return the accelerations of a straight move, as high as the efforts along it allow."""
        if self.model.interface != "effort" or not (far := np.abs(way).max()):
            return self.accelerations
        shares, rest, most = np.abs(way) / far, 0 * q, np.inf
        v = way / max(np.abs(way / self.speeds).max(), 0.25)
        for share in np.linspace(0, 1, min(int(far / APART) + 1 + (far > APART / 2), POSES)):
            pose = q + share * way
            loads = np.array(
                [self.model.command(pose, v, rest), self.model.command(pose, rest, rest)]
            )
            spare = np.minimum(self.commands[1] - loads, loads - self.commands[0]).min(axis=0)
            most = min(most, (spare / (np.abs(self.model.inertia(pose)) @ shares + 1e-12)).min())
        return clip(min(most, 1e9) * shares, self.accelerations, self.quickest)

    def turns(self, q: Array, near: Array) -> Array:
        """Return the turns to take off a pose: into its range, or the short way from `near`.

        A joint with a range of several turns goes where it is told.
        """
        middles = np.where(self.high - self.low < np.inf, self.middles, near)
        return np.asarray(np.nan_to_num(TURN * np.round((q - middles) / TURN)) * self.wraps)
