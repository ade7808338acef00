"""An .xlsx workbook's sheet, as rows of text, through openpyxl."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from ...errors import DataError, KoopmanError, OptionError, suggest
from ...options import LogOptions
from ..streams import Reading, require_unpacked
from . import columns
from .cells import is_value

MAX_UNPACKED, MAX_CELLS = 500e6, 20_000_000


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, datetime.timedelta):
        return _text(datetime.datetime(2000, 1, 1) + value)
    return "" if value is None else " ".join(str(value).split())


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # which other programs often state wrongly
    cells = width = 0
    for row in sheet.iter_rows(values_only=True):
        if (cells := cells + (width := max(width, len(row), 1))) > MAX_CELLS:
            raise DataError(f"too large: a sheet may have {MAX_CELLS:,} cells; save it as CSV")
        found = list(map(_text, row))
        yield found + [""] * (width - len(row)) if any(found) else []


def _choose(book: Any, options: LogOptions, reading: Reading) -> Any:
    """Return the sheet that the option names, or else the one with numbers and the signals."""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if options.sheet:
        if options.sheet not in sheets:
            raise OptionError(
                f"there is no sheet {options.sheet!r}. {suggest(options.sheet, sheets)}"
            )
        return sheets[options.sheet]
    merits = {}
    for title, sheet in sheets.items():
        head = list(islice(_rows(sheet), 100))
        wanted = options.state + options.input
        hits = max((sum(bool(columns.matches(n, row)) for n in wanted) for row in head), default=0)
        merits[title] = (min(10, sum(sum(map(is_value, row)) > 1 for row in head)) > 9, hits)
    best = [title for title, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1 and options.state and any(merits[best[0]]):
        raise DataError(f"the sheet is ambiguous: {best} are alike. Set sheet to one of them")
    reading.explain(f"Sheet: {best[0]!r}, of {list(sheets)}; `sheet` names another.")
    return sheets[best[0]]


def workbook_rows(path: Path, options: LogOptions, reading: Reading) -> Iterator[list[str]]:
    """Yield the rows of one sheet. A formula gives the value that was saved with it."""
    from openpyxl import load_workbook

    with path.open("rb") as stream:
        if stream.read(4) == b"\xd0\xcf\x11\xe0":
            raise DataError("this workbook has a password, or is an old .xls; save it as .xlsx")
        try:
            with zipfile.ZipFile(stream) as archive:
                require_unpacked(sum(item.file_size for item in archive.infolist()), MAX_UNPACKED)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of styles and extensions, which do not matter
                with closing(load_workbook(stream, read_only=True, data_only=True)) as book:
                    yield from _rows(_choose(book, options, reading))
        except KoopmanError:
            raise
        except Exception as error:  # the zip, XML and workbook layers each raise their own kinds
            raise DataError(f"the workbook is truncated or damaged ({error})") from None
