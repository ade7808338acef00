"""The JSON files of WPILib's SysId tool, as rows of a table. Each test is an episode."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError
from ...numerics import Array
from ..streams import Reading, require_unpacked

_TESTS = ("slow-forward", "slow-backward", "fast-forward", "fast-backward")
_QUANTITIES = ["voltage", "position", "velocity"]
_SIDES = [f"{side}_{quantity}" for quantity in _QUANTITIES for side in ("left", "right")]
_COLUMNS = {4: _QUANTITIES, 9: [*_SIDES, "angle", "angular_rate"]}
"""After the time, by the length of a row: of a mechanism, and of a drivetrain."""
_MOST_BYTES = 200_000_000
_OTHER = "this is JSON, of which only WPILib SysId's is read; save the signals as CSV"


def _units_per_rotation(content: dict[str, Any], reading: Reading) -> float:
    factor = content.get("unitsPerRotation", 1)
    if type(factor) not in (int, float) or not 0 < abs(factor) < 1e30:
        raise DataError(f"unitsPerRotation is {factor!r:.40} in this JSON, and not a usable number")
    if factor != 1:
        units = f"{content.get('units', 'its units')!s:.40}"
        reading.note(f"Positions and velocities are in {units}: rotations times {factor:g}.")
    return float(factor)


def _as_meant(rows: Array, factor: float, reading: Reading) -> Array:
    """Return a test in the mechanism's units, with a voltage that drives the way that it moves.

    A motor that is inverted logs a voltage of the wrong sign, all through a test.
    """
    sides = (rows.shape[1] - 1) // 3
    voltages, positions, velocities = np.hsplit(rows[:, 1 : 1 + 3 * sides], 3)
    positions *= factor
    velocities *= factor
    for voltage, velocity in zip(voltages.T, velocities.T, strict=True):
        if voltage.any() and (voltage * np.nansum(velocity) <= 0).all() and velocity.any():
            voltage *= -1
            reading.note("A voltage that opposes its test's motion gets the other sign.")
    return rows


def sysid_rows(path: Path, head: str, encoding: str, reading: Reading) -> Iterator[list[str]]:
    """Yield a header, and then the rows of each test. `head` is the start of the file."""
    if not any(f'"{key}"' in head for key in (*_TESTS, "sysid")):
        raise DataError(_OTHER)
    require_unpacked(path.stat().st_size, _MOST_BYTES)
    try:
        content = json.loads(path.read_text(encoding).lstrip("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise DataError(f"this JSON is truncated or damaged: {error}") from None
    tests = (
        {k: v for k, v in content.items() if k in _TESTS and v} if isinstance(content, dict) else {}
    )
    if not tests or not all(isinstance(rows, list) for rows in tests.values()):
        raise DataError(_OTHER)
    width, factor = 0, _units_per_rotation(content, reading)
    for number, (test, rows) in enumerate(tests.items()):
        for place, row in enumerate(rows):
            numbers = isinstance(row, list) and all(type(cell) in (int, float) for cell in row)
            if not numbers or len(row) not in ([width] if width else _COLUMNS):
                raise DataError(
                    f"row {place} of {test} in this JSON is not {width or '4 or 9'} numbers, as "
                    "SysId's are"
                )
            if not width:
                yield ["time (s)", *_COLUMNS[width := len(row)], "episode"]
        try:
            meant = _as_meant(np.array(rows, dtype=float), factor, reading)
        except OverflowError:
            raise DataError(f"{test} in this JSON has a number that is too large") from None
        yield from ([*map(repr, row), str(number)] for row in meant.tolist())
