"""The unit of a time column."""

import time as wall

import numpy as np

from ...errors import DataError
from ...numerics import Array
from . import columns

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
_YEAR = 365.25 * 86400
_DAYS = ((30_000, 70_000), (720_000, 760_000), (2_440_000, 2_480_000))
"""This century in days: of a spreadsheet or as a modified Julian date, of MATLAB, and Julian."""
_ROUND = (0.1, 0.2, 0.25, 0.5, 1, 2, 3, 5, 10, 15, 20, 30, *range(60, 1700, 60))
_TICKS = ((1.25e17, 1.45e17), (6.3e17, 6.5e17))
"""The same in ticks of Windows' files, and of .NET."""


def is_unix(size: float, step: float) -> bool:
    """Tell whether seconds count from 1970.

    A slow log could also be a fast one in a smaller unit, counted from a machine's start. So its
    date must be one at which it can have been recorded.
    """
    if step < 0.1:
        return step > 1e-6 and 10 * _YEAR < size < 126 * _YEAR
    return step < 100 and 40 * _YEAR < size < max(wall.time(), 57 * _YEAR) + _YEAR / 2


def _may_be_days(first: float, size: float, step: float) -> bool:
    """Tell whether times could be dates in days, or times of day as fractions of one."""
    if any(low < size < high for low, high in _DAYS):
        return 0 < step < 1e-4 or any(abs(step * 86400 / each - 1) < 2e-3 for each in _ROUND)
    late = first > 100 * step and size < 2  # a clock in seconds that is so young starts at zero
    return late and any(abs(step * 86400 / each - 1) < 2e-3 for each in _ROUND if each <= 60)


def unmarked_unit(name: str, time: Array, dt: float | None) -> tuple[str, str]:
    """Return the only unit in which a time column makes sense, and why."""
    time = time[:100_000][np.isfinite(time[:100_000])]
    steps = np.diff(time)
    steps = steps[steps >= 0]
    step = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    size = float(np.median(np.abs(time)))
    unix = [u for u in ("ns", "us", "ms", "s") if is_unix(size * SECONDS[u], step * SECONDS[u])]
    if columns.foreign_unit(name) and not unix:
        raise DataError(
            f"the unit of the time column {name!r} is unknown; set time_unit if it is one of "
            f"{', '.join(SECONDS)}, or else set time to none and give dt"
        )
    for unit in ("s", "ms", "us", "ns"):
        if dt and abs(step * SECONDS[unit] - dt) < 0.05 * dt:
            return unit, "its steps then equal dt"
    if any(low < size < high for low, high in _TICKS):
        raise DataError(
            f"the unit of the time column {name!r} is ambiguous: it may count Windows' ticks of "
            f"100 ns. Then set time to none and dt to {step * 1e-7:g}; or else set time_unit"
        )
    if unix:
        return unix[0], f"it is then a Unix time in {wall.gmtime(size * SECONDS[unix[0]]).tm_year}"
    if _may_be_days(time[0] if len(time) else 0.0, size, step):
        raise DataError(
            f"the unit of the time column {name!r} is ambiguous: it may count days, as the dates "
            "of a spreadsheet or of MATLAB do. Set time_unit to d for days, or to s"
        )
    if not 0.999 < step < 1.5e6:
        return "s" if step < 1 else "ns", f"it rises by {step:.4g} a row"
    raise DataError(
        f"the unit of the time column {name!r} is ambiguous: it rises by {step:g} a row. Set "
        "time_unit to s, ms, us or ns; or, if it only counts rows, set time to none and give dt"
    )
