"""CSV and TSV files, read in batches so that memory holds only the columns asked for."""

import csv
import io
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import compress, islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from ...errors import DataError, OptionError
from ...numerics import Array
from ...options import LogOptions
from ..streams import Reading, require_room
from . import columns
from .cells import BadCell, Dates, Numbers, is_date, is_text, is_value
from .layout import Layout, uncommented
from .source import Column
from .splitting import detect_encoding, may_have_remarks, split, without_remark, without_stamps

_HEAD = 1 << 20
_BATCH = 1 << 18
"""Characters held as text at one time."""
_PEEK = 2
"""Batches by which a column is judged."""


class _Labels:
    """Reads a column of any words as numbers that change where the words do."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}

    def read(self, cells: Sequence[str]) -> Array:
        codes = self._codes
        return np.array([codes.setdefault(c.strip(), len(codes)) for c in cells], dtype=float)


def first_lines(
    path: Path, encoding: str | None, unbroken: re.Pattern[str] | None = None
) -> tuple[list[str], str]:
    """Return the whole lines of a text file's first megabyte, and its encoding.

    A file whose start is `unbroken` may have lines of any length.
    """
    with path.open("rb") as stream:
        head = stream.read(_HEAD)
    encoding = detect_encoding(head, encoding)
    lines = io.StringIO(head.decode(encoding, "replace"), newline="").readlines()
    if unbroken and unbroken.match("".join(lines[:9]).lstrip("\ufeff")):
        return lines, encoding
    if len(head) == _HEAD and len(lines.pop()) > _HEAD // 8:
        raise DataError("too large: a line may have 130,000 characters; give a row per sample")
    return lines, encoding


class TextTable:
    """A table in a text file."""

    ordered = True

    def __init__(
        self, path: Path, options: LogOptions, reading: Reading, delimiter: str = ""
    ) -> None:
        self._path, self._reading = path, reading
        lines, self._encoding = first_lines(path, options.encoding)
        self._stamped = without_stamps(lines[:100]) != lines[:100]
        lines = without_stamps(lines) if self._stamped else lines
        try:
            self._layout = layout = Layout.of(lines, options.state + options.input, delimiter)
        except csv.Error as error:
            raise DataError(f"this is not a table: {error}") from None
        self.reason = layout.reason
        """Why this row is the header."""
        self.names, self.units = layout.names, layout.units()
        self.periods: dict[str, float] = {}
        self._above = {line.strip() for line in lines[: layout.start]} - {""}
        self._known = {columns.bare(name) for name in self.names} - {""}
        self._places: list[int] | None = None
        """Where each column is, below a later header that has them in another order."""
        self._numbers = Numbers(options.decimal, layout.delimiter)
        self._numbers.learn(cell for row in layout.sample for cell in row)
        if layout.joints:
            layout.sample = list(map(layout.joints.arrange, layout.sample))
        layout.sample = layout.sample[:300]
        if self._encoding == "cp1252" and not "".join(self.names).isascii():
            reading.note("The header is not UTF-8, and was read as Windows-1252; see `encoding`.")

    def _sample(self, index: int) -> list[str]:
        return [row[index] for row in self._layout.sample if index < len(row)]

    def holds_dates(self, index: int) -> bool:
        """Tell whether a column is read from dates, and so is in seconds."""
        return any(map(is_date, self._sample(index)))

    def numeric(self) -> list[int]:
        """Return the columns that hold no words, as far as the first rows tell."""
        named = [index for index, name in enumerate(self.names) if name]
        return [index for index in named if not any(map(is_text, self._sample(index)))]

    def expand(self, name: str) -> list[tuple[str, int]]:
        """Return the one signal that a name stands for, and its column."""
        try:
            return [(name, columns.find(name, self.names))]
        except OptionError as error:
            for row in self._layout.captions:
                if len(row) < len(self.names) and columns.matches(name, row):
                    raise OptionError(
                        f"{error} A line above the numbers has that name, but only {len(row)} "
                        f"names for {len(self.names)} columns; name each, or give numbers"
                    ) from None
            raise

    def _batches(self, signals: int) -> Iterator[tuple[list[str], int]]:
        """Yield the lines of data, some at a time, with the number of the first."""
        size, first = self._path.stat().st_size, self._layout.start + 1
        raw = self._path.open("rb")
        with io.TextIOWrapper(raw, self._encoding, "replace", newline="") as stream:
            for _ in range(self._layout.start):
                stream.readline()
            while lines := stream.readlines(_BATCH):
                open_quote = "".join(lines).count('"') % 2
                for line in islice(stream, 100 * open_quote):  # a quoted cell may hold line ends
                    lines.append(line)
                    if line.count('"') % 2:
                        break
                share = raw.tell() / size
                require_room((first + len(lines)) * signals / min(1, 1.1 * share))
                self._reading.progress(share)
                yield without_stamps(lines) if self._stamped else lines, first
                first += len(lines)

    def _plain(self, lines: list[str], indices: list[int]) -> Array | None:
        """Return the columns at NumPy's speed, if the lines are all alike and hold numbers."""
        text, delimiter = "".join(lines), self._layout.delimiter
        if self._places or ("%" in text or "/" in text):
            return None
        counts = {line.count(delimiter) for line in lines}
        if counts != {len(self.names) - 1} or '"' in text or "#" in text or self._layout.joints:
            return None
        try:
            return np.loadtxt(lines, delimiter=delimiter, usecols=indices, ndmin=2).T
        except ValueError:
            return None

    def _is_header(self, row: list[str], line: int, indices: Sequence[int]) -> bool:
        """Tell whether a row heads an appended run; if so, find the columns in it."""
        names = [cell.strip() for cell in (uncommented(row[0]), *row[1:])]
        names = names[1:] if not names[0] and self._layout.delimiter == " " else names
        if any(map(is_value, names)) or len(self._known & set(map(columns.bare, names))) < 2:
            return False
        own = list(map(columns.fold, self.names))
        folded = [""] * (not own[0] and bool(names[0])) + list(map(columns.fold, names))
        if list(filter(None, folded)) == list(filter(None, own)):
            self._places = None
            return True
        for name in (self.names[i] for i in indices if folded.count(own[i]) != 1):
            raise DataError(
                f"line {line} is another header, and does not have {name!r} once; save each run "
                "to a file of its own"
            )
        self._places = [folded.index(name) if name in folded else -1 for name in own]
        self._places.append(len(folded))
        self._reading.note(f"The header on line {line} has its own order, and is followed.")
        return True

    def _rows(
        self, lines: list[str], first: int, indices: Sequence[int]
    ) -> tuple[list[list[str]], list[int]]:
        """Return rows as wide as the header, and the line of each; NaN for those not whole."""
        layout, rows, kept, hollow = self._layout, [], [], False
        try:
            batch = list(split(lines, layout.delimiter))
        except csv.Error as error:
            raise DataError(f"after line {first}: {error}; is a quote left open?") from None
        if may_have_remarks("".join(lines)):
            batch = [row if row[:1] and row[0][:1] == "#" else without_remark(row) for row in batch]
        if layout.joints:
            batch = list(map(layout.joints.arrange, batch))
        aligned, full = len(batch) == len(lines), len(self.names)
        for line, row in enumerate(batch, first):
            worded = bool(row) and not row[0][:1].isdigit() and not is_value(row[0])
            again = worded and self._is_header(row, line, indices)
            if worded and not again and (row[0][:1] == "#" or row[0][:2] in ("//", "% ")):
                if is_text(row[0]):
                    continue
            elif aligned and lines[line - first].strip() in self._above:
                again = True
            if not "".join(row).strip():
                hollow |= len(row) > 1
                continue
            if hollow:
                self._reading.note("Rows of empty cells were skipped; a lost sample needs nan.")
            width, least = (self._places[-1],) * 2 if self._places else (full, layout.least)
            extra = "".join(row[width:]).strip()
            if extra and not again and extra[0] != "#":
                raise DataError(
                    f"line {line} has {len(row)} cells, and the header has {width}; a number "
                    f"or a text that holds {layout.delimiter!r} must be in quotes"
                )
            if again or len(row) < (3 if layout.joints else least):
                self._reading.note("Incomplete rows and repeated headers count as NaN rows.")
                row = ["nan"] * full
            elif self._places:
                row = [row[place] for place in self._places[:-1]]
            rows.append(row if len(row) >= full else row + [""] * (full - len(row)))
            kept.append(line)
        return rows, kept

    def peek(self, index: int) -> Array:
        """Return a column's first rows, NaN where they are empty."""
        return self.load([index], batches=_PEEK)[index].dense()

    def load(
        self, indices: Sequence[int], labels: int | None = None, batches: int | None = None
    ) -> dict[int, Column]:
        """Read some columns; column `labels` may hold words."""
        dates, self._places = Dates(), None
        readers = {
            i: _Labels() if i == labels else dates if self.holds_dates(i) else self._numbers
            for i in indices
        }
        values = {index: array("d") for index in readers}
        filled = {index: bytearray() for index in readers}
        numbers_only = all(reader is self._numbers for reader in readers.values())
        for text, first in islice(self._batches(len(readers)), batches):
            quick = numbers_only and self._numbers.mark == "."
            if quick and (plain := self._plain(text, list(readers))) is not None:
                for index, column in zip(readers, plain, strict=True):
                    values[index].frombytes(column.tobytes())
                    filled[index] += b"\1" * len(column)
                continue
            rows, lines = self._rows(text, first, indices)
            for index, reader in readers.items():
                cells = list(map(itemgetter(index), rows))
                present = bytes(map(bool, map(str.strip, cells)))
                if 0 in present:
                    cells = list(compress(cells, present))
                try:
                    values[index].frombytes(reader.read(cells).tobytes() if cells else b"")
                except BadCell as bad:
                    line = list(compress(lines, present))[bad.position]
                    raise DataError(
                        f"line {line}, column {self.names[index]!r}: "
                        f"{cells[bad.position]!r:.60} {bad.reason}"
                    ) from None
                filled[index] += present
        return {
            index: Column(np.frombuffer(values[index]), np.frombuffer(filled[index], dtype=bool))
            for index in readers
        }
