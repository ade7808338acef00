"""From a text file's bytes to cells: its encoding, separator and comments."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence

from ...errors import DataError, OptionError
from .cells import is_date, is_value

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WHOLE = re.compile(r"[-+\u2212]?[.,]?\d+([.,'\u00a0\u202f]\d+| \d{3}(?!\d))*\.?([eE].?\d+)?|\D+")
_REMARK = re.compile(r"\s*(#|//|%\s*[^\W\d])")
_REMARK_CELL = re.compile(r"\s*(#+(\s|$)|//|%\s+\w)")
_MONITOR = re.compile(r"^\d\d:\d\d:\d\d\.\d+ -> ")
"""What the Arduino serial monitor puts before a line."""


def detect_encoding(head: bytes, given: str | None) -> str:
    """Return the encoding of a file that starts with `head`."""
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if marked or given:
        try:
            "".encode(given or "ascii")
        except LookupError:
            raise OptionError(f"encoding {given!r} is unknown; try utf-8 or cp1251") from None
        return marked or given or ""
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if (
            head[offset:400:2].count(0) > 0.4 * len(head[:400])
            and 0 not in head[1 - offset : 400 : 2]
        ):
            return name
    if 0 in head[:4096]:
        raise DataError(
            "this is not a text table, a bag, an .npz, a .mat or an .xlsx file; "
            "save another spreadsheet as CSV, and unpack an archive"
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeError:
        return "cp1252"
    return "utf-8"


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Split lines into cells; a space stands for any run of white space."""
    if delimiter == " ":
        return map(_between_spaces, lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _between_spaces(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]


def without_stamps(lines: list[str]) -> list[str]:
    """Drop the serial monitor's times of arrival, which are no cell of the row."""
    return [_MONITOR.sub("", line) for line in lines]


def may_have_remarks(text: str) -> bool:
    """Tell quickly whether `without_remark` could change any row of a text."""
    return "#" in text or "//" in text or "%" in text


def without_remark(row: list[str]) -> list[str]:
    """Cut off the comment after a row of values."""
    for index, cell in enumerate(row):
        if index and _REMARK_CELL.match(cell) and any(map(is_value, row[:index])):
            return row[:index]
        if (mark := _REMARK.search(cell)) and is_value(value := cell[: mark.start()]):
            return [*row[:index], value]
    return row


def find_delimiter(lines: Sequence[str]) -> str:
    """Return the separator that leaves the most whole values in the later lines."""
    if match := re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip("\r\n")):
        return match[1]

    def whole(cell: str) -> bool:
        return is_date(cell) or (is_value(cell) and bool(_WHOLE.fullmatch(cell.strip())))

    def merit(delimiter: str) -> float:
        rows = map(without_remark, split(lines[len(lines) // 3 :][-50:], delimiter))
        several = [row for row in rows if len(row) > 1]
        cells = [cell for row in several for cell in row if cell.strip()]
        return len(several) * sum(map(whole, cells)) / max(1, len(cells))

    merits = {delimiter: merit(delimiter) for delimiter in "\t;,| "}
    best = max(merits.values())
    # Commas that leave pieces of numbers are decimal; any other separator may lose to them.
    return next(d for d, value in merits.items() if value >= (0.8 if d == "," else 0.6) * best)
