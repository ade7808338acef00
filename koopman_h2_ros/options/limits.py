"""Ranges of signals."""

from typing import Any

import numpy as np

from ..errors import OptionError
from ..numerics import Array
from .declaration import per_signal


def rates(name: str, given: list[float] | None, count: int) -> Array:
    """Return a positive limit for each of `count` signals; infinite where there is none."""
    found = np.array(per_signal(name, given or [np.inf], count))
    if found.min() <= 0:
        raise OptionError(f"{name} must be positive")
    return found


def ranges(name: str, given: list[Any] | None, count: int) -> Array:
    """Return the (2, count) lows and highs of `count` signals.

    `given` holds a magnitude or a (low, high) for each signal, or one for them all. A flat
    ``[low, high, low, high, ...]`` works too, because ROS parameters cannot nest.

    >>> ranges("input_limits", [2.0, [0.0, 1.0]], 2).T.tolist()
    [[-2.0, 2.0], [0.0, 1.0]]
    """
    entries = [np.inf] if given is None else given
    if len(entries) == 2 * count and not any(isinstance(entry, list) for entry in entries):
        entries = [entries[index : index + 2] for index in range(0, len(entries), 2)]
    pairs = [entry if isinstance(entry, list) else [-entry, entry] for entry in entries]
    if len(pairs) not in (1, count) or not all(
        len(pair) == 2 and not isinstance(pair[0], list) and not isinstance(pair[1], list)
        for pair in pairs
    ):
        raise OptionError(
            f"{name} = {given} does not fit {count} signal(s): give one magnitude, "
            "or one (low, high), for each"
        )
    if not all(low < high for low, high in pairs):
        raise OptionError(f"{name} = {given}: a magnitude must be positive, a low below its high")
    return np.array(pairs * (count // len(pairs)), dtype=float).T.copy()
