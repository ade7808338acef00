"""Named arrays, nested in structs, as a table: NumPy's .npz and MATLAB's .mat files."""

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import DataError, KoopmanError, OptionError
from ...numerics import Array
from ..streams import Reading, require_room
from . import columns
from .source import Column
from .time_units import SECONDS

_WIDEST, _DEEPEST, _MOST = 256, 20, 20_000


class Unreadable(NamedTuple):
    """Stands for a value that cannot be decoded."""

    remedy: str


def read_npz(path: Path) -> dict[str, Any]:
    """Return an archive's arrays. Nothing is unpickled."""
    with zipfile.ZipFile(path) as archive:
        require_room(sum(item.file_size for item in archive.infolist()) / 8 - 1000)
    found = {}
    with np.load(path, allow_pickle=False) as stored:
        for name in stored.files:
            try:
                value = stored[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                value = Unreadable("holds pickled objects, which are never loaded")
            fields = getattr(getattr(value, "dtype", None), "names", None)
            found[name] = {field: value[field] for field in fields} if fields else value
    return found


def _is_number(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufMm"


def _scoped(name: str) -> tuple[str, str]:
    """Split a name into its struct, with the slash, and its last part."""
    struct, slash, last = name.rpartition("/")
    return struct + slash, last


def _label(signal: Any) -> str:
    """Return the name that Simulink gave an entry of `signals`."""
    texts = (signal.get(key) for key in ("label", "title", "blockName"))
    return next((t.strip("<>").rpartition("/")[2] for t in texts if isinstance(t, str) and t), "")


class ArrayTable:
    """A matrix `x` has the columns ``x[0]``, ``x[1]``, and a struct's field is ``log/x``."""

    ordered = False

    def __init__(self, path: Path, read: Any, reading: Reading) -> None:
        self._found: dict[str, Any] = {}
        self._aliases: dict[str, str] = {}
        self._unreadable: dict[str, str] = {}
        self._deep: list[str] = []
        self._time_units: dict[str, str] = {}
        try:
            stored = read(path)
        except (KoopmanError, PermissionError):
            raise
        except Exception as error:  # the libraries raise many kinds
            raise DataError(f"the file is truncated or damaged ({error})") from None
        self._flatten("", stored)
        for name, remedy in self._unreadable.items():
            reading.note(f"{name!r} {remedy}.")
        self.names = [name for name, value in self._found.items() if value.ndim]
        self._arrays = [self._found[name] for name in self.names]
        simulink = {
            a.rpartition("/signals")[0] + "/time"
            for a in (*self._aliases, *self.names)
            if "/signals" in a
        }
        self.units = {i: {"s"} for i, name in enumerate(self.names) if name in simulink}
        for index, name in enumerate(self.names):
            scope, last = _scoped(name)
            if scope in self._time_units and columns.is_time(last):
                self.units[index] = {self._time_units[scope]}
        stated: dict[str, set[float]] = {}
        for name, value in self._found.items():
            scope, last = _scoped(name)
            if not value.ndim and columns.fold(last) in ("dt", "ts") and 0 < value < np.inf:
                seconds = float(value) * SECONDS[self._time_units.get(scope, "s")]
                stated.setdefault(scope, set()).add(seconds)
        for scope in (scope for scope, found in stated.items() if len(found) > 1):
            reading.note(f"{scope}dt and {scope}Ts differ, so neither is taken as the period.")
        self.periods = {scope: min(found) for scope, found in stated.items() if len(found) == 1}

    def _flatten(self, name: str, value: Any) -> None:
        if name.count("/") > _DEEPEST or len(self._found) > _MOST:
            raise DataError(
                f"too large: over {_MOST:,} arrays, or structs {_DEEPEST} deep; save fewer"
            )
        if isinstance(value, Unreadable):
            self._unreadable[name] = value.remedy
        elif isinstance(value, dict):
            for key, member in value.items():
                if key == "signals" and name:
                    self._name_signals(
                        name, member if isinstance(member, list) else [member], value
                    )
                self._flatten(f"{name}/{key}".lstrip("/"), member)
        elif isinstance(value, str) or getattr(value, "dtype", np.dtype(float)).kind == "U":
            scope, last = _scoped(name)
            if re.fullmatch("t(ime)?_?units?", last.lower()) and (
                unit := columns.time_unit(str(value)[:40])
            ):
                self._time_units[scope] = unit
        elif isinstance(value, list):
            self._flatten_list(name, value)
        elif _is_number(value) and value.size:
            self._flatten_numbers(name, np.squeeze(value))

    def _name_signals(self, name: str, signals: list[Any], struct: dict[str, Any]) -> None:
        """Let the signals of Simulink's "Structure With Time" go by their labels."""
        for index, signal in enumerate(signals):
            if isinstance(signal, dict) and "values" in signal:
                own = f"{name}/signals{f'[{index}]' * isinstance(struct['signals'], list)}/values"
                label = _label(signal)
                repeated = sum(isinstance(s, dict) and _label(s) == label for s in signals) > 1
                self._aliases[own] = f"{name}/{label}" if label and not repeated else own
                if len(signals) == 1:
                    self._aliases[name] = self._aliases[own]

    def _flatten_list(self, name: str, entries: list[Any]) -> None:
        """Take a struct array of single numbers as columns, and any other list entry by entry."""

        def single(value: Any) -> bool:
            return _is_number(value) and value.size == 1

        structs = len(entries) > 1 and all(isinstance(entry, dict) for entry in entries)
        sizes = [v.size for v in entries[0].values() if _is_number(v)] if structs else []
        if (
            sizes and max(sizes) < len(entries) and "values" not in entries[0]
        ):  # one for each sample
            for key in entries[0]:
                parts = [entry.get(key) for entry in entries]
                if all(_is_number(part) and part.size == parts[0].size for part in parts):
                    self._flatten(f"{name}/{key}", np.array([part.ravel() for part in parts]))
                elif all(isinstance(part, dict) for part in parts):
                    self._flatten(f"{name}/{key}", parts)
        elif entries and all(map(single, entries)):
            self._flatten(name, np.array([entry.item() for entry in entries]))
        else:
            for index, entry in enumerate(entries):
                self._flatten(f"{name}[{index}]", entry)

    def _flatten_numbers(self, name: str, value: Any) -> None:
        """The longer side of a matrix is time; so is the last of a Simulink signal's three."""
        if value.ndim == 3 and name in self._aliases:
            value = value.reshape(-1, value.shape[2], order="F")
        name = self._aliases.get(name, name) if name.endswith("/values") else name
        if value.ndim < 2:
            self._found[name] = value
        elif value.ndim > 2:
            self._deep.append(name)
        elif min(value.shape) <= _WIDEST:
            rows = value if value.shape[0] < value.shape[1] else value.T
            self._found |= {f"{name}[{index}]": row for index, row in enumerate(rows)}

    def holds_dates(self, index: int) -> bool:
        """Tell whether a column is read from dates, and so is in seconds."""
        return self._arrays[index].dtype.kind in "Mm"

    def numeric(self) -> list[int]:
        """Return the columns that are long enough to be signals."""
        longest = max(map(len, self._arrays), default=0)
        return [i for i, values in enumerate(self._arrays) if len(values) >= min(longest - 1, 20)]

    def expand(self, name: str) -> list[tuple[str, int]]:
        """Return the signals that a name stands for: a matrix gives all its columns."""
        stem, entry = re.fullmatch(r"(.*?)((?:\[\d+\])?)", name, re.DOTALL).groups()  # type: ignore[union-attr]
        own = self._aliases.get(stem, stem) + entry
        if not columns.matches(own, self.names) and f"{own}[0]" not in self.names:
            tails = {re.sub(r"\[\d+\]$", "", each) for each in self.names}
            tails = {each for each in tails if each.endswith(f"/{stem}")}
            if len(tails) > 1:
                raise DataError(f"{name!r} is ambiguous: give one of {sorted(tails)}")
            own = tails.pop() + entry if tails else own
        if own in self._deep:
            raise DataError(f"{name!r} has three axes; stack its episodes, with an episode column")
        pattern = re.escape(own) + r"(\[\d+\])"
        parts = [
            (name + m[1], i) for i, n in enumerate(self.names) if (m := re.fullmatch(pattern, n))
        ]
        try:
            return parts or [(name, columns.find(own, self.names))]
        except OptionError as error:
            likeliest = sorted(self._unreadable, key=lambda other: other not in name)[:1]
            hints = "".join(f" {other!r} {self._unreadable[other]}" for other in likeliest)
            raise OptionError(f"{error}{hints}") from None

    def _values(self, index: int) -> Array:
        values = self._arrays[index]
        if values.dtype.kind == "M":
            values = values - next(a[0] for a in self._arrays if a.dtype.kind == "M")
        return np.asarray(
            values / np.timedelta64(1, "s") if self.holds_dates(index) else values, float
        )

    def peek(self, index: int) -> Array:
        """Return a column's first rows."""
        return self._values(index)[:50_000]

    def load(self, indices: Sequence[int], labels: int | None = None) -> dict[int, Column]:
        """Return some columns, each as long as it is."""
        return {i: Column(v := self._values(i), np.ones(len(v), dtype=bool)) for i in indices}
