"""The layout of a text table: its encoding, separator, header and first row of data."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from ...errors import DataError, OptionError
from . import columns, echo
from .cells import is_text, is_value

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNITS = re.compile(r"[(\[].*[)\]]|[mµukn]?(s|m|V|A|N|Nm|g|W|Hz)|.*/s.?.?|rad|deg|°.?|%|-|1|sec|")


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
            "this is not a text table, a rosbag2, an .npz or a .mat file; "
            "save a spreadsheet as CSV, and unpack an archive"
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeError:
        return "cp1252"
    return "utf-8"


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Split lines into cells; a space stands for any run of white space."""
    if delimiter == " ":
        return map(str.split, lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _delimiter(lines: Sequence[str]) -> str:
    if match := re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip("\r\n")):
        return match[1]

    def merit(delimiter: str) -> float:
        rows = [row for row in split(lines[len(lines) // 3 :][-50:], delimiter) if len(row) > 1]
        cells = [cell for row in rows for cell in row if cell.strip()]
        return len(rows) * sum(map(is_value, cells)) / max(1, len(cells))

    merits = {delimiter: merit(delimiter) for delimiter in "\t;,| "}
    return next(d for d, value in merits.items() if value >= 0.6 * max(merits.values()))


def _spaced_names(line: str, width: int) -> list[str]:
    """Split a header whose names hold spaces, over columns that are between spaces too."""
    for between in (r"\s+(?![\s(\[])", r"\s{2,}|\t"):
        names = re.split(between, line.strip().removeprefix("#").strip())
        if len(names) == width:
            return names
    raise DataError(
        f"the header is ambiguous: it has more words than the {width} columns; "
        "put two spaces, or commas, between its names"
    )


@dataclass
class Layout:
    """How to read a table's rows."""

    delimiter: str
    names: list[str]
    units: list[str]
    start: int
    """The number of lines above the data."""
    least: int
    """A row with fewer cells is incomplete."""
    sample: list[list[str]]
    """The first rows of data."""
    joints: echo.Joints | None = None

    @classmethod
    def of(cls, lines: Sequence[str], wanted: Sequence[str]) -> "Layout":
        """Work out the layout from the first lines, and the names that the user expects."""
        if not any(line.strip() for line in lines):
            raise DataError("the file is empty")
        delimiter = _delimiter([line for line in lines if line.strip()])
        rows = [
            next(split([re.sub(r"^(#(?![A-Z/0]+[!?]?[,;\t])|% )\s*", "", line)], delimiter), [])
            for line in lines
        ]
        valued = [row for row in rows if any(map(is_value, row))]
        if not valued:
            raise DataError("there are no rows of numbers")
        late = valued[len(valued) // 2 :]
        counts = Counter(i for row in late for i, cell in enumerate(row) if is_value(cell))
        counts.subtract(i for row in late for i, cell in enumerate(row) if is_text(cell))
        numeric = [index for index, count in counts.items() if count > 0] or [0]
        least = 1 + max((i for i in numeric if counts[i] >= 0.8 * len(late)), default=0)

        def tally(row: list[str]) -> tuple[int, int]:
            cells = [row[index] for index in numeric if index < len(row)]
            return sum(map(is_value, cells)), sum(map(is_text, cells))

        def is_data(index: int) -> bool:
            values, words = tally(rows[index])
            return len(rows[index]) >= least and values > 0 == words and lines[index][0] != "#"

        start = next(filter(is_data, range(len(rows))), len(rows))
        above = [i for i in range(start) if len(rows[i]) >= least and tally(rows[i])[0] == 0]
        above = [i for i in above if sum(bool(cell.strip()) for cell in rows[i]) > 1]
        if start == len(rows):
            raise DataError("no row is all numbers where the others have numbers")
        first = [cell.strip() for cell in rows[start]]
        if not above and first == [str(i) for i in range(len(first))]:
            above, start = [start], start + 1
        sample = [rows[i] for i in range(start, len(rows)) if is_data(i)]
        if not above:
            names, joints = echo.describe(sample)
            return cls(delimiter, names, [], start, least, sample, joints)

        def merit(index: int) -> tuple[int, bool, int, int]:
            row = [cell.strip() for cell in rows[index]]
            hits = sum(bool(columns.matches(name, row)) for name in wanted)
            return hits, not all(map(_UNITS.fullmatch, row)), len(set(row) - {""}), index

        header = max(above, key=merit)
        below = [i for i in range(header + 1, start) if any(rows[i]) and lines[i][0] != "#"]
        units = rows[below[0]] if below else []
        # What lies between the header and the data is passed over only if it is units or words.
        for index in below:
            if any(is_value(cell) and cell.strip() != "1" for cell in rows[index]):
                start, units = index, units if index != below[0] else []
                break
        names = [cell.strip() for cell in rows[header]]
        if delimiter == " " and len(names) > (width := max(map(len, sample))):
            names = _spaced_names(lines[header], width)
        return cls(delimiter, names, units, start, least, sample)
