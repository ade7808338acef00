"""CSV and TSV files, read in batches so that memory holds only the columns asked for."""

import csv
import io
from array import array
from collections.abc import Iterator, Sequence
from itertools import compress, islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from ...errors import DataError
from ...numerics import Array
from ...options import LogOptions
from ..streams import Reading, require_room
from .cells import BadCell, Dates, Numbers, is_date, is_text, is_value
from .layout import Layout, detect_encoding, split
from .table import Column

_HEAD = 1 << 20
_BATCH = 1 << 18
"""Characters held as text at one time."""


class _Labels:
    """Reads a column of any words as numbers that change where the words do."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}

    def read(self, cells: Sequence[str]) -> Array:
        codes = self._codes
        return np.array([codes.setdefault(c.strip(), len(codes)) for c in cells], dtype=float)


class TextTable:
    """A table in a text file."""

    period = None

    def __init__(self, path: Path, options: LogOptions, reading: Reading) -> None:
        self._path, self._reading = path, reading
        with path.open("rb") as stream:
            head = stream.read(_HEAD)
        self._encoding = detect_encoding(head, options.encoding)
        lines = io.StringIO(head.decode(self._encoding, "replace"), newline="").readlines()
        if len(head) == _HEAD and len(lines.pop()) > _HEAD // 8:
            raise DataError("too large: a line may have 130,000 characters; give a row per sample")
        try:
            self._layout = layout = Layout.of(lines[:300], options.state + options.input)
        except csv.Error as error:
            raise DataError(f"this is not a table: {error}") from None
        self.names = layout.names
        self.units = dict(enumerate(layout.units))
        self._numbers = Numbers(options.decimal, layout.delimiter)
        self._numbers.learn(cell for row in layout.sample for cell in row)
        if layout.joints:
            layout.sample = list(map(layout.joints.arrange, layout.sample))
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

    def expand(self, name: str) -> list[str]:
        """Return the signals that a name stands for."""
        return [name]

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
                yield lines, first
                first += len(lines)

    def _plain(self, lines: list[str], indices: list[int]) -> Array | None:
        """Return the columns at NumPy's speed, if the lines are all alike and hold numbers."""
        text, delimiter = "".join(lines), self._layout.delimiter
        counts = {line.count(delimiter) for line in lines}
        if counts != {len(self.names) - 1} or '"' in text or "#" in text or self._layout.joints:
            return None
        try:
            return np.loadtxt(lines, delimiter=delimiter, usecols=indices, ndmin=2).T
        except ValueError:
            return None

    def _rows(self, lines: list[str], first: int) -> tuple[list[list[str]], list[int]]:
        """Return rows as wide as the header, and the line of each; NaN for those not whole."""
        width, rows, kept, hollow = len(self.names), [], [], False
        try:
            batch = list(split(lines, self._layout.delimiter))
        except csv.Error as error:
            raise DataError(f"after line {first}: {error}; is a quote left open?") from None
        if self._layout.joints:
            batch = list(map(self._layout.joints.arrange, batch))
        for line, row in enumerate(batch, first):
            if not "".join(row).strip() or (row[0][:1] == "#" and is_text(row[0])):
                hollow |= len(row) > 1 and row[0][:1] != "#"
                continue
            if hollow:
                self._reading.note("Rows of empty cells were skipped; a lost sample needs nan.")
            if len(row) > width and "".join(row[width:]).strip():
                raise DataError(
                    f"line {line} has {len(row)} cells, and the header has {width}; a number "
                    f"or a text that holds {self._layout.delimiter!r} must be in quotes"
                )
            short = len(row) < (3 if self._layout.joints else self._layout.least)
            if short or (row[0] == self.names[0] and not any(map(is_value, row))):
                self._reading.note("Incomplete rows and repeated headers count as NaN rows.")
                row = ["nan"] * width
            rows.append(row if len(row) >= width else row + [""] * (width - len(row)))
            kept.append(line)
        return rows, kept

    def load(self, indices: Sequence[int], labels: int | None = None) -> dict[int, Column]:
        """Read some columns; column `labels` may hold words."""
        readers = {
            i: _Labels() if i == labels else Dates() if self.holds_dates(i) else self._numbers
            for i in indices
        }
        values = {index: array("d") for index in readers}
        filled = {index: bytearray() for index in readers}
        numbers_only = all(reader is self._numbers for reader in readers.values())
        for text, first in self._batches(len(readers)):
            quick = numbers_only and self._numbers.mark == "."
            if quick and (plain := self._plain(text, list(readers))) is not None:
                for index, column in zip(readers, plain, strict=True):
                    values[index].frombytes(column.tobytes())
                    filled[index] += b"\1" * len(column)
                continue
            rows, lines = self._rows(text, first)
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
