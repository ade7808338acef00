"""When a node is to end: on a signal, or with the program that launched it. No ROS is needed."""

import os
import signal
import sys
import threading
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

LAUNCHER = "KOOPMAN_H2_LAUNCHER"
"""The variable in which a launcher gives its process id to the nodes that it starts."""
_LOOK = 0.05


def launched_by_us() -> dict[str, str]:
    """Return the environment that ties a node to this process."""
    return {LAUNCHER: str(os.getpid())}


def _launcher() -> int | None:
    """Return the process that asked for this node, if it is one whose end must end the node."""
    if (named := os.environ.pop(LAUNCHER, "")).isdigit():
        return int(named)
    parent = os.getppid()
    with suppress(OSError):  # a launch file of the user's own
        words = [Path(w).name for w in Path(f"/proc/{parent}/cmdline").read_text().split("\0")]
        if {("ros2", "launch"), ("ros2", "run")} & set(pairwise(words[:3])):
            return parent
    return None


def _alive(process: int) -> bool:
    if os.getppid() == process:
        return True
    try:  # a launch prefix, such as a debugger, may stand between
        if sys.platform != "linux":
            os.kill(process, 0)
            return True
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] not in "ZX"
    except (OSError, IndexError):
        return False


def _end_with(process: int) -> None:
    while _alive(process):
        time.sleep(_LOOK)
    os.kill(os.getpid(), signal.SIGTERM)


class Stop:
    """Turns each way of being ended into a flag, so that a node ends in its own time."""

    def __init__(self) -> None:
        self.requested = False
        for number in endings():
            signal.signal(number, self._request)
        if launcher := _launcher():
            threading.Thread(target=_end_with, args=(launcher,), daemon=True).start()

    def _request(self, *_: Any) -> None:
        self.requested = True
        for number in endings():  # Python drops its handlers as it ends, and launch signals twice
            signal.signal(number, signal.SIG_IGN)


def endings() -> list[signal.Signals]:
    """Return the signals that end a program. Under nohup, a hang-up is none of them."""
    hang_up = [signal.SIGHUP] * (signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN)
    return [signal.SIGINT, signal.SIGTERM, *hang_up]
