"""The JSON files of WPILib's SysId tool, as rows of a table. Each test is an episode."""

import json
from collections.abc import Iterator
from pathlib import Path

from ...errors import DataError
from ..streams import require_unpacked

_TESTS = ("slow-forward", "slow-backward", "fast-forward", "fast-backward")
_QUANTITIES = ["voltage", "position", "velocity"]
_SIDES = [f"{side}_{quantity}" for quantity in _QUANTITIES for side in ("left", "right")]
_COLUMNS = {4: _QUANTITIES, 9: [*_SIDES, "angle", "angular_rate"]}
"""After the time, by the length of a row: of a mechanism, and of a drivetrain."""
_MOST_BYTES = 200_000_000
_OTHER = "this is JSON, of which only WPILib SysId's is read; save the signals as CSV"


def sysid_rows(path: Path, head: str, encoding: str) -> Iterator[list[str]]:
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
    width = 0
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
            yield [*map(repr, row), str(number)]
