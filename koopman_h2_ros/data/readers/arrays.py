"""NumPy's .npz and MATLAB's .mat files, as tables. Nothing in them is unpickled."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError
from ..streams import Reading, require_room
from .columns import fold
from .table import Column

_WIDEST = 256


def _read_npz(path: Path, reading: Reading) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        require_room(sum(item.file_size for item in archive.infolist()) / 8 - 1000)
    found = {}
    with np.load(path, allow_pickle=False) as stored:
        for name in stored.files:
            try:
                found[name] = stored[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                reading.note(f"{name!r} holds pickled objects, which are never loaded.")
    return found


def _read_mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    try:
        require_room(sum(np.prod(shape, dtype=float) for _, shape, _ in whosmat(path)))
        stored = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise DataError("MATLAB's -v7.3 format is not read; save with -v7") from None
    return {name: value for name, value in stored.items() if not name.startswith("__")}


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield each scalar and each column; the longer side of a matrix is time."""
    if isinstance(value, dict) or getattr(getattr(value, "dtype", None), "names", None):
        for key in value if isinstance(value, dict) else value.dtype.names:
            yield from _flatten(f"{name}/{key}".lstrip("/"), value[key])
    elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "biufMm":
        value = np.squeeze(value)
        if value.ndim < 2:
            yield name, value
        elif value.ndim == 2 and min(value.shape) <= _WIDEST:
            rows = value if value.shape[0] < value.shape[1] else value.T
            yield from ((f"{name}[{index}]", row) for index, row in enumerate(rows))


class ArrayTable:
    """Named arrays. A matrix `x` has the columns ``x[0]``, ``x[1]``, and so on."""

    def __init__(self, path: Path, reading: Reading) -> None:
        try:
            stored = _read_npz(path, reading) if path.suffix.lower() == ".npz" else _read_mat(path)
        except DataError:
            raise
        except Exception as error:  # the libraries raise many kinds
            raise DataError(f"the file is truncated or damaged ({error})") from None
        found = dict(_flatten("", stored))
        scalars = [(fold(k).rpartition("/")[2], v) for k, v in found.items() if v.ndim == 0]
        periods = {float(v) for name, v in scalars if name in ("dt", "ts") and 0 < v < np.inf}
        self.period = periods.pop() if len(periods) == 1 else None
        self._deep = [name for name, value in stored.items() if getattr(value, "ndim", 0) > 2]
        self.names = [name for name, value in found.items() if value.ndim == 1]
        self.units: dict[int, str] = {}
        self._arrays = [found[name] for name in self.names]

    def holds_dates(self, index: int) -> bool:
        """Tell whether a column is read from dates, and so is in seconds."""
        return self._arrays[index].dtype.kind in "Mm"

    def numeric(self) -> list[int]:
        """Return the columns that are as long as the longest, or one shorter."""
        longest = max(map(len, self._arrays), default=0)
        return [index for index, values in enumerate(self._arrays) if len(values) >= longest - 1]

    def expand(self, name: str) -> list[str]:
        """Return the signals that a name stands for: a matrix gives all its columns."""
        if name in self._deep and name not in self.names and f"{name}[0]" not in self.names:
            raise DataError(f"{name!r} has three axes; stack its episodes, with an episode column")
        pattern = re.escape(name) + r"\[\d+\]"
        return [each for each in self.names if re.fullmatch(pattern, each)] or [name]

    def load(self, indices: Sequence[int], labels: int | None = None) -> dict[int, Column]:
        """Return some columns. One may lack the last row, as inputs often do."""
        lengths = {self.names[index]: len(self._arrays[index]) for index in indices}
        rows = max(lengths.values(), default=0)
        if min(lengths.values(), default=0) < rows - 1:
            raise DataError(f"the arrays differ in length: {lengths}")
        found = {}
        for index in indices:
            values = self._arrays[index]
            if self.holds_dates(index):
                values = (values - values[0]) / np.timedelta64(1, "s")
            found[index] = Column(np.asarray(values, dtype=float), np.arange(rows) < len(values))
        return found
