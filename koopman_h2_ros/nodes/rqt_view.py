"""rqt_view: opens the shipped perspective once its topics exist.

rqt's plugins look at the graph once, as they load, and a new process knows none of it yet. So
rqt runs in this process, whose ROS context has by then discovered the nodes.
"""

import signal
import tempfile
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from sensor_msgs.msg import JointState

from ..errors import OptionError
from ..perspective import PLOTS, perspective
from ..vocabulary import Group
from .runtime import IDLE, BaseNode

PATIENCE = 40.0
"""Seconds after which rqt opens anyway, so that its diagnostics can tell why all is silent."""
_OTHERS = 8.0
"""The same for the nodes that design, which need not be running."""


class RqtViewNode(BaseNode[Group]):
    """Counts the signals on the monitor topics, then makes way for rqt."""

    NAME = "rqt_view"

    def __init__(self) -> None:
        if find_spec("rqt_gui") is None:
            raise OptionError("rqt is not installed; install ros-$ROS_DISTRO-rqt-common-plugins")
        super().__init__(Group)
        self._counts: dict[str, int] = {}
        self._home, self._begun = self.get_namespace(), time.monotonic()
        for name in PLOTS:
            self.create_subscription(JointState, f"monitor/{name}", partial(self._count, name), 1)

    def _count(self, name: str, message: JointState) -> None:
        self._counts[name] = len(message.position)

    def poll(self) -> float:
        """End once everything is there."""
        waited = time.monotonic() - self._begun
        others = waited > _OTHERS or all(map(self.count_publishers, ("polytope", "gain")))
        self.finished = (others and len(self._counts) == len(PLOTS)) or waited > PATIENCE
        return IDLE

    def report(self) -> None:
        """Stay off /diagnostics, which is for the nodes of the loop."""

    def sequel(self) -> None:
        """Run rqt until its window is closed."""
        from rqt_gui.main import Main

        for number in (signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)
        with tempfile.TemporaryDirectory(prefix="koopman-h2-") as folder:
            file = Path(folder, "koopman_h2.perspective")
            file.write_text(perspective(self._home, self._counts))
            Main().main(["rqt", "--force-discover", "--perspective-file", str(file)])
