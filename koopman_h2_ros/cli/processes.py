"""A command's child processes: finding them, and ending them whatever happens."""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from ..errors import OptionError
from ..nodes.lifetime import endings, launched_by_us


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


def node_commands(
    parameters: Mapping[str, Mapping[str, Any]], namespace: str, scratch: Path
) -> dict[str, list[str]]:
    """Return the command line of each node, whose parameters go into a file in `scratch`."""
    file = scratch / "parameters.yaml"
    sections = {f"/**/{node}": {"ros__parameters": given} for node, given in parameters.items()}
    file.write_text(yaml.safe_dump(sections))
    ros = ["--ros-args", "-r", f"__ns:={namespace}", "--params-file", str(file)]
    return {node: [executable(node), *ros] for node in parameters}


def plain_logging(scratch: Path) -> dict[str, str]:
    """Return the environment in which nodes print their bare messages, and leave no log."""
    return {
        "ROS_LOG_DIR": str(scratch),
        "RCUTILS_CONSOLE_OUTPUT_FORMAT": "  {message}",
        "RCUTILS_LOGGING_USE_STDOUT": "1",
        "RCUTILS_LOGGING_BUFFERED_STREAM": "0",
    }


@contextmanager
def running(
    commands: Mapping[str, Sequence[str]], environment: Mapping[str, str]
) -> Iterator[dict[str, "subprocess.Popen[bytes]"]]:
    """Run the commands for as long as the block lasts. A signal to end interrupts the block."""
    before = {number: signal.signal(number, signal.default_int_handler) for number in endings()}
    children = {}
    try:
        for name, command in commands.items():
            children[name] = subprocess.Popen(
                command,
                env={**environment, **launched_by_us()},
                stdin=subprocess.DEVNULL,
                start_new_session=True,  # a child that is still starting must not see Ctrl-C
            )
        yield children
    finally:
        for number in before:
            signal.signal(number, signal.SIG_IGN)
        for child in children.values():
            child.terminate()
        for child in children.values():
            try:
                child.wait(10)
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()
        for number, handler in before.items():
            signal.signal(number, handler)
