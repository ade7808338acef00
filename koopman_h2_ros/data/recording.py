"""The package's own recordings: a folder of ``.jsonl`` files, with a chunk on each line."""

import os
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TextIO

from ..errors import DataError, FormatError
from .samples import Chunk, Store


def recording_files(path: Path) -> list[Path]:
    """Return the files of a recording, the oldest first."""
    return [path] if path.is_file() else sorted(path.glob("samples-*.jsonl"))


def load_recording(path: Path, store: Store, note: Callable[[str], object]) -> None:
    """Add a recording to `store`. Only a last line that a kill cut short is passed over."""
    for file in recording_files(path):
        with file.open(encoding="utf-8-sig", errors="replace") as lines:
            for number, line in enumerate(lines, 1):
                try:
                    if line.strip():
                        store.add(Chunk.from_json(line))
                except FormatError as error:
                    if line.endswith("\n"):
                        raise FormatError(f"{file}, line {number}: {error}") from None
                    note(f"{file.name}: its last line is cut short, and was left out.")


class RecordingWriter:
    """Appends to a file of its own, so that earlier files are never touched."""

    def __init__(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataError(f"cannot make the folder {folder}: {error.strerror}") from None
        self._folder = folder
        self._stream: TextIO | None = None
        self._unsynced = False

    def append(self, line: str) -> None:
        """Hand a line to the operating system, where it survives a kill."""
        if self._stream is None:
            name = (
                f"samples-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{uuid.uuid4().hex[:6]}"
            )
            self._stream = (self._folder / f"{name}.jsonl").open("x", encoding="utf-8")
        stream, self._stream = self._stream, None  # after a failed write, start a new file
        stream.write(line + "\n")
        stream.flush()
        self._stream, self._unsynced = stream, True

    def sync(self) -> None:
        """Put what was appended on the disk, where it survives a loss of power."""
        if self._stream and self._unsynced:
            self._unsynced = False
            os.fsync(self._stream.fileno())
