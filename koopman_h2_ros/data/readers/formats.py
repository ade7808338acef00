"""Which reader a file needs. Its first bytes decide where they can, and else its name."""

import csv
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from ...errors import DataError
from ...options import LogOptions
from ..recording import recording_files
from ..streams import MAX_VALUES, Reading, require_unpacked
from . import labview, ulog
from .arrays import ArrayTable, read_npz
from .labelled import labelled_rows, labels
from .matlab import is_bare_table, read_mat
from .source import Table
from .sysid import sysid_rows
from .text import TextTable, first_lines
from .workbook import workbook_rows

_BAGS = (".db3", ".mcap", ".zstd", ".bag")
_UNREAD = {
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"WPILOG": "a WPILib data log",
    b"\xa3\x95\x80": "an ArduPilot log",
    b"H Product:Blackbox": "a Blackbox log",
    b"TDSm": "a TDMS file",
    b"MDF     ": "an MDF file",
    b"\x1f\x8b": "a gzip archive",
    b"\x93NUMPY": "a single NumPy array",
    b"%PDF": "a PDF document",
}
"""Formats that are only named, by their first bytes."""
_JSON, _MARKUP = (
    re.compile(r'\s*(\{\s*["}]|\[\s*[\[{"])'),
    re.compile(r"\s*<(\?xml|!doctype|html)", re.I),
)


def kind_of(path: Path) -> str:
    """Return bag, ulog, recording or table."""
    if not path.exists():
        raise DataError("there is no such file or folder")
    if path.is_dir():
        if any(f.name == "metadata.yaml" or f.suffix in _BAGS[:3] for f in path.iterdir()):
            return "bag"
        if recording_files(path):
            return "recording"
        raise DataError("this folder is neither a rosbag2 nor a recording; name the files in it")
    if not path.is_file():
        raise DataError("this is not a regular file; save the stream to a file first")
    with path.open("rb") as stream:
        first = stream.read(32)
    if first.startswith(ulog.SIGNATURE):
        return "ulog"
    for name in (name for mark, name in _UNREAD.items() if first.startswith(mark)):
        raise DataError(f"this is {name}, which is not read; unpack it, or save it as CSV")
    if path.name == "metadata.yaml" or path.suffix.lower() in _BAGS:
        return "bag"
    return "recording" if path.suffix.lower() == ".jsonl" else "table"


def files_of(path: Path) -> list[Path]:
    """Return the files that hold a log's data."""
    if (kind := kind_of(path)) == "bag":
        from .bag_files import storage_files

        return storage_files(path, lambda _: None)
    return recording_files(path) if kind == "recording" else [path]


def _as_text(rows: Iterable[list[str]], options: LogOptions, reading: Reading) -> TextTable:
    """Read rows through a file of text, so that one reasoning finds every table's header."""
    file = reading.scratch() / "table.tsv"
    with file.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream, delimiter="\t").writerows(rows)
    return TextTable(file, replace(options, encoding="utf-8"), reading, "\t")


def _text_table(path: Path, options: LogOptions, reading: Reading) -> TextTable:
    head, encoding = first_lines(path, options.encoding, _JSON)
    if _MARKUP.match(start := "".join(head).lstrip("\ufeff")):
        raise DataError("this is XML or HTML, which is not read; save the signals as CSV")
    if _JSON.match(start):
        table = _as_text(
            sysid_rows(path, start, encoding, reading), replace(options, decimal="point"), reading
        )
        table.reason = "none, since this is the JSON of WPILib's SysId, whose columns are known"
        return table
    measured = bool(head) and head[0].startswith(labview.SIGNATURE)
    if not measured and not (names := labels(head)):
        return TextTable(path, options, reading)
    require_unpacked(path.stat().st_size, 10 * MAX_VALUES)
    with path.open(encoding=encoding, errors="replace") as lines:
        rows = labview.labview_rows(lines) if measured else labelled_rows(lines, names, head)
        table = _as_text(rows, replace(options, decimal="point"), reading)
    if not measured:
        table.reason = "the names of the lines' name:value pairs"
    return table


def open_table(path: Path, options: LogOptions, reading: Reading) -> Table:
    """Return the table in a file."""
    suffix = path.suffix.lower()
    if suffix == ".npz":
        return ArrayTable(path, read_npz, reading)
    if suffix == ".mat" and not is_bare_table(path):
        return ArrayTable(path, read_mat, reading)
    if suffix in (".xlsx", ".xlsm"):
        table = _as_text(workbook_rows(path, options, reading), options, reading)
    else:
        table = _text_table(path, options, reading)
    reading.explain(f"Header: {table.reason}.")
    return table
