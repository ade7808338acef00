"""A move of the new controller on the robot, beside what its model predicted."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..control.references import SetPoint
from ..control.regulator import Regulator
from ..errors import TuningError
from ..numerics import Array, wrap

STRAY, OFFSET, CHATTER = 0.4, 0.02, 0.05
"""The most that passes: the distance from the plan, and the offset at the end, over the step; and
the command's standard deviation at the end, over its range."""
_EXTENSIONS = 4
"""An integrator may take this many times the time of the move, as it does against dry friction."""


@dataclass
class TrialMove:
    """One step of the set-point. Rows hold the states, then the inputs."""

    regulator: Regulator
    goal: SetPoint
    sizes: Array
    """The step of each of the goal's states; never so small that noise would decide."""
    measured: list[Array] = field(default_factory=list)
    predicted: list[Array] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        law, limits = self.regulator.law, self.regulator.limits
        self.steps = max(40, 4 * law.setup.horizon(limits, law.dt) // 3)
        self._tail = max(20, self.steps // 3)
        self.regulator.motion.aim(self.goal)

    def observe(self, x: Array, u: Array) -> bool:
        """Note a step, and tell whether the move is over; if it fails, raise."""
        d, planned = self.regulator.law.dictionary, self.regulator.planned
        moving = self.regulator.motion.moving
        row, angles = np.append(x, u), list(d.angles)
        row[angles] = planned[angles] + wrap(row[angles] - planned[angles])
        self.measured.append(row)
        self.predicted.append(planned)
        if moving and len(self.measured) > 4 * _EXTENSIONS * self.steps:
            raise TuningError("a trial move does not come to rest. Narrow state_limits")
        if moving or len(self.measured) < self.steps or len(self.measured) % 5:
            return False
        self._weigh()
        patient = len(self.measured) < (1 + _EXTENSIONS) * self.steps
        complaint = self._complaint()
        if complaint and not (patient and self.figures["stray"] <= STRAY):
            raise TuningError(complaint)
        return not complaint

    def _weigh(self) -> None:
        given, n = self.goal.given, self.regulator.law.dictionary.n
        errors = np.array(self.measured) - np.array(self.predicted)
        shares, ranges = errors[:, given] / self.sizes, np.ptp(self.regulator.limits.inputs, axis=0)
        self.figures = {
            "stray": float(np.abs(shares).max()),
            "offset": float(np.abs(shares[-self._tail :].mean(axis=0)).max()),
            "chatter": float((errors[-self._tail :, n:].std(axis=0) / ranges).max()),
        }

    def _complaint(self) -> str:
        stray, offset, chatter = self.figures.values()
        if stray > STRAY:
            return (
                f"in a trial move the plant left the predicted path by {stray:.0%} of the step. "
                "Check for backlash, a changing load or a missing state, or narrow state_limits"
            )
        if chatter > CHATTER:
            return (
                f"after a trial move the command swings by {chatter:.0%} of its range. Raise "
                "gain_margin and delay_margin, or set a longer response_time"
            )
        if offset > OFFSET and len(self.regulator.law.integral) == len(self.goal.given):
            return (
                f"a trial move ended {offset:.1%} of the step from its set-point. Set a shorter "
                "response_time, or check for sticking and that input_limits can hold it there"
            )
        return ""

    def to_document(self) -> dict[str, Any]:
        """Return what the report shows."""
        return {"measured": self.measured, "predicted": self.predicted, **self.figures}
