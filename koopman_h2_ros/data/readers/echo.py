"""Names for the columns of ``ros2 topic echo --csv``, which writes no header."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from .cells import is_text, is_value

_ARRAYS = ("position", "velocity", "effort")


def _fields(*parts: tuple[str, str | int]) -> list[str]:
    return [
        f"{name}[{entry}]" if isinstance(entry, int) else f"{name}/{entry}"
        for name, entries in parts
        for entry in (range(entries) if isinstance(entries, int) else entries)
    ]


_ODOMETRY = _fields(
    ("pose/pose/position", "xyz"),
    ("pose/pose/orientation", "xyzw"),
    ("pose/covariance", 36),
    ("twist/twist/linear", "xyz"),
    ("twist/twist/angular", "xyz"),
    ("twist/covariance", 36),
)
_IMU = _fields(
    ("orientation", "xyzw"),
    ("orientation_covariance", 9),
    ("angular_velocity", "xyz"),
    ("angular_velocity_covariance", 9),
    ("linear_acceleration", "xyz"),
    ("linear_acceleration_covariance", 9),
)


def _joint_values(row: Sequence[str]) -> tuple[list[str], dict[str, str]] | None:
    """Return the joints of a JointState row, and its values by name; None if it is not one."""
    names = list(takewhile(is_text, row[3:]))
    rest = list(row[3 + len(names) :])
    values: dict[str, str] = {}
    for array in _ARRAYS:
        count = len(names) if rest and rest[0] else 1  # an empty array is one empty cell
        if len(rest) < count:
            return None
        values |= {f"{array}/{n}": v for n, v in zip(names, rest[:count], strict=False) if v}
        del rest[:count]
    return (names, values) if names and not rest else None


@dataclass(frozen=True)
class Joints:
    """Puts every JointState row in one order, since the order of joints varies."""

    names: list[str]

    def arrange(self, row: list[str]) -> list[str]:
        """Return the row with its values under `names`; a row of another kind is cut short."""
        found = _joint_values(row)
        return row[:2] + [found[1].get(name, "") for name in self.names[2:]] if found else row[:1]


def is_message(row: Sequence[str]) -> bool:
    """Tell whether a row starts as a stamped message does: seconds, nanoseconds, a frame."""
    stamped = len(row) > 3 and row[0].isdecimal() and row[1].isdecimal() and len(row[1]) < 10
    return stamped and not is_value(row[2])


def first_row(rows: Sequence[list[str]]) -> int:
    """Return the line, from 1, where echoed messages start; 0 if the table is another kind."""
    filled = [(line, row) for line, row in enumerate(rows, 1) if len(row) > 3]
    if not filled or not is_message(filled[0][1]):
        return 0
    return filled[0][0] * (sum(is_message(row) for _, row in filled) > 0.9 * len(filled))


def describe(rows: Sequence[list[str]]) -> tuple[list[str], Joints | None]:
    """Name the columns: by number, unless the message's type is recognised."""
    width = max(map(len, rows))
    names = [str(index) for index in range(width)]
    names[:3] = ["sec", "nanosec", "frame_id"]
    if found := _joint_values(rows[0]):
        every = [each[0] for each in map(_joint_values, rows) if each]
        others = [f"{array}/{joint}" for array in _ARRAYS for joints in every for joint in joints]
        # The first row's columns keep their numbers.
        position = 3 + len(found[0])
        for name in found[1]:
            while not rows[0][position]:
                position += 1
            names[position], position = name, position + 1
        names += [name for name in dict.fromkeys(others) if name not in names]
        return names, Joints(names)
    for known in (["child_frame_id", *_ODOMETRY], _IMU):
        if width == 3 + len(known):
            names[3:] = known
    return names, None
