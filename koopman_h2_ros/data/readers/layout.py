"""The choice of a text table's header.

The data starts at the first block of rows of numbers that is not a few settings above a longer
table. The header is the row of words above it that best names columns. It must then be as wide as
the rows, or differ from them in a way that has one explanation.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise

from ...errors import DataError
from . import columns, echo
from .cells import is_text, is_value
from .splitting import find_delimiter, split, without_remark

HEAD_LINES = 1000
_SETTINGS = 30
"""The most rows of settings."""
_COMMENT = re.compile(r"^(#(?![A-Z/0]+[!?]?[,;\t])|% |//)\s*")
_LABEL = re.compile(r"#|(columns?|fields?|names?|header|units?|format)\s*[:=]", re.IGNORECASE)
_OPTIONAL = re.compile(r"(comment|note|remark|event|marker|annotation|message|error)s?|")
_COUNTERS = re.compile(r"[nki#]|no\.?|nr\.?|id|idx|index|row|sample|step|count|frame")
_SEPARATORS = {"\t": "a tab", ";": "a semicolon", ",": "a comma", " ": "white space"}


def uncommented(line: str) -> str:
    """Return a line without the mark that makes it a comment."""
    return _COMMENT.sub("", line)


def _filled(row: Sequence[str]) -> int:
    """Return a row's width without its empty last cells."""
    return max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)


def _unlabelled(row: list[str]) -> list[str]:
    """Drop a leading ``Columns:`` or ``Units:``."""
    if not row or not (label := _LABEL.match(row[0].strip())):
        return row
    rest = row[0].strip()[label.end() :].strip()
    return [rest] * bool(rest) + row[1:]


def _rejoined(names: list[str], delimiter: str) -> list[str]:
    """Join the pieces of a name whose brackets hold the separator."""
    found: list[str] = []
    for name in names:
        if found and len(re.findall(r"[(\[]", found[-1])) > len(re.findall(r"[)\]]", found[-1])):
            found[-1] += f"{delimiter.strip()} {name}"
        else:
            found.append(name)
    return found


def _narrowed(names: list[str], line: str, delimiter: str, width: int) -> list[str] | None:
    """Return a header that has more cells than the rows, if one reading of it fits them."""
    readings = [_rejoined(names, delimiter), _unlabelled(names)]
    readings += [names[1:]] * (line[:1] == "#" and not names[0])
    if delimiter == " ":
        text = uncommented(line.strip())
        readings += [re.split(between, text) for between in (r"\s+(?![\s(\[])", r"\s{2,}|\t")]
    elif delimiter == "\t":
        readings.append([name for name in names if name])
    if delimiter != " " and all(_OPTIONAL.fullmatch(columns.fold(n)) for n in names[width:]):
        return names
    return next((reading for reading in readings if _filled(reading) == width), None)


def _ascends(times: list[str]) -> bool:
    try:
        return len(set(times)) > 1 and times == sorted(times, key=float)
    except ValueError:
        return times == sorted(times)


def _numbers_rows(names: list[str], sample: list[list[str]]) -> bool:
    """Tell whether the first column, for which the header has no name left, numbers the rows."""
    sample = sample[:50]
    if not all(row[0].strip().isdecimal() and len(row) == len(names) + 1 for row in sample):
        return False
    if not all(int(a[0]) < int(b[0]) for a, b in pairwise(sample)):
        return False
    if columns.is_time(names[0]):  # then a time must be found one column to the right
        timely = (i for i, name in enumerate(names) if columns.is_time(name))
        return any(_ascends([row[i + 1].replace(",", ".") for row in sample]) for i in timely)
    return not _COUNTERS.fullmatch(columns.fold(names[0]))


class _Head:
    """The first lines of a file, as rows."""

    def __init__(self, lines: Sequence[str], delimiter: str) -> None:
        self.comments = [bool(_COMMENT.match(line)) for line in lines]
        self.rows = [next(split([uncommented(line)], delimiter), []) for line in lines]
        self.rows = list(map(without_remark, self.rows))
        valued = [r for r, c in zip(self.rows, self.comments, strict=True) if not c]
        valued = [row for row in valued if any(map(is_value, row))]
        if not valued:
            raise DataError("there are no rows of numbers")
        late = self.late = valued[len(valued) // 2 :]
        counts = Counter(i for row in late for i, cell in enumerate(row) if is_value(cell))
        counts.subtract(i for row in late for i, cell in enumerate(row) if is_text(cell))
        self._numeric = [index for index, count in counts.items() if count > 0] or [0]
        self.least = 1 + max((i for i in self._numeric if counts[i] >= 0.8 * len(late)), default=0)
        self.data = [i for i in range(len(lines)) if self._is_data(i)]
        self.worded = [i for i in range(len(lines)) if self._is_worded(i)]

    def _is_data(self, index: int) -> bool:
        row = self.rows[index]
        cells = [row[i] for i in self._numeric if i < len(row)]
        numbers = any(map(is_value, cells)) and not any(map(is_text, cells))
        return numbers and len(row) >= self.least and not self.comments[index]

    def _is_worded(self, index: int) -> bool:
        """Tell whether a row could be a header, which lacks a name for row numbers at most."""
        row = self.rows[index]
        if len(row) < self.least - 1 or sum(bool(cell.strip()) for cell in row) < 2:
            return False
        return not any(is_value(row[i]) for i in self._numeric if i < len(row))

    def start(self) -> int:
        """Return the first row of data that is not one of a few settings."""
        marks = sorted(self.data + self.worded)
        blocks = [list(run) for _, run in groupby(marks, set(self.data).__contains__)]
        for index, block in enumerate(blocks):
            if block[0] not in self.data:
                continue
            above = blocks[index - 1] if index else []
            words, later = [*blocks[index + 1 : index + 3], [], []][:2]
            names = [{*map(columns.fold, self.rows[i])} for i in above]
            again = any({*map(columns.fold, self.rows[i])} in names for i in words)
            titled = any(
                not self.comments[i] or any(map(columns.is_time, self.rows[i])) for i in words
            )
            rest = len(self.data) - self.data.index(later[0]) if later else 0
            if again or not titled or len(block) > min(_SETTINGS, rest / 3):
                return block[0]
        raise DataError("no row is all numbers where the others have numbers")


@dataclass
class Layout:
    """How to read a table's rows."""

    delimiter: str
    names: list[str]
    start: int
    """The number of lines above the data."""
    least: int
    """A row with fewer cells is incomplete."""
    sample: list[list[str]]
    """The first rows of data."""
    reason: str
    captions: list[list[str]] = field(default_factory=list)
    """The other rows beside the header, such as that of the units."""
    joints: echo.Joints | None = None

    @classmethod
    def of(cls, lines: Sequence[str], wanted: Sequence[str], given: str = "") -> "Layout":
        """Work out the layout from the first lines, and the names that the user expects.

        The separator is `given` for rows that another format was turned into.
        """
        if not any(line.strip() for line in lines):
            raise DataError("the file is empty")
        delimiter = given or find_delimiter([line for line in lines[:HEAD_LINES] if line.strip()])
        head = _Head(lines[:HEAD_LINES], delimiter)
        rows = head.rows
        between = f"; the separator is {_SEPARATORS.get(delimiter, repr(delimiter))}" * (not given)
        if first := echo.first_row(rows):
            sample = [row for row in rows[first - 1 :] if echo.is_message(row)]
            names, joints = echo.describe(sample)
            reason = "none; this is the output of ros2 topic echo --csv"
            return cls(delimiter, names, first - 1, head.least, sample, reason, joints=joints)
        start = head.start()
        before = max((i for i in head.data if i < start), default=-1)
        above = [i for i in head.worded if before < i < start]
        if not above and [c.strip() for c in rows[start]] == [*map(str, range(len(rows[start])))]:
            above, start = [start], start + 1
        sample = [rows[i] for i in head.data if i >= start]
        if not sample:
            raise DataError("there are no rows of numbers")
        width = max(map(len, sample))
        if len(lines) > HEAD_LINES and delimiter != " ":  # a last column may start later
            width = max(
                width, *(len(without_remark(r)) for r in split(lines[HEAD_LINES::7], delimiter))
            )
        above = [i for i in above if len(rows[i]) >= head.least or _numbers_rows(rows[i], sample)]
        if not above:
            names = list(map(str, range(width)))
            reason = f"none, so the columns go by number{between}"
            return cls(delimiter, names, start, head.least, sample, reason, rows[:start])

        def merit(index: int) -> tuple[int, bool, bool, int, int]:
            row = [cell.strip() for cell in _unlabelled(rows[index])]
            hits = sum(bool(columns.matches(name, row)) for name in wanted)
            named = not all(map(columns.is_unit, row))
            return hits, named, any(map(columns.is_time, row)), len(set(row) - {""}), index

        header = max(above, key=merit)
        reason = f"line {header + 1}, the row of words above the numbers that best names columns"
        reason += between + "; the numbers above it are settings" * (before >= 0)
        # What lies between the header and the data is passed over only if it is units or words.
        for index in range(header + 1, start):
            values = [cell for cell in rows[index] if is_value(cell) and cell.strip() != "1"]
            if values and not head.comments[index]:
                start = index
                break
        names, filled = [cell.strip() for cell in rows[header]], max(map(_filled, sample))
        padded = delimiter == "\t" and _filled(names) > filled == sum(map(bool, names))
        padded &= all(row[i].strip() for row in sample[:50] for i in range(min(filled, len(row))))
        if _filled(names) > width or padded:
            fitted = _narrowed(names, lines[header], delimiter, filled if padded else width)
            if not fitted and not (wanted and all(map(str.isdecimal, wanted))):
                raise DataError(
                    f"the header is ambiguous: line {header + 1} has {_filled(names)} names, and "
                    f"the rows have {width} cells. Give state, input and time as column numbers, "
                    "from 0; or give each column one name, in quotes if it holds the separator"
                )
            reason += "; it has more cells than the rows, and fits them in one way" * bool(fitted)
            names = fitted or list(map(str, range(width)))
        elif _filled(names) == filled - 1 == len(names) and _numbers_rows(names, sample):
            names, reason = ["", *names], f"{reason}; the first column numbers the rows"
        elif _LABEL.match(names[0]) and names[0] != "#":
            names = unlabelled if len(unlabelled := _unlabelled(names)) == len(names) else names
        captions = [_unlabelled(rows[i]) for i in range(before + 1, start) if i != header]
        return cls(delimiter, names, start, head.least, sample, reason, captions)

    def units(self) -> dict[int, set[str]]:
        """Return what the captions give as each column's unit, if it is one of time."""
        found: dict[int, set[str]] = {}
        lead = int(not self.names[0])
        for row in self.captions:
            cells = [cell.strip() for cell in row]
            if len(cells) > len(self.names) and re.fullmatch("units?", cells[0].lower()):
                del cells[0]
            if sum(map(columns.is_unit, cells)) > len(cells) / 2 or len(cells) == len(self.names):
                for index, cell in enumerate(cells, lead * (len(cells) == len(self.names) - 1)):
                    if unit := columns.time_unit(cell):
                        found.setdefault(index, set()).add(unit)
        text = "\n".join(
            ", ".join(row).replace(", ", " " if self.delimiter == " " else ", ")
            for row in self.captions
        )
        for index, name in enumerate(self.names):
            if index not in found and (units := columns.units_in_words(name, text)):
                found[index] = units
        return found
