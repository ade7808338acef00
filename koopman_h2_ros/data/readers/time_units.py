"""The unit of a time column."""

import time as wall

import numpy as np

from ...errors import DataError
from ...numerics import Array
from . import columns

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
_YEAR = 365.25 * 86400


def is_unix(size: float, step: float) -> bool:
    """Tell whether seconds count from 1970.

    A slow log could also be a fast one in a smaller unit, counted from a machine's start. So its
    date must be one at which it can have been recorded.
    """
    if step < 0.1:
        return step > 1e-6 and 10 * _YEAR < size < 126 * _YEAR
    return step < 100 and 40 * _YEAR < size < max(wall.time(), 57 * _YEAR) + _YEAR / 2


def unmarked_unit(name: str, time: Array, dt: float | None) -> tuple[str, str]:
    """Return the only unit in which a time column makes sense, and why."""
    time = time[:100_000][np.isfinite(time[:100_000])]
    steps = np.diff(time)
    steps = steps[steps >= 0]
    step = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    size = float(np.median(np.abs(time)))
    unix = [u for u in ("ns", "us", "ms", "s") if is_unix(size * SECONDS[u], step * SECONDS[u])]
    if columns.foreign_unit(name) and not unix:
        raise DataError(f"the unit of the time column {name!r} is unknown; set time_unit")
    for unit in ("s", "ms", "us", "ns"):
        if dt and abs(step * SECONDS[unit] - dt) < 0.05 * dt:
            return unit, "its steps then equal dt"
    if unix:
        return unix[0], f"it is then a Unix time in {wall.gmtime(size * SECONDS[unix[0]]).tm_year}"
    minutes = step * 1440  # a spreadsheet's dates are days since 1900
    if (
        30_000 < size < 60_000
        and step < 0.02
        and (step < 1e-4 or abs(minutes - round(minutes)) < 1e-3)
    ):
        raise DataError(
            f"the unit of the time column {name!r} is ambiguous: it may hold a spreadsheet's "
            "dates. Set time_unit to d for days, or to s"
        )
    if not 0.999 < step < 1.5e6:
        return "s" if step < 1 else "ns", f"it rises by {step:.4g} a row"
    raise DataError(
        f"the unit of the time column {name!r} is ambiguous: it rises by {step:g} a row. Set "
        "time_unit to s, ms, us or ns; or, if it only counts rows, set time to none and give dt"
    )
