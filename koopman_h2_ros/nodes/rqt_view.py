"""rqt_view: opens the shipped perspective once its topics exist.

rqt's plugins look at the graph once, as they load, and a new process knows none of it yet. So
rqt runs in this process, whose ROS context has by then discovered the nodes, and remembers them for
as long as this node exists.
"""

import os
import shutil
import signal
import tempfile
import threading
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from sensor_msgs.msg import JointState

from ..errors import OptionError
from ..options import Group
from ..perspective import PLOTS, perspective
from .runtime import IDLE, BaseNode

PATIENCE = 40.0
"""Seconds after which rqt opens anyway, so that its diagnostics can tell why all is silent."""
_DESIGNERS = {"identification_node", "synthesis_node"}
_LEGEND: Any = {
    "legend.fontsize": 7,
    "legend.labelspacing": 0.1,
    "legend.handlelength": 1.0,
    "legend.framealpha": 0.5,
}
"""rqt_plot's legend has a whole topic path for each curve, and would cover much of the plot."""
_OTHERS = 8.0
"""The same for the nodes that design, which need not be running."""


def _exit_on_signal(folder: str) -> None:
    """End at once on a signal: rqt's own shutdown races with its subscribers, and can crash."""
    read, write = os.pipe()
    os.set_blocking(write, False)
    signal.set_wakeup_fd(write)

    def wait() -> None:
        os.read(read, 1)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=wait, daemon=True).start()


class RqtViewNode(BaseNode[Group]):
    """Learns the signals on the monitor topics, then makes way for rqt."""

    NAME = "rqt_view"

    def __init__(self) -> None:
        if find_spec("rqt_gui") is None:
            raise OptionError("rqt is not installed; install ros-$ROS_DISTRO-rqt-common-plugins")
        super().__init__(Group)
        self._signals: dict[str, list[str]] = {}
        self._begun = time.monotonic()
        for name in PLOTS:
            self.create_subscription(JointState, f"monitor/{name}", partial(self._note, name), 1)

    def _note(self, name: str, message: JointState) -> None:
        self._signals[name] = list(message.name)

    def poll(self) -> float:
        """End once everything is there."""
        waited = time.monotonic() - self._begun
        others = waited > _OTHERS or _DESIGNERS.issubset(self.get_node_names())
        self.finished = (others and len(self._signals) == len(PLOTS)) or waited > PATIENCE
        return IDLE

    def report(self) -> None:
        """Stay off /diagnostics, which is for the nodes of the loop."""

    def sequel(self) -> None:
        """Run rqt until its window is closed."""
        import matplotlib
        from rqt_gui.main import Main

        os.nice(10)  # its plots take a whole core, which the control loop may need
        matplotlib.rcParams.update(_LEGEND)
        for subscription in list(self.subscriptions):
            self.destroy_subscription(subscription)
        with tempfile.TemporaryDirectory(prefix="koopman-h2-") as folder:
            _exit_on_signal(folder)
            file = Path(folder, "koopman_h2.perspective")
            node = "synthesis" if "synthesis_node" in self.get_node_names() else "controller"
            file.write_text(perspective(self.get_namespace(), self._signals, f"{node}_node"))
            Main().main(["rqt", "--force-discover", "--perspective-file", str(file)])
