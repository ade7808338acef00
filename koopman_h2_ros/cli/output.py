"""The folder that a command writes to."""

import os
from pathlib import Path

from ..errors import OptionError


def output_folder(name: str) -> Path:
    """Refuse a folder that cannot be written, before any work is done; nothing is made yet."""
    folder = Path(name).expanduser().absolute()
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise OptionError(f"--out {name}: {nearest} is not a folder that can be written")
    return folder
