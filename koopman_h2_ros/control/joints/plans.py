"""Plays a trajectory: as it is where that is possible, and else more slowly along the same path.

The path P(s) is played at a rate ``r = ds/dt`` of at most one, so that

    q = P,    v = P' r,    a = P'' r^2 + P' r'
"""

import numpy as np

from ...law.joints import JointLaw
from ...law.limits import Limits
from ...numerics import Array, clip, largest
from ..path import Path
from .envelope import GRACE, Envelope
from .reference import Reference, Target

BLEND = 0.05
"""Seconds before and after a point with no speed, over which its corner is rounded."""
QUICK = 0.02
"""Seconds in which the reference makes up a small gap to a plan."""
JOINED = 0.005
"""Beyond this gap over the acceleration, in seconds squared, the plan waits for the reference."""
_CELL, _CELLS = 0.05, 80
"""The limits are checked this many seconds apart, for so many cells ahead."""
_EFFORT, _RESERVE = 0.95, 0.85
"""The share of its effort that a plan may take; and of any limit, where it must be slowed."""
_CRAWL = 0.02


def path_through(times: Array, knots: Array, origin: Array, dt: float) -> Path:
    """Join (times, 3, joints) knots to the `origin`, which is q and v at time zero."""
    if times[0] > dt / 2:
        head = np.array([[*origin, 0 * knots[0, 2]]] * 2)
        ramp = min(BLEND, times[0] / 3)
        head[1, 0], head[1, 1] = origin[0] + ramp * origin[1], np.nan
        count = 1 + bool(np.isnan(knots[0, 1]).any())
        times, knots = np.append([0.0, ramp][:count], times), np.vstack([head[:count], knots])
    if (bare := np.isnan(knots[:, 1]).any(axis=1)).any() and len(times) > 1:
        steps = np.diff(times)
        slopes = np.diff(knots[:, 0], axis=0) / steps[:, None]
        slopes = np.vstack([slopes[0], slopes, 0 * slopes[0]])
        widths = np.minimum(0.49 * np.minimum(np.append(0, steps), np.append(steps, np.inf)), BLEND)
        sides = np.repeat(knots[:, None], 2, axis=1)
        shifts = np.outer(widths * bare, [-1, 1])
        for side, slope in enumerate((slopes[:-1], slopes[1:])):
            sides[bare, side, 0] += (shifts[:, side, None] * slope)[bare]
            sides[bare, side, 1], sides[bare, side, 2] = slope[bare], np.nan
        kept = np.transpose([shifts[:, 0] < 0, np.ones(len(times), dtype=bool)])
        times, knots = (times[:, None] + shifts)[kept], sides[kept]
    return Path.through(times, knots)


class Playback:
    """One trajectory under way. `time` is s, in seconds from the moment that it was taken up."""

    def __init__(self, path: Path, law: JointLaw, envelope: Envelope, limits: Limits) -> None:
        self.path, self.time, self.rate = path, 0.0, 1.0
        self.late = self.waited = 0.0
        """The seconds that it has lost: to the limits, and by waiting for the robot."""
        self.note, self.braking = "", False
        self._is_waiting = self._is_followed = self._is_on = False
        self._end = path.end
        self._here = path.knot(0.0)[:2]
        self.adopt(law, envelope, limits)

    def adopt(self, law: JointLaw, envelope: Envelope, limits: Limits) -> None:
        """Take the model and the limits of a law."""
        self._law, self._envelope, self._inputs = law, envelope, limits.inputs
        self._checked_until, self._briskness = -np.inf, envelope.accelerations
        """A plan that starts at once leaves the reference behind by its own acceleration, which
        may be far above the ordinary one. So that is what a gap is judged by."""
        # The limits are checked at even steps of the least time that the path can take.
        times = self.path.begins
        ways = np.abs(np.diff(self.path.coefficients[:, 0], axis=0))
        least = np.minimum(ways / envelope.speeds, np.sqrt(ways / envelope.accelerations))
        self._marks = np.cumsum(np.append(0, np.maximum(np.diff(times), least.max(axis=1))))

    def expect_another(self) -> None:
        """Note that a trajectory is to follow, so that this one need not end at rest."""
        self._is_followed, self._checked_until = True, -np.inf

    @property
    def is_over(self) -> bool:
        """Whether it has come to its end, or has braked."""
        return self.time >= self._end or (self.braking and self.rate == 0)

    def _needs(self, q: Array, v: Array, a: Array) -> Array:
        """Return the highest r^2 that each joint's speed, acceleration and effort allow."""
        limits, model = self._envelope, self._law.model
        allowed = np.array([(limits.top_speeds / v) ** 2, np.abs(limits.top_accelerations / a), q])
        allowed[:2] = np.where(allowed[:2] * GRACE**2 < 1, allowed[:2], 1.0)
        allowed[1:] = np.where(allowed[1] < 1, _RESERVE * allowed[1], 1.0), np.ones(q.shape)
        if model.interface != "effort" and allowed[0].min() < 1:
            # A servo's efforts are unknown, so a plan that must be slowed is made an ordinary one.
            allowed[2] = np.abs(limits.accelerations / a)
        elif model.interface == "effort":
            low, high = _EFFORT * self._inputs
            moving = model.commands(q, v, a)
            if (rows := ((moving < low) | (moving > high)).any(axis=1)).any():
                resting = model.commands(q[rows], 0 * v[rows], 0 * a[rows])
                extra = moving[rows] - resting
                allowed[2, rows] = (_RESERVE * np.where(extra > 0, high, low) - resting) / extra
        return np.asarray(np.clip(np.nan_to_num(allowed.min(axis=0), nan=1), _CRAWL**2, 1))

    def _look_ahead(self) -> None:
        """Find the highest r^2 on the next stretch, from which the robot can still slow in time."""
        path, accelerations = self.path, self._envelope.accelerations
        first = np.interp(self.time, path.begins, self._marks)
        last = min(first + _CELL * _CELLS, self._marks[-1])
        cells = max(round((last - first) / _CELL), 2)
        times = np.interp(np.linspace(first, last, cells + 1), self._marks, path.begins)
        self._checked_until = times[cells // 2] if last < self._marks[-1] else np.inf
        self._times, self._ceiling, self._is_clear = times, None, False
        if times[-1] - times[0] < 1e-6:
            return
        inside = np.minimum(times, path.end - 1e-9)
        q, v = path.at(inside), path.slopes(inside)
        a = np.gradient(v, times, axis=0)
        needs = self._needs(q, v, a)
        ceiling = needs.min(axis=1)
        played = (np.abs(a) * ceiling[:, None]).max(axis=0)
        self._briskness = clip(played, accelerations, self._envelope.quickest)
        ends_fast = np.abs(v[-1] / accelerations).max() > BLEND and last == self._marks[-1]
        if ends_fast and not self._is_followed:
            ceiling[-1], needs[-1] = _CRAWL**2, np.minimum(needs[-1], 1 - np.abs(v[-1]) * 1e-3)
        is_inside = ((self._envelope.low <= q) & (q <= self._envelope.high)).all()
        self._is_clear = bool(is_inside and ceiling.min() >= 1)
        if ceiling.min() < 1:
            gained = np.maximum(np.sign(v) * a, 0) * ceiling[:, None]
            braking = np.fmin(((accelerations / 2 + gained) / np.abs(v)).min(axis=1), 1 / _CELL)
            sums = np.cumsum(
                np.append(0, 2 * np.minimum(braking[1:], braking[:-1]) * np.diff(times))
            )
            self._ceiling = np.minimum.accumulate((ceiling + sums)[::-1])[::-1] - sums
            self._worst = self._law.dictionary.state_names[needs.min(axis=0).argmin()]

    def _highest(self, time: float) -> float:
        if self._ceiling is None:
            return 1.0
        return float(np.sqrt(np.interp(time, self._times, self._ceiling)))

    def _change(self, direction: int, seconds: float, accelerations: Array) -> float:
        """Return by how much r may rise or fall, with the plan's own acceleration counted in."""
        slope = self._here[1]
        bend = (self.path.knot(self.time + seconds)[1] - slope) / seconds
        spare = accelerations - direction * np.sign(slope) * bend * self.rate**2
        return float(np.clip((spare / (np.abs(slope) + 1e-9)).min(), 0, 1 / _CELL)) * seconds

    def _check(self) -> None:
        if self.time >= self._checked_until:
            self._look_ahead()
            self.rate = min(self.rate, self._highest(self.time))

    def plays(self, reference: Reference, seconds: float, is_free: bool) -> bool:
        """Give the reference the next row of the plan itself, if nothing calls for another.

        The robot `is_free` while it is within its leash.
        """
        self._check()
        is_plain = is_free and self._is_clear and self.rate == 1 and not self.braking
        was_on, self._is_on = self._is_on, False
        if (
            not is_plain
            or self.time + seconds >= self._end
            or not (was_on or reference.is_at(self._here))
        ):
            return False
        row = self.path.knot(self.time + seconds)[:2]
        self._is_on = reference.take(row)
        if self._is_on:
            self.time, self._here = self.time + seconds, row
        return self._is_on

    def target(self, reference: Reference, seconds: float, share: float) -> Target:
        """Go on by some seconds. `share` is that of its speed which the robot allowed last."""
        self._check()
        (q, slope), dt = self._here, reference.dt
        gap = largest((q - reference.rows[0, 0]) / self._briskness)
        if (allowed := min(share, max(2 - gap / JOINED, 0.0))) < self.rate:
            self.rate, self._is_waiting = allowed, True
        rate, highest = self.rate, self._highest(self.time + self.rate * seconds)
        if self.braking:
            later = min(
                max(rate - self._change(-1, seconds, reference.accelerations), 0.0), highest
            )
        elif rate < highest:
            later = min(
                rate + self._change(1, seconds, self._envelope.accelerations), highest, allowed
            )
        else:
            later, self._is_waiting = highest, False
        step = seconds * (rate + later) / 2
        if self._is_waiting or self.braking:
            self.waited += seconds - step
        elif step < seconds:
            self.late += seconds - step
            if self.late > 2 * dt and not self.note and self._ceiling is not None:
                self.note = (
                    f"the trajectory is too fast for the limits of {self._worst}, so all joints "
                    "are slowed along its path"
                )
        self.time, self.rate = self.time + step, later
        self._here = self.path.knot(self.time)[:2]
        v = slope * (rate * seconds / dt)
        a = (self._here[1] * (later * seconds / dt) - v) / dt
        if self.time >= self.path.end:  # a last point's speed is not dropped at a stroke
            a /= max(np.abs(a / self._envelope.accelerations).max(), 1.0)
        return Target(q, max(QUICK, 2 * dt), v, a, planned=True)

    @property
    def place(self) -> Array:
        """Where on its path it is."""
        return np.asarray(self._here[0])
