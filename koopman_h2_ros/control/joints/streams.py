"""Follows single points that keep coming, as from a teleoperator, a policy or a jog."""

import numpy as np

from ...numerics import Array
from .reference import Reference, Target

SOON = 0.25
"""A single point that is due within this many seconds is one of a stream."""
LAG, _SMOOTHING = 0.058, 0.4
"""The seconds by which the robot may lag a stream, and a share of the stream's period on top."""
SLACK = 4.0
_OVERDUE = 1.5
"""A point's speed is kept up for this many of the stream's periods."""


class Stream:
    """One point. Bare, it is joined to the one before by a line; with speeds, it moves on."""

    place: Array

    def __init__(
        self, knot: Array, due: float, before: "Stream | None", reference: Reference, lead: float
    ) -> None:
        self.point, self.age = knot[0], 0.0
        follows = before is not None and before.age <= SOON
        self._period = max(due, before.age if before and follows else 0.0, reference.dt)
        self._due, self._speed = due - reference.ahead, np.nan_to_num(knot[1])
        self._start = before.place if before and follows else reference.rows[0, 0].copy()
        if before and (before.point == self.point).all():  # whatever its speed says, it stands
            self._speed = 0 * self._speed
        self.place = self._start
        reference.prepare(self.point)
        self._approach = max(reference.dt, LAG + _SMOOTHING * min(self._period, 0.1) - lead)

    @property
    def is_over(self) -> bool:
        """Whether the next point is so late that the stream has ended."""
        return self.age > max(SOON, _OVERDUE * self._period)

    def target(self, reference: Reference, seconds: float, share: float) -> Target:
        """Go on by some seconds."""
        limits, approach = reference.envelope, self._approach
        if self._speed.any() and self.age < _OVERDUE * self._period:
            self.place = self.point + self._speed * (self.age - self._due)
            self.age += seconds
            speed = self._speed / max(np.abs(self._speed / limits.speeds).max(), 1.0)
            return Target(self.place, max(approach, LAG), speed)
        way = (self.point - self._start) * (self.age < self._period + seconds / 2)
        self.age += seconds
        self.place = self.point - way * max(1 - self.age / self._period, 0.0)
        lag = np.abs(way) * (approach / self._period)
        return Target(
            self.place,
            approach,
            slack=np.minimum(lag, SLACK * approach**2 * reference.accelerations),
        )
