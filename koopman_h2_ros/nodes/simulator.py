"""simulator_node: one of the simulated plants."""

from ..options import SimulatorOptions
from .arm_rig import ArmRig
from .paper_rig import PaperRig
from .runtime import BaseNode, Status


class SimulatorNode(BaseNode[SimulatorOptions]):
    """Leaves the topics to the plant's rig."""

    NAME = "simulator_node"
    _rig: ArmRig | PaperRig | None = None

    def __init__(self) -> None:
        super().__init__(SimulatorOptions)
        self._rig = ArmRig(self) if self.options.plant == "arm" else PaperRig(self)

    def check(self, options: SimulatorOptions) -> None:
        """Refuse an initial state that is not this plant's."""
        if self._rig:
            self._rig.check(options)

    def poll(self) -> float:
        """Take a step if one is due."""
        assert self._rig
        return self._rig.poll()

    def status(self) -> Status:
        """Report the phase."""
        assert self._rig
        return self._rig.status()
