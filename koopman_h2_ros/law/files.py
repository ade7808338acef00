"""Reads a law of either kind from a controller file, or from the ``gain`` topic."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..documents import decoding, read_text
from ..errors import FormatError
from .joints import JointLaw
from .law import Law

AnyLaw = Law | JointLaw


def read_law(text: str, observables: Callable[..., Any] | None = None) -> AnyLaw:
    """Read a controller file's text."""
    with decoding("controller", text, sealed=True) as stored:
        if "inverse" in stored:
            return JointLaw.from_document(stored)
        return Law.from_document(stored, observables)


def load_law(path: str | os.PathLike[str], observables: Callable[..., Any] | None) -> AnyLaw:
    """Read a controller file."""
    text = read_text(path)
    try:
        return read_law(text, observables)
    except FormatError as error:
        raise FormatError(f"{path}: {error}") from None


def saved_law(path: str | None, observables: Callable[..., Any] | None) -> AnyLaw | None:
    """Return the controller at `save_to`, if there is a file."""
    return load_law(path, observables) if path and Path(path).expanduser().is_file() else None
