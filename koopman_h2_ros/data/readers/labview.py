"""LabVIEW's .lvm files, as the rows of one table.

A file is a header, then segments. Each may have a header of its own, with a value for each channel,
and a row of names that starts with ``X_Value``.
"""

from collections.abc import Iterable, Iterator

from ...errors import DataError
from .cells import is_value

SIGNATURE = "LabVIEW Measurement"


def _number(cells: list[str], channel: int) -> float:
    return float(cells[channel].replace(",", "."))


def labview_rows(lines: Iterable[str]) -> Iterator[list[str]]:
    """Yield a row for each line, so that the lines keep their numbers."""
    lines = iter(lines)
    separator = "," if next(lines).startswith(f"{SIGNATURE},") else "\t"
    settings: dict[str, list[str]] = {}
    names: list[str] = []
    kept: list[int] = []
    special, count = False, 0
    yield []
    for line in lines:
        key, *cells = row = line.rstrip("\r\n").split(separator)
        if special or key == "***Start_Special***":
            special, row = key != "***End_Special***", []
        elif key == "X_Value":
            count, untimed = 0, settings.get("X_Columns", [""])[0] == "No"
            kept = [i for i, name in enumerate(row) if name and name != "Comment"]
            own = [f"{row[i]} (s)" if row[i] == key else row[i] for i in kept]
            own = [name for i in kept[1:] for name in (own[0], row[i])] if untimed else own
            row, names = [] if own == names else own, own
        elif key and not is_value(key):
            settings[key], row = cells, []
        elif not names or not any(row):
            row = []
        else:
            row += [""] * (kept[-1] + 1 - len(row))
            try:
                times = [
                    repr(
                        _number(settings["X0"], i - 1) + count * _number(settings["Delta_X"], i - 1)
                    )
                    if untimed and row[i]
                    else ""
                    for i in kept[1:]
                ]
            except (LookupError, ValueError):
                raise DataError(
                    "it has no X column, and no X0 and Delta_X for each channel"
                ) from None
            values = [row[i].replace(",", ".") for i in kept]
            row = (
                [c for pair in zip(times, values[1:], strict=True) for c in pair]
                if untimed
                else values
            )
            count += 1
        yield row
