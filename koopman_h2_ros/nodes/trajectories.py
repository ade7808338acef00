"""Reads ``trajectory_msgs/JointTrajectory``."""

from typing import Any

import numpy as np

from ..control.references import Trajectory
from ..data.names import joint_of
from ..errors import OptionError, suggest

MAX_POINTS = 10_000
"""The loop stands still while a message is read, so this is less than the library takes."""


def locate_joints(names: list[str], states: tuple[str, ...]) -> list[int]:
    """Find states by their own names, or by the joints whose positions they are."""
    known = {joint_of(name) or name: index for index, name in reversed(list(enumerate(states)))}
    known |= {name: index for index, name in enumerate(states)}
    for name in names:
        if name not in known:
            raise OptionError(f"unknown joint {name!r:.60}. {suggest(name[:60], known)}")
    return [known[name] for name in names]


def _field(points: list[Any], name: str, count: int) -> Any:
    """Return a field of every point; NaN where an optional one is empty."""
    rows = [getattr(point, name) for point in points]
    lengths = np.array(list(map(len, rows)))
    for row in np.flatnonzero((lengths != count) & ((lengths > 0) | (name == "positions")))[:1]:
        raise OptionError(f"point {row} has {lengths[row]} {name}, for {count} joint(s)")
    found = np.full((len(rows), count), np.nan)
    given = np.frombuffer(b"".join(rows)).reshape(-1, count)
    if not np.isfinite(given).all():
        raise OptionError(f"the trajectory's {name} must be finite")
    found[lengths > 0] = given
    return found


def read_trajectory(message: Any, states: tuple[str, ...]) -> tuple[Trajectory, float | None]:
    """Return a message's trajectory, and its stamp in seconds; None if it begins now."""
    names, points = list(message.joint_names), message.points
    if not names or not points:
        raise OptionError("a trajectory needs joint names and at least one point")
    if len(points) > MAX_POINTS:
        raise OptionError(f"the trajectory is too long: the limit is {MAX_POINTS:,} points")
    given = locate_joints(names, states)
    if len(set(given)) < len(given):
        raise OptionError("the trajectory names a joint twice")
    times = [(t := point.time_from_start).sec + 1e-9 * t.nanosec for point in points]
    positions, *slopes = (
        _field(points, name, len(names)) for name in ("positions", "velocities", "accelerations")
    )
    trajectory = Trajectory.checked(times, positions, given, np.stack(slopes, axis=1))
    return trajectory, message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec or None
