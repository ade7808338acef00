"""The reference: a position, a speed and an acceleration for each period.

A command acts late, so the reference is made that much ahead of the robot, and then waits in a
delay line. The inverse model reads it where the command will act, and the feedback at the present.
"""

import math
from typing import NamedTuple

import numpy as np

from ...law.joints import JointLaw
from ...numerics import Array, clip, largest, some
from .envelope import GRACE, Envelope

BRAKING = 0.8
"""The share of the ordinary acceleration with which an approach plans to brake."""
ARRIVED = 1e-6
"""Within this gap over the acceleration, in seconds squared, the reference steps onto its goal."""
_NEAR = 0.05
"""A step that takes under this share of the acceleration is not felt."""
LATE = 0.03
"""Seconds. The leash grows by the way that a joint goes in this time."""
DRAG = 2.0
"""At this many leashes from the robot, the reference is dragged along."""
BRAKING_TIME = 0.3
"""A braking is taken to go about as far as its speed does in these seconds."""


class Target(NamedTuple):
    """What the reference is to do in one period."""

    q: Array
    approach: float
    """The seconds over which a small gap is closed."""
    v: Array | None = None
    """None for a target at rest."""
    a: Array | float = 0.0
    slack: Array | float = 0.0
    """A gap that is the usual lag behind a stream, and calls for no braking."""
    eased: bool = False
    """Whether the acceleration builds up over the approach time."""
    planned: bool = False


def dead_periods(law: JointLaw) -> float:
    """Return the periods from a measurement to the start of its command's effect."""
    return round(max(law.model.latency / law.dt - 0.5, 0.0), 6)


def taps(dead: float, depth: int, dt: float) -> Array:
    """Return the matrix from the delay line to q and v now, and to q, v and a where u acts."""
    rows = np.eye(2 * depth).reshape(depth, 2, -1)[::-1]

    def at(time: float) -> tuple[Array, Array]:
        first = min(int(time), depth - 2)
        share, (q, v), (later_q, later_v) = time - first, rows[first], rows[first + 1]
        bend = share * (1 - share) / 2 * dt * (later_v - v)
        return q + share * (later_q - q) - bend, v + share * (later_v - v)

    return np.array([*rows[0], *at(dead + 0.5), (at(dead + 1)[1] - at(dead)[1]) / dt])


class Reference:
    """`rows` are (depth, 2, joints): q and v of each period, from the newest to the present."""

    def __init__(self, law: JointLaw, envelope: Envelope) -> None:
        self.rows: Array = np.zeros((2, 2, law.model.count))
        self._used = 0.0
        """The share of the ordinary acceleration that the last period took."""
        self.accelerations = envelope.accelerations
        """Those of the present move."""
        self.adopt(law, envelope)

    def adopt(self, law: JointLaw, envelope: Envelope) -> int:
        """Serve another law. Return the periods by which the reference must get further ahead."""
        self.envelope, self.dt, dead = envelope, law.dt, dead_periods(law)
        more = max(math.ceil(dead) + 2 - len(self.rows), 0)
        self.rows = np.pad(self.rows, ((0, more), (0, 0), (0, 0)), "edge")
        self._taps = taps(dead, len(self.rows), law.dt)
        self.accelerations = clip(self.accelerations, envelope.accelerations, envelope.quickest)
        self._lowest = np.array([envelope.low, -GRACE * envelope.top_speeds])
        self._highest = np.array([envelope.high, GRACE * envelope.top_speeds])
        self._changes = envelope.top_accelerations * law.dt * (1 + 1e-9)
        self._is_limited = bool(np.isfinite(envelope.top_accelerations).any())
        return more

    @property
    def ahead(self) -> float:
        """The seconds by which the newest row, before a `chase`, is ahead of the present."""
        return (len(self.rows) - 2) * self.dt

    def read(self) -> Array:
        """Return q and v at the present, and q, v and a for the command: (5, joints)."""
        return self._taps.dot(self.rows.reshape(-1, self.rows.shape[2]))

    def rest_at(self, q: Array) -> None:
        """Make it the reference of a robot that has rested."""
        self.rows[:, 0], self.rows[:, 1], self._used = q, 0.0, 0.0

    def prepare(self, goal: Array | None = None) -> None:
        """Find the accelerations for braking, and for going on to a goal."""
        q, v = self.rows[0]
        way = v * BRAKING_TIME
        if goal is not None:
            way = np.where(np.abs(goal - q) > np.abs(way), goal - q, way)
        self.accelerations = self.envelope.affordable(q, way)

    def stopping_point(self, approach: float) -> Array:
        """Return where an ordinary braking ends, straight ahead."""
        (q, v), limits = self.rows[0], self.envelope
        seconds = approach + largest(v / self.accelerations) / (2 * BRAKING)
        return clip(q + v * seconds, np.minimum(limits.low, q), np.maximum(limits.high, q))

    def is_at(self, row: Array) -> bool:
        """Tell whether the newest row is so near another that it can step onto that."""
        gaps = (row - self.rows[0]) / self.envelope.accelerations
        return largest(gaps[0]) < _NEAR * self.dt**2 and largest(gaps[1]) < _NEAR * self.dt

    def take(self, row: Array) -> bool:
        """Add a period's q and v as they are, unless they break a limit. Tell whether it did."""
        if some(row < self._lowest) or some(row > self._highest):
            return False
        if self._is_limited and some(np.abs(row[1] - self.rows[0, 1]) > self._changes):
            return False
        self.rows[1:] = self.rows[:-1]
        self.rows[0] = row
        return True

    def chase(self, target: Target, leashed: Array | None) -> float:
        """Add a period. Return the share of its speed that the robot lets the reference have.

        The gap is closed along a straight line, at ``gap * 2 / (T + sqrt(T^2 + 2 gap / A))``: far
        away that is the speed from which A can brake, and near it is a lag of T. `leashed` is the
        robot's error in leashes, if any joint is beyond its own.
        """
        (q, v), limits, dt, approach = self.rows[0], self.envelope, self.dt, target.approach
        gap = target.q - q
        size = largest(np.maximum(np.abs(gap) - target.slack, 0) / self.accelerations)
        wanted = gap * (2 / (approach + math.sqrt(approach**2 + 2 * size / BRAKING)))
        wanted /= max(largest(wanted / limits.speeds), 1.0)
        if target.v is not None:
            wanted += target.v
        share = 1.0
        if leashed is not None:
            share = min(max(3 + 2 * (leashed * np.sign(wanted)).min(), 0.0), 1.0)
        # With this gain on the speed, the approach has a double pole and cannot ring.
        ratio = min(dt / approach, 1.0)
        push = (share * wanted - v) * (4 * ratio / (1 + ratio) ** 2 / dt)
        allowed = min(self._used + dt / approach, 1.0) if target.eased else 1.0
        used = largest(push / self.accelerations)
        self._used = min(used, allowed)
        change = (push / max(used / allowed, 1.0) + share * target.a) * dt
        later_v = self._limited(q, v, v + change, target.planned)
        later_q = q + (v + later_v) * (dt / 2)
        if target.v is None and size < ARRIVED and self._is_nearly_at_rest(gap, v):
            later_q, later_v = target.q, 0 * v
        self.rows[1:] = self.rows[:-1]
        self.rows[0, 0], self.rows[0, 1] = later_q, later_v
        return share

    def _is_nearly_at_rest(self, gap: Array, v: Array) -> bool:
        distances = (np.abs(gap) + np.abs(v) * 0.02) / self.envelope.accelerations
        return bool(distances.max() < min(ARRIVED, _NEAR * self.dt**2))

    def _limited(self, q: Array, v: Array, later_v: Array, planned: bool) -> Array:
        """Return a next speed that keeps the limits, and from which it can stop in range."""
        limits, dt = self.envelope, self.dt
        later_v /= max(largest(later_v / limits.top_speeds) / GRACE, 1.0)
        brakes = limits.brakes if planned else self.accelerations
        middle = q + v * (dt / 2)
        rooms = np.where(later_v > 0, limits.high - middle, middle - limits.low)
        speeds = np.abs(later_v)
        if some(speeds * (speeds / brakes + dt) > 2 * rooms):
            step = brakes * (dt / 2)
            most = np.sqrt(step**2 + 2 * brakes * np.maximum(rooms, 0)) - step
            later_v = clip(later_v, -most, most)
        if self._is_limited:
            change = later_v - v
            return v + change / max(largest(change / limits.top_accelerations) / dt, 1.0)
        return later_v
