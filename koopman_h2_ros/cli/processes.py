"""The demo's child processes: finding them, and ending them whatever happens."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..errors import OptionError

_PR_SET_PDEATHSIG = 1


def executable(name: str) -> str:
    """Return a node's executable: pip puts it in bin/, and colcon in lib/koopman_h2_ros/."""
    folders = [Path(sys.argv[0]).absolute().parent]
    for parent in Path(__file__).absolute().parents[2:5]:
        folders += [parent / "koopman_h2_ros", parent.parent / "bin"]
    folders += [Path(sysconfig.get_path("scripts")), Path(sys.prefix, "lib", "koopman_h2_ros")]
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    folders += [Path(prefix, "lib", "koopman_h2_ros") for prefix in prefixes]
    for folder in folders:
        if (folder / name).is_file():
            return str(folder / name)
    if found := shutil.which(name):
        return found
    raise OptionError(f"{name} is not installed; install the package with pip or colcon")


def _end_with_parent() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


@contextmanager
def running(
    commands: Mapping[str, Sequence[str]], environment: Mapping[str, str]
) -> Iterator[dict[str, "subprocess.Popen[bytes]"]]:
    """Run the commands for as long as the block lasts. A signal to end interrupts the block."""
    endings = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    before = [signal.signal(number, signal.default_int_handler) for number in endings]
    children = {}
    try:
        for name, command in commands.items():
            children[name] = subprocess.Popen(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                start_new_session=True,  # a child that is still starting must not see Ctrl-C
                preexec_fn=_end_with_parent if sys.platform == "linux" else None,
            )
        yield children
    finally:
        for number in endings:
            signal.signal(number, signal.SIG_IGN)
        for child in children.values():
            child.terminate()
        for child in children.values():
            try:
                child.wait(10)
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()
        for number, handler in zip(endings, before, strict=True):
            signal.signal(number, handler)
