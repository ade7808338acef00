"""When the robot is ours: from enabling or the start of a tuning, until it rests again."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..errors import KoopmanError, OptionError
from ..node_loop import NodeLoop
from ..numerics import Array, wrap
from ..options import ControllerOptions
from ..tuning.joints.sequence import JointTuning
from .controllers import Entry
from .handover import Handover, Manager
from .owner import Comparison, Route, on_the_turn_of

OURS, NOBODY = "ours", "no controller"
"""Who may have the robot, beside the owner's controllers."""
_STILL, _SPAN = 0.005, 0.1
"""A robot rests if it moves less than the first within the seconds of the second."""
_SETTLING = 1.5
"""Seconds after which it is given back even so."""
_FRESH, _PATIENCE = 0.25, 3.0
"""Seconds: for which a measurement counts; and after its time, until a comparison is given up."""


class Loan:
    """Keeps a `Loop` and a controller manager in step. `send` publishes a command."""

    def __init__(
        self,
        manager: Manager,
        loop: NodeLoop,
        options: ControllerOptions,
        topic: str,
        send: Callable[[Array], None],
        tell: Callable[[str], None],
    ) -> None:
        self._handover = Handover(manager, replace(options, command_topic=topic))
        self._loop, self._send, self._tell = loop, send, tell
        self._count, self._wraps = len(options.joints), list(options.joint_angles())
        self.switches = 0
        self._unready = "the controller manager has not listed its controllers yet"
        self._may_prepare = True
        self._tuning: JointTuning | None = None
        """The one that the robot was taken for."""
        self._q: list[float] = []
        self._stamp, self._heard = 0.0, -math.inf
        self._before, self._moves = (self._q, -math.inf), False
        """An earlier pose with its time, and whether the robot had moved on its way there."""
        self._busy = -math.inf
        """When the loop last moved the robot."""
        self._comparison: Comparison | None = None
        self._deadline = math.inf
        self._tracking: dict[str, list[float]] = {}

    @property
    def holder(self) -> str:
        """Who has the robot."""
        if self._handover.is_heeded:
            return OURS
        return ", ".join(entry.name for entry in self._handover.others) or NOBODY

    @property
    def trouble(self) -> str:
        """Why the robot could not be taken."""
        return self._unready or self._handover.trouble

    @property
    def compares(self) -> bool:
        """Whether the owner's controller is being measured, or is about to be."""
        return bool(self._comparison or (self._tuning and self._tuning.passed))

    def take_tracking(self) -> dict[str, list[float]]:
        """Return, once, the errors of the owner's controller along the last glide, by its name."""
        found, self._tracking = self._tracking, {}
        return found

    def hear(self, x: list[float], now: float, stamp: float | None) -> None:
        """Note a measurement."""
        q = x[: self._count]
        if len(q) < self._count or not math.isfinite(sum(q)):
            return
        self._q, self._stamp, self._heard = q, stamp or 0.0, now
        if self._comparison and stamp:
            self._comparison.hear(q, stamp)
        if now - self._before[1] >= _SPAN:
            way = np.subtract(q, self._before[0] or q)
            way[self._wraps] = wrap(way[self._wraps])
            self._before, self._moves = (q, now), bool(np.abs(way).max() > _STILL)

    def note(self, listed: list[Entry]) -> None:
        """Take the manager's list, and tell the loop whether its commands reach the robot."""
        handover = self._handover
        handover.note(listed)
        if handover.is_ready:
            self._unready, self._may_prepare = "", True
        if handover.is_heeded:
            self._loop.heed()
        else:
            self._loop.unheed(f"{handover.forward} is not active; {self.holder} has the robot")
        if not handover.is_ready and self._may_prepare:
            self._may_prepare = False
            try:
                handover.prepare()
                self._tell(f"{handover.forward} is loaded, and inactive")
            except KoopmanError as error:
                self._unready = str(error)

    def take(self) -> None:
        """Take the robot, if the loop has begun something that needs it. A refusal is a fault."""
        loop, handover = self._loop, self._handover
        tuning = self._loop.tuning if self._loop.state == "tuning" else None
        if loop.is_heeded or not (loop.is_driving or tuning):
            return
        lender = self.holder
        try:
            if self._comparison or self._moves:
                raise OptionError(f"the robot is moving under {lender}; wait until it rests")
            if not self._q:
                raise OptionError("the robot has not been measured, so it cannot be held")
            self.switches += 1
            holding = handover.take(loop.holding_command(), self._send)
        except KoopmanError as error:
            loop.stop(f"cannot take the robot: {error}")
            raise
        self._loop.heed(holding)
        if handover.lenders and isinstance(tuning, JointTuning):
            self._tuning = tuning
        self._tell(f"took the robot from {lender}")

    def settle(self, now: float) -> None:
        """Make the switch that is due, if any. `now` is on the clock of `hear`."""
        loop = self._loop
        if self._comparison and (self._comparison.is_over or now > self._deadline):
            self.end_the_comparison()
        if self._tuning and self._loop.state == "controlling":
            self._loop.disable()  # it went on only so that the robot would not be let go
        is_busy = loop.is_driving or loop.is_braking or self._loop.state == "tuning"
        if is_busy:
            self._busy = now
        if loop.is_driving:
            self.take()
        elif not (is_busy or self.is_settling(now)):
            if self._handover.lenders and loop.is_heeded:
                self._give_back(now)
            self._tuning = None

    def is_settling(self, now: float) -> bool:
        """Tell whether a borrowed robot that we hold has yet to catch up with its reference."""
        is_held = bool(self._handover.lenders) and self._loop.is_holding
        return is_held and self._moves and now - self._busy < _SETTLING

    def _give_back(self, now: float) -> None:
        handover, tuning, self._tuning = self._handover, self._tuning, None
        q, route, scored = np.array(self._q), None, None
        if now - self._heard < _FRESH:
            route = Route.resting(q)
        if route and handover.owner and self._stamp and tuning and tuning.passed:
            *rows, scored = tuning.route()
            route = on_the_turn_of(Route(*rows), q, self._wraps)
        self.switches += 1
        handover.give_back(self._loop.command, route, self._stamp)
        self._loop.unheed("")
        self._tell(f"gave the robot back to {self.holder}")
        if route and scored:
            self._comparison = Comparison(route, scored, self._stamp)
            self._deadline = now + route.times[-1] + _PATIENCE

    def end_the_comparison(self) -> None:
        """Keep its result if it is over; if not, have the owner's controller brake."""
        comparison, self._comparison, owner = self._comparison, None, self._handover.owner
        if self._tuning and self._tuning.passed:
            self._tuning = None
        if not (comparison and owner):
            return
        if errors := comparison.errors(self._wraps):
            self._tracking = {f"your {owner.name}": errors}
        elif not comparison.is_over:
            self._handover.brake_the_owner(comparison.route, comparison.time, self._stamp)

    def close(self, now: float) -> None:
        """Leave the controllers as they were found. The loop has stopped."""
        self.end_the_comparison()
        if self._handover.lenders is not None and self._loop.is_heeded:
            self._give_back(now)
