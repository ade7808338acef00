"""The demo's listener. It takes no part in the loop."""

import sys
from functools import partial
from pathlib import Path

from diagnostic_msgs.msg import DiagnosticArray
from std_msgs.msg import String

from ..documents import write_atomically
from ..errors import KoopmanError
from ..options import Group
from .qos import LATCHED
from .runtime import ERROR, OK, BaseNode, Status


class ObserverNode(BaseNode[Group]):
    """Saves the gain, or the tuning, and the simulator's run in the folder named first."""

    NAME = "observer"

    def __init__(self) -> None:
        super().__init__(Group)
        self._folder, self._missing, self._failure = Path(sys.argv[1]), {"gain", "run"}, ""
        for name, topic in (("gain", "gain"), ("gain", "tuning"), ("run", "simulator_node/run")):
            self.create_subscription(String, topic, partial(self._on_result, name), LATCHED)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)

    def _on_result(self, name: str, message: String) -> None:
        write_atomically(self._folder / name, message.data)
        self._missing.discard(name)
        self.finished = not self._missing

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for entry in message.status:
            ours = entry.name.startswith(self.get_namespace())
            if ours and entry.level == ERROR and not entry.name.endswith("simulator_node"):
                self._failure = entry.message

    def poll(self) -> float:
        """End if a node has failed, since no run will come."""
        if self._failure:
            raise KoopmanError(self._failure)
        return super().poll()

    def status(self) -> Status:
        """Report what is still awaited."""
        return Status(OK, f"waiting for: {', '.join(sorted(self._missing))}", {})
