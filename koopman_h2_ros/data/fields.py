"""Numbers inside ROS messages, named as rqt_plot names them.

Only attribute access is used, so live messages and those from bags are read alike.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Iterator
from numbers import Real
from operator import attrgetter
from typing import Any

import numpy as np

from ..errors import OptionError, suggest

Getter = Callable[[Any], float | None]
"""Gives NaN where an array is too short, and None where a message lacks the named joint."""
EULER = ("roll", "pitch", "yaw")


def members(message: Any) -> list[str]:
    """Return the names of a message's fields."""
    if hasattr(message, "get_fields_and_field_types"):
        return list(message.get_fields_and_field_types())
    if dataclasses.is_dataclass(message):
        own = [f for f in dataclasses.fields(message) if f.default is dataclasses.MISSING]
        return [field.name for field in own if not field.name.startswith("__")]  # no constants
    return []


def _is_array(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str)


def _is_quaternion(message: Any) -> bool:
    return members(message) == ["x", "y", "z", "w"]


def euler(q: Any, axis: str) -> float:
    """Return the roll, pitch or yaw of a quaternion."""
    x, y, z, w = q.x, q.y, q.z, q.w
    norm = x * x + y * y + z * z + w * w
    if not 0 < norm < math.inf:
        return math.nan
    if axis == "pitch":
        return math.asin(max(-1.0, min(1.0, 2 * (w * y - z * x) / norm)))
    if axis == "roll":
        return math.atan2(2 * (w * x + y * z), norm - 2 * (x * x + y * y))
    return math.atan2(2 * (w * z + x * y), norm - 2 * (y * y + z * z))


def joint_field(path: str, example: Any) -> tuple[str, str] | None:
    """Split ``position/elbow``, ``position[elbow]`` or ``elbow/position`` into array and joint."""
    if not _is_array(getattr(example, "name", None)):
        return None
    arrays = "|".join(m for m in members(example) if m != "name" and _is_array(getattr(example, m)))
    for pattern in (
        rf"(?P<array>{arrays})/(?P<joint>.+)",
        rf"(?P<array>{arrays})\[(?P<joint>.*\D.*)\]",
        rf"(?P<joint>.+)/(?P<array>{arrays})",
    ):
        if match := re.fullmatch(pattern, path):
            return match["array"], match["joint"]
    return None


def steps(path: str) -> list[str | int]:
    """Split a path into attribute names and array indices.

    >>> steps("poses[2]/position/x")
    ['poses', 2, 'position', 'x']
    """
    return [int(part) if part.isdecimal() else part for part in re.findall(r"[^/.\[\]]+", path)]


def _walk(value: Any, route: list[str | int]) -> Any:
    for step in route:
        if isinstance(step, int):
            value = value[step]
        elif step in EULER and not hasattr(value, step) and _is_quaternion(value):
            value = euler(value, step)
        else:
            value = getattr(value, step)
    return value


def getter(path: str, example: Any, prefix: str = "") -> Getter:
    """Return the function that reads `path` from messages of the type of `example`.

    `prefix` goes before the fields that an error names.
    """
    if named := joint_field(path, example):
        array, joint = attrgetter(named[0]), named[1]

        def by_name(message: Any) -> float | None:
            names, values = message.name, array(message)
            if joint not in names:
                return None
            return float(values[names.index(joint)]) if len(values) == len(names) else math.nan

        return by_name
    route = steps(path)

    def by_route(message: Any) -> float:
        try:
            return float(_walk(message, route))
        except (AttributeError, IndexError, TypeError, ValueError):
            return math.nan

    try:
        found = isinstance(_walk(example, route), Real | np.bool_)
    except IndexError:  # this example's array is short; another message's need not be
        found = True
    except (AttributeError, TypeError):
        found = False
    if not found:
        known = (prefix + name for name, _ in leaves(example, empty_arrays=True))
        path = prefix + path
        raise OptionError(f"there is no numeric field {path!r}. {suggest(path, known)}")
    return by_route


def leaves(
    value: Any, path: str = "", *, longest: int = 64, empty_arrays: bool = False
) -> Iterator[tuple[str, float]]:
    """Yield the path and value of each number in a message, but not its header or long arrays."""
    if isinstance(value, Real | np.bool_):
        yield path, float(value)
    elif _is_array(value):
        if empty_arrays and not len(value):
            yield f"{path}[0]", math.nan
        for index, item in enumerate(value if len(value) <= longest else ()):
            yield from leaves(item, f"{path}[{index}]", longest=longest)
    else:
        prefix, joints = f"{path}/" if path else "", getattr(value, "name", None)
        for name in members(value):
            member = getattr(value, name)
            if name in ("header", "layout", "name"):
                continue
            if not path and _is_array(joints) and _is_array(member) and len(member):
                yield from ((f"{name}/{j}", x) for j, x in zip(joints or (), member, strict=False))
            else:
                yield from leaves(member, prefix + name, longest=longest, empty_arrays=empty_arrays)
        if _is_quaternion(value):
            yield from ((prefix + axis, euler(value, axis)) for axis in EULER)


def stamp(message: Any) -> int:
    """Return a message's header stamp in nanoseconds, or 0 if it has none."""
    time = getattr(getattr(message, "header", None), "stamp", None)
    return 0 if time is None else time.sec * 1_000_000_000 + time.nanosec


def splits(name: str) -> Iterator[tuple[str, str]]:
    """Yield each way to cut a signal's name into topic and field, the longest topic first."""
    for position in range(len(name) - 1, 0, -1):
        if name[position] == "/":
            yield name[:position], name[position + 1 :]
