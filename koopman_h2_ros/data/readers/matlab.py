"""MATLAB's files, as nested dictionaries, lists, texts and arrays.

SciPy decodes versions 4 to 7, and h5py version 7.3.
"""

import io
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError
from ..streams import MAX_VALUES, require_room, require_unpacked
from .arrays import Unreadable

_COMPRESSED, _FUNCTION, _OPAQUE = 15, 16, 17
_HDF5 = b"\x89HDF\r\n\x1a\n"
_NUMBERS = re.compile(r"double|single|u?int\d+|logical|")
_MOST_NODES = 200_000
"""The most arrays, structs and cells in a file of version 7.3, where each costs a look-up."""


def _object(kind: str = "") -> Unreadable:
    return Unreadable(
        f"is a MATLAB {kind or 'object'}, which only MATLAB can decode. To use it, export plain "
        "arrays: t = ts.Time; x = ts.Data; save('log.mat', 't', 'x'), or writetable for a table; "
        'in Simulink, log as "Structure With Time"'
    )


def is_bare_table(path: Path) -> bool:
    """Tell whether a .mat file is only rows of text, as from ``save -ascii``."""
    with path.open("rb") as stream:
        head = stream.read(4096)
    binary = b"\0" in head or head.startswith((b"MATLAB ", b"\x1f\x8b"))
    return bool(head) and not binary and b"# name: " not in head


def _plain(value: Any) -> Any:
    """Simplify what SciPy returns."""
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        return _object()
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.kind == "U":
        return "".join(value.ravel()[:1])
    if value.dtype.names:
        keys = value.dtype.names
        entries = [{key: _plain(entry[key]) for key in keys} for entry in value.ravel(order="F")]
    elif value.dtype.kind == "O":
        entries = list(map(_plain, value.ravel(order="F")))
    else:
        return value
    return entries[0] if len(entries) == 1 else entries


def _texts(body: bytes, order: str) -> Iterator[str]:
    """Yield an object's name, its type system and its class, which follow its flags."""
    position = 24
    while position + 8 <= len(body):
        kind, size = struct.unpack_from(f"{order}II", body, position)
        start, size = (position + 4, kind >> 16) if kind >> 16 else (position + 8, size)
        yield body[start : start + size].decode("latin-1")
        position = start + size + -(start + size) % 8


def _version_5(path: Path) -> dict[str, Any]:
    """Decode each variable alone, so that an object spoils no other, after sizing them all."""
    from scipy.io import loadmat

    found: dict[str, Any] = {}
    with path.open("rb") as stream:
        header, total, places = stream.read(128), 0, []
        order = "<" if header[126:] == b"IM" else ">"
        while len(tag := stream.read(8)) == 8 and any(tag):
            (kind, size), start = struct.unpack(f"{order}II", tag), stream.tell() - 8
            if start + 8 + size > path.stat().st_size:
                raise EOFError("a variable ends after the file")
            body = stream.read(min(size, 4096))
            body = zlib.decompressobj().decompress(body, 512) if kind == _COMPRESSED else tag + body
            total += (length := struct.unpack_from(f"{order}I", body, 4)[0])
            require_unpacked(total, 8 * MAX_VALUES)
            category = struct.unpack_from(f"{order}I", body, 16)[0] & 0xFF if length else 0
            if category == _OPAQUE:
                name, _, own, *_ = *_texts(body, order), "", "", ""
                found[name] = _object(own[:60])
            elif category not in (0, _FUNCTION):
                places.append((start, size + 8))
            stream.seek(start + 8 + size)
        for start, size in places:
            stream.seek(start)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                stored = loadmat(io.BytesIO(header + stream.read(size)))
            found |= {name: _plain(v) for name, v in stored.items() if not name.startswith("__")}
    return found


class _Hierarchy:
    """Walks a file of version 7.3, which is HDF5 with each array's axes reversed."""

    def __init__(self, file: Any) -> None:
        self._file, self._values, self._nodes = file, 0, 0

    def _members(self, group: Any) -> dict[str, Any]:
        import h5py

        links = {key: group.get(key, getlink=True) for key in group if not key.startswith("#")}
        return {key: group[key] for key, link in links.items() if isinstance(link, h5py.HardLink)}

    def read(self, node: Any, depth: int = 0) -> Any:
        """Return a node's content."""
        self._nodes += 1
        if self._nodes > _MOST_NODES or depth > 40:
            raise DataError(f"too large: over {_MOST_NODES:,} arrays and cells; save plain arrays")
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
        if "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs:
            return None
        if kind not in ("struct", "cell", "char") and not _NUMBERS.fullmatch(kind):
            return _object(kind[:60])
        if not hasattr(node, "dtype"):
            members = self._members(node)
            found = {key: self.read(member, depth + 1) for key, member in members.items()}
            # A struct array is stored as a struct of lists that have no class.
            listed = [m for m in members.values() if "MATLAB_class" not in m.attrs]
            if (
                depth
                and len(listed) == len(members)
                and all(type(v) is list for v in found.values())
            ):
                return [
                    dict(zip(found, row, strict=True)) for row in zip(*found.values(), strict=True)
                ]
            return found
        if node.external or node.is_virtual:
            return Unreadable("is stored in another file, which is not opened")
        self._values += node.size or 0
        require_room(self._values)
        if node.dtype.kind == "O" and kind in ("cell", ""):
            if node.size > _MOST_NODES:
                raise DataError(
                    f"too large: over {_MOST_NODES:,} arrays and cells; save plain arrays"
                )
            if isinstance((references := np.ravel(node[()]))[0], bytes):
                return None
            entries = [self.read(self._file[each], depth + 1) for each in references]
            return entries[0] if len(entries) == 1 and kind else entries
        values = np.asarray(node[()]).T
        return "".join(map(chr, values.ravel()[:200])) if kind == "char" else values


def _octave_value(lines: Iterator[str]) -> tuple[str, Any] | None:
    """Read the next variable of Octave's text format."""
    name = next((line[8:].strip() for line in lines if line.startswith("# name: ")), None)
    if name is None:
        return None
    kind = next(lines)[8:].strip().removeprefix("global ")

    def field() -> int:
        return int(next(lines).rpartition(":")[2])

    def numbers(count: int) -> Any:
        text = "".join(next(lines) for _ in range(count))
        return np.array(text.replace("NA", "nan").split(), dtype=float)

    if kind in ("scalar", "bool", "float scalar") or (kind.endswith("scalar") and "int" in kind):
        return name, numbers(1)
    if kind in ("range", "double_range"):
        next(lines)
        first, last, step = numbers(1)[:3]
        require_room(count := int((last - first) / step + 1e-9) + 1 if step else 0)
        return name, first + step * np.arange(count)
    if (
        kind.endswith("matrix")
        and "complex" not in kind
        and kind.split()[0] not in ("sparse", "diagonal", "permutation")
    ):
        if "ndims" in (line := next(lines)):
            shape = [int(size) for size in next(lines).split()]
            require_room(count := int(np.prod(shape, dtype=float)))
            return name, numbers(count).reshape(shape, order="F")
        rows, width = int(line.rpartition(":")[2]), field()
        require_room(rows * width)
        return name, numbers(rows).reshape(rows, width)
    if kind in ("scalar struct", "struct", "cell"):
        first, second = next(lines), next(lines)
        sizes = second.split() if "ndims" in first else [first.split()[-1], second.split()[-1]]
        count = int(np.prod(list(map(int, sizes)))) if kind == "cell" else field()
        members = [_octave_value(lines) or ("", next(lines)) for _ in range(count)]
        if kind == "cell":
            return name, [value for _, value in members]
        if kind == "struct":
            rows_of = zip(*(value for _, value in members), strict=True)
            return name, [dict(zip(dict(members), row, strict=True)) for row in rows_of]
        return name, dict(members)
    if kind.endswith("string") and "elements: 1" in next(lines):
        return name, next(lines).strip() if field() else ""
    return name, None


def read_mat(path: Path) -> dict[str, Any]:
    """Return the variables of a .mat file, of whichever kind its first bytes show."""
    with path.open("rb") as stream:
        head = stream.read(4096)
    if _HDF5 in (head[:8], head[512:520]):
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            return dict(_Hierarchy(file).read(file))
    if head.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise DataError("this is Octave's own binary or zipped format; save it with -v7")
    if b"# name: " in head and b"\0" not in head:
        require_unpacked(path.stat().st_size, 20 * MAX_VALUES)
        with path.open(encoding="latin-1") as lines:
            return dict(iter(lambda: _octave_value(lines), None))
    if head[126:128] in (b"IM", b"MI") and all(head[:4]):
        return _version_5(path)
    from scipy.io import loadmat

    require_unpacked(path.stat().st_size, 8 * MAX_VALUES)
    return {name: _plain(value) for name, value in loadmat(path).items() if name[:2] != "__"}
