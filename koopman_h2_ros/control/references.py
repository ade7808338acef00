"""What the user wants of the plant: a set-point, or a trajectory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import OptionError
from ..law.files import AnyLaw
from ..numerics import LARGEST, Array
from ..options.design import locate_all

MAX_POINTS = 100_000
MAX_STEPS = 10**9


@dataclass(frozen=True, eq=False)
class SetPoint:
    """A whole state, of which the user gave the entries `given`."""

    target: Array
    given: list[int]

    @classmethod
    def of(cls, law: AnyLaw, values: Array) -> "SetPoint | None":
        """Read a reference: a whole state, or the integrated states alone; else None."""
        d = law.dictionary
        if len(values) == d.n:
            return cls(values, list(range(d.n)))
        if len(values) != len(law.integral) or not law.integral:
            return None
        target = d.x0.copy()
        target[list(law.integral)] = values
        return cls(target, list(law.integral))

    def same(self, other: object) -> bool:
        """Tell whether another goal is this one again."""
        return (
            isinstance(other, SetPoint)
            and self.given == other.given
            and self.target.tolist() == other.target.tolist()
        )


def real_numbers(name: str, values: Any) -> Array:
    """Return a user's values as an array; refuse any that are not real and finite."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise OptionError(f"{name} must be real numbers, in rows alike") from None
    if not (np.abs(array) < LARGEST).all():
        raise OptionError(f"{name} must be finite")
    return array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Some states at some times, in seconds from its start.

    `knots` is (times, 3, states): the values, velocities and accelerations; NaN where not given.
    """

    times: Array
    knots: Array
    given: list[int]

    @classmethod
    def checked(cls, times: Any, points: Any, given: list[int], slopes: Any = None) -> "Trajectory":
        """Check a user's trajectory; `slopes` are its (times, 2, states) derivatives."""
        if hasattr(times, "__len__") and len(times) > MAX_POINTS:
            raise OptionError(f"the trajectory is too long: the limit is {MAX_POINTS:,} points")
        times = real_numbers("the trajectory's times", times)
        points = real_numbers("the trajectory's points", points)
        points = points[:, None] if points.ndim == 1 and len(given) == 1 else points
        if times.ndim != 1 or not times.size or points.shape != (len(times), len(given)):
            raise OptionError(
                f"a trajectory needs at least one time, and points with a row for each time and "
                f"{len(given)} column(s); the times have shape {times.shape}, the points "
                f"{points.shape}"
            )
        if times[0] < 0 or (np.diff(times) <= 0).any():
            raise OptionError("the trajectory's times must rise, from 0 or later")
        knots = np.full((len(times), 3, len(given)), np.nan)
        knots[:, 0] = points
        if slopes is not None:
            knots[:, 1:] = slopes
        return cls(times, knots, given)

    @classmethod
    def of(cls, law: AnyLaw, times: Any, points: Any, velocities: Any, states: Any) -> "Trajectory":
        """Read the arguments of `follow`."""
        d = law.dictionary
        if states is None:
            try:
                columns = np.size(points[0])
            except (LookupError, TypeError, ValueError):
                columns = d.n
            given = list(law.integral if columns == len(law.integral) != d.n else range(d.n))
        else:
            given = list(locate_all("states", states, d.state_names))
        found = cls.checked(times, points, given)
        if velocities is not None:
            speeds = real_numbers("the trajectory's velocities", velocities)
            if speeds.shape != np.shape(points) and speeds.shape != found.knots[:, 0].shape:
                raise OptionError("the trajectory's velocities must have the shape of its points")
            found.knots[:, 1] = speeds.reshape(len(found.times), -1)
        return found
