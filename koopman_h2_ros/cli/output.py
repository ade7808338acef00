"""The folder that a command writes to, and the controller in it."""

import os
from pathlib import Path

from ..documents import write_keeping
from ..errors import OptionError


def output_folder(name: str) -> Path:
    """Refuse a folder that cannot be written, before any work is done; nothing is made yet."""
    folder = Path(name).expanduser().absolute()
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise OptionError(f"--out {name}: {nearest} is not a folder that can be written")
    return folder


def save_controller(folder: Path, text: str) -> Path:
    """Write ``controller.json``, keep the one before, and return the path."""
    if kept := write_keeping(file := folder / "controller.json", text + "\n"):
        print(f"The controller that was there is now {kept}")
    return file
