"""What the user wants of the plant: a set-point, or a trajectory."""

from dataclasses import dataclass, replace
from math import comb
from typing import Any

import numpy as np

from ..errors import OptionError
from ..numerics import LARGEST, Array

MAX_POINTS = 100_000
MAX_STEPS = 10**9


@dataclass(frozen=True, eq=False)
class SetPoint:
    """A whole state, of which the user gave the entries `given`."""

    target: Array
    given: list[int]

    def same(self, other: object) -> bool:
        """Tell whether another goal is this one again."""
        return (
            isinstance(other, SetPoint)
            and self.given == other.given
            and self.target.tolist() == other.target.tolist()
        )


def _numbers(name: str, values: Any) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise OptionError(f"the trajectory's {name} must be real numbers, in rows alike") from None
    if not (np.abs(array) < LARGEST).all():
        raise OptionError(f"the trajectory's {name} must be finite")
    return array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Some states at some steps, with polynomials between them.

    `knots` holds, for each point, the values and their first two derivatives by the step; NaN
    where one was not given. Two neighbours are joined by a line, by a cubic if both have
    velocities, or by a quintic if both have accelerations too.
    """

    steps: Array
    knots: Array
    given: list[int]

    @classmethod
    def checked(
        cls, times: Any, points: Any, given: list[int], dt: float, slopes: Any = None
    ) -> "Trajectory":
        """Check a user's trajectory; `slopes` are the (points, 2, states) derivatives by time."""
        if hasattr(times, "__len__") and np.size(times) > MAX_POINTS:
            raise OptionError(f"the trajectory is too long: the limit is {MAX_POINTS:,} points")
        times, points = _numbers("times", times), _numbers("points", points)
        points = points[:, None] if points.ndim == 1 and len(given) == 1 else points
        if times.ndim != 1 or not times.size or points.shape != (len(times), len(given)):
            raise OptionError(
                f"a trajectory needs at least one time, and points with a row for each time and "
                f"{len(given)} column(s); the times have shape {times.shape}, the points "
                f"{points.shape}"
            )
        if times[0] < 0 or (np.diff(times) <= 0).any():
            raise OptionError("the trajectory's times must rise, from 0 or later")
        if times[-1] > MAX_STEPS * dt:
            raise OptionError(f"the trajectory is too long: the limit is {MAX_STEPS * dt:g} s")
        knots = np.full((len(times), 3, len(given)), np.nan)
        knots[:, 0] = points
        if slopes is not None:
            knots[:, 1:] = slopes * np.array([[dt], [dt**2]])
        return cls(times / dt, knots, given)

    @property
    def points(self) -> Array:
        """The values at `steps`."""
        return self.knots[:, 0]

    def shifted(self, steps: float) -> "Trajectory":
        """Return the same trajectory, later."""
        return replace(self, steps=self.steps + steps)

    def led_in(self, step: int, now: Array, speed: Array) -> "Trajectory":
        """Return the trajectory that comes to its first point from the state `now` at `step`."""
        if self.steps[0] <= step:
            return self
        knot = np.array([now, speed, np.zeros_like(now)])[None]
        return replace(self, steps=np.append(step, self.steps), knots=np.vstack([knot, self.knots]))

    def at(self, steps: Array) -> Array:
        """Return the values at some steps; outside the trajectory, its nearest point."""
        if len(self.steps) == 1:
            return np.tile(self.points, (len(steps), 1))
        index = np.clip(np.searchsorted(self.steps, steps, "right") - 1, 0, len(self.steps) - 2)
        length = (self.steps[index + 1] - self.steps[index])[:, None]
        s = np.clip((steps - self.steps[index])[:, None] / length, 0, 1)
        scale = length[:, None] ** np.arange(3)[:, None]
        (p, v, a), (q, w, b) = (np.moveaxis(self.knots[index + i] * scale, 1, 0) for i in (0, 1))
        found = p + s * (q - p)
        # The control points of the cubic and of the quintic.
        for controls in (
            (p, p + v / 3, q - w / 3, q),
            (p, p + v / 5, p + 2 * v / 5 + a / 20, q - 2 * w / 5 + b / 20, q - w / 5, q),
        ):
            order = len(controls) - 1
            curve = sum(
                comb(order, i) * s**i * (1 - s) ** (order - i) * c for i, c in enumerate(controls)
            )
            found = np.where(np.isnan(curve), found, curve)
        return np.asarray(found)
