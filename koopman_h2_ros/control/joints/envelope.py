"""The limits within which a reference of `joints` moves."""

from dataclasses import dataclass

import numpy as np

from ...law.joints import JointLaw
from ...law.limits import Limits
from ...numerics import TURN, Array

_ORDINARY_SPEED, _ORDINARY_ACCELERATION = 0.95, 0.9
"""The shares of the limits that a set-point uses."""
_BEHIND_A_SERVO = 0.6
"""A servo's command leads its reference and is corrected, and is itself limited. So the reference
leaves it more room."""
GRACE = 1.02
"""A plan at the limits passes them by a little between its points. That does not slow it."""


@dataclass(frozen=True, eq=False)
class Envelope:
    """Each has one value for each joint, and is infinite where there is no limit."""

    low: Array
    high: Array
    top_speeds: Array
    top_accelerations: Array
    """No reference passes these,"""
    speeds: Array
    accelerations: Array
    """and one that is not planned keeps to these."""
    wraps: Array

    @classmethod
    def of(cls, law: JointLaw, limits: Limits) -> "Envelope":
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
        return cls(
            low,
            high,
            top_speeds,
            top_accelerations,
            np.minimum(law.pace.speeds, _ORDINARY_SPEED * top_speeds),
            np.minimum(law.pace.accelerations, share * top_accelerations),
            np.isin(range(count), law.dictionary.angles),
        )

    @property
    def middles(self) -> Array:
        """The middle of each wrapping joint's range, if that is a turn or less; else NaN."""
        narrow = self.wraps & (self.high - self.low < TURN * 1.0001)
        return np.asarray(np.where(narrow, [self.low, self.high], np.nan).mean(axis=0))

    def turns(self, q: Array, near: Array) -> Array:
        """Return the turns to take off a pose: into its joint's range, or the short way from `near`.

        A joint with a range of several turns goes where it is told.
        """
        middles = np.where(self.high - self.low < np.inf, self.middles, near)
        return np.asarray(np.nan_to_num(TURN * np.round((q - middles) / TURN)) * self.wraps)
