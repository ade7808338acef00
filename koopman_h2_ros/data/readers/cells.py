"""Numbers and dates, as people's programs write them."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime

import numpy as np

from ...errors import DataError
from ...numerics import Array

_MISSING = re.compile(r"n/?a|#[a-z/0]+[!?]?|null|none|-+|\?|-?nan\(ind\)", re.IGNORECASE)
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u00a0\u202f ]*([eE][-+\u2212]?\d+)?")
_WORDS = {"true": 1.0, "false": 0.0, "nan": np.nan, "-nan": np.nan, "inf": np.inf}
_WORDS |= {"-inf": -np.inf, "infinity": np.inf, "-infinity": -np.inf}
_DATE = re.compile(
    r"(?P<day>.*?)[T ,_]*(?<![\d+:])(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[AaPp][Mm])?\s*(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<zh>\d\d):?(?P<zm>\d\d)?)?"
)
_NO_TIME = (
    "is not a time like 12:30:05.25 or 2024-01-31 12:30:05.25; if the rows are evenly spaced, set "
    "time to none and give dt"
)


class BadCell(Exception):
    """The cell at `position` cannot be read."""

    def __init__(self, position: int, reason: str) -> None:
        self.position, self.reason = position, reason


def is_date(cell: str) -> bool:
    """Tell whether a cell holds a time of day, with or without a date."""
    return ":" in cell and len(cell) < 60 and bool(_DATE.fullmatch(cell.strip()))


def is_value(cell: str) -> bool:
    """Tell whether a cell looks like a number or a time."""
    cell = cell.strip()
    return bool(_NUMBER.fullmatch(cell)) or cell.lower() in _WORDS or is_date(cell)


def is_text(cell: str) -> bool:
    """Tell whether a cell holds words, and not a value or the mark of a missing one."""
    return bool(cell.strip()) and not is_value(cell) and not _MISSING.fullmatch(cell.strip())


def _proves(cell: str, mark: str, other: str) -> bool:
    """Tell whether `mark` in `cell` can only be a decimal mark, and not one between thousands."""
    if cell.count(mark) != 1 or cell.rfind(other) > cell.find(mark):
        return False
    grouped = re.fullmatch(rf"[-+\u2212]?[1-9]\d{{0,2}}[{mark}]\d{{3}}", cell)
    return not grouped and bool(_NUMBER.fullmatch(cell))


class Numbers:
    """Reads one file's numbers. Its decimal mark is the first that a number proves."""

    def __init__(self, decimal: str | None, delimiter: str) -> None:
        self.mark = {"point": ".", "comma": ",", None: ""}[decimal]
        self._doubtful = ".," if delimiter == ";" else ","

    def learn(self, cells: Iterable[str]) -> None:
        """Look for the decimal mark, unless it is known."""
        for cell in () if self.mark else cells:
            for mark, other in (".,", ",."):
                if mark in cell and _proves(cell.strip(), mark, other):
                    self.mark = mark
                    return

    def _one(self, cell: str) -> float:
        cell = cell.strip().replace("\u2212", "-")
        if cell.lower() in _WORDS or _MISSING.fullmatch(cell):
            return _WORDS.get(cell.lower(), np.nan)
        if not self.mark and _NUMBER.fullmatch(cell) and set(cell) & set(self._doubtful):
            raise ValueError(
                "is ambiguous: its mark may be decimal or between thousands; "
                "set decimal to point or comma"
            )
        mark = self.mark or "."
        between = ("," if mark == "." else ".") + "'\u00a0\u202f "
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{between}]\d{{3}})+([{mark}]\d*)?", cell):
            cell = re.sub(f"[{between}]", "", cell)
        if re.fullmatch(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?", cell):
            return float(cell.replace(",", "."))
        if re.fullmatch(r"\d+(:[\d.,]+)+", cell):
            raise ValueError(_NO_TIME)
        raise ValueError(f"is not a number with a decimal {'point' if mark == '.' else 'comma'}")

    def read(self, cells: Sequence[str]) -> Array:
        """Return the cells' values, NaN where one is marked as missing."""
        joined = "\n".join(cells)
        if "." in joined or "," in joined:
            self.learn(cells)
        plain = "_" not in joined and ("." not in joined or self.mark == ".")
        try:
            if plain:
                swapped = joined.replace(",", ".").split("\n") if self.mark == "," else cells
                return np.array(swapped, dtype=float).reshape(len(cells))
        except ValueError:
            pass
        values = np.empty(len(cells))
        for position, cell in enumerate(cells):
            try:
                values[position] = self._one(cell)
            except ValueError as error:
                raise BadCell(position, str(error)) from None
        return values


class Dates:
    """Reads one column's dates as seconds from the midnight before its first."""

    def __init__(self) -> None:
        self._days: dict[str, float] = {}

    @staticmethod
    def _day(text: str, dayfirst: bool) -> int:
        from dateutil.parser import parse

        dayfirst = "." in text[:3] or (dayfirst and not re.match(r"\d{4}", text))
        return parse(text, default=datetime(2000, 1, 1), dayfirst=dayfirst).toordinal()

    def _midnight(self, text: str) -> float:
        if text not in self._days:
            first = next(iter(self._days), text)
            apart = {
                self._day(text, order) - self._day(first, order) if text else 0
                for order in (False, True)
            }
            if len(apart) > 1 and not apart & {0, 1}:
                raise DataError(
                    f"the dates {first!r} and {text!r} are ambiguous: the day or the month may "
                    "come first; write them as 2024-01-31"
                )
            self._days[text] = 86400.0 * min(apart, key=abs)
        return self._days[text]

    def read(self, cells: Sequence[str]) -> Array:
        """Return the cells' times."""
        values = np.full(len(cells), np.nan)
        for position, cell in enumerate(cells):
            match = _DATE.fullmatch(cell.strip()) if len(cell) < 60 else None
            if not match and not is_text(cell) and not _NUMBER.fullmatch(cell.strip()):
                continue
            try:
                if not match:
                    raise ValueError
                hours, minutes = int(match["h"]), int(match["m"])
                if match["half"]:
                    hours = hours % 12 + 12 * (match["half"].lower() == "pm")
                if match["sign"]:
                    minutes -= int(match["sign"] + "1") * (
                        60 * int(match["zh"]) + int(match["zm"] or 0)
                    )
                seconds = float((match["s"] or "0").replace(",", "."))
                if not match["s"] and not match["day"]:
                    raise ValueError  # 12:30 may be hours and minutes, or minutes and seconds
                values[position] = (
                    self._midnight(match["day"]) + 3600 * hours + 60 * minutes + seconds
                )
            except DataError:
                raise
            except (ValueError, OverflowError):
                raise BadCell(position, _NO_TIME) from None
        return values
