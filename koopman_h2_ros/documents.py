"""Versioned JSON documents: the envelope of every file and message of the package."""

import hashlib
import json
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .errors import FormatError
from .numerics import Array
from .upgrades import UPGRADES

VERSIONS = {"controller": 4, "polytope": 3, "samples": 1, "model": 2, "tuning": 1}
MAX_BYTES = 128 << 20


def plain(value: Any) -> Any:
    """Return an array as JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"cannot store a {type(value).__name__}")


def to_json(content: Any) -> str:
    """Return plain data and arrays as one line."""
    return json.dumps(content, default=plain, allow_nan=False, separators=(",", ":"))


def _checksum(text: str) -> str:
    """Hash a document's content, whatever its layout, key order and spelling of numbers."""
    content = json.loads(text, parse_int=float)
    content.pop("sha256", None)
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def encode(kind: str, body: dict[str, Any], *, sealed: bool = False) -> str:
    """Return one line of JSON; a sealed document carries a checksum.

    The version is the newest, unless `body` gives one.
    """
    document = {"format": f"koopman_h2_ros/{kind}", "version": VERSIONS[kind], **body}
    text = to_json(document)
    return f'{text[:-1]},"sha256":"{_checksum(text)}"}}' if sealed else text


@contextmanager
def decoding(kind: str, text: str, *, sealed: bool = False) -> Iterator[dict[str, Any]]:
    """Yield a document in its newest form, and turn any fault in reading it into a FormatError."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise FormatError(f"the {kind} document is damaged or is not JSON: {error}") from None
    if not isinstance(document, dict) or document.get("format") != f"koopman_h2_ros/{kind}":
        raise FormatError(f"this is not a koopman_h2_ros {kind} document")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise FormatError(f"the {kind} document is damaged: it has no valid version")
    if version > VERSIONS[kind]:
        raise FormatError(
            f"the {kind} document has format version {version}, newer than the "
            f"{VERSIONS[kind]} that this release reads; upgrade koopman_h2_ros"
        )
    if sealed and document.get("sha256") != _checksum(text):
        raise FormatError(
            f"the {kind} document is damaged or was edited: its checksum does not match, so "
            "its certificate is void; restore it or design again"
        )
    try:
        yield UPGRADES[kind](document) if kind in UPGRADES else document
    except FormatError:
        raise
    except KeyError as error:
        raise FormatError(f"the {kind} document is damaged: {error} is missing") from None
    except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise FormatError(f"the {kind} document is invalid: {error}") from None


def read_array(value: Any, *shape: int) -> Array:
    """Return stored numbers as a finite array of the given shape, where -1 is any length."""
    array = np.array(value, dtype=float)
    if array.ndim != len(shape) or any(
        want not in (-1, have) for want, have in zip(shape, array.shape, strict=True)
    ):
        raise ValueError(f"an array has shape {array.shape} where {shape} is needed")
    if not np.isfinite(array).all():
        raise ValueError("an array holds a value that is not finite")
    return array


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Replace `path` by `text`; a crash leaves either the old file or the new one."""
    _replace(Path(path).expanduser(), text.encode(errors="backslashreplace"))


def _replace(target: Path, content: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_keeping(path: str | os.PathLike[str], text: str) -> Path | None:
    """Replace `path` by `text`, and return where a different file that was there is kept."""
    target, kept = Path(path).expanduser(), None
    if target.is_file():
        old = target.read_bytes()
        if old == text.encode():
            return None
        written = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(target.stat().st_mtime))
        name = f"{target.stem}.{written}-{hashlib.sha256(old).hexdigest()[:6]}{target.suffix}"
        _replace(kept := target.with_name(name), old)
    write_atomically(target, text)
    return kept


def read_text(path: str | os.PathLike[str]) -> str:
    """Return the text of a stored document."""
    try:
        with Path(path).expanduser().open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise FormatError(f"{path} is too large: the limit is {MAX_BYTES >> 20} MB")
        return content.decode(json.detect_encoding(content))
    except OSError as error:
        raise FormatError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise FormatError(f"{path} is damaged, or is not a text file") from None
