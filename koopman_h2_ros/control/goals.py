"""A trajectory whose outcome is reported: the logic of the FollowJointTrajectory action."""

import math
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..errors import OptionError
from ..law.joints import JointLaw
from ..numerics import Array, wrap
from .joints.regulator import JointRegulator
from .references import Trajectory
from .regulators import AnyRegulator
from .states import State
from .supervisor import Supervisor

PATH, GOAL = 0.3, 0.03
"""The default tolerances, as shares of half the range of the data."""
OVERTIME = 0.1, 0.4
"""A goal of `joints` may take this share of its time more, and these seconds. MoveIt gives up 0.1 s
later."""


class Code(IntEnum):
    """As in control_msgs."""

    SUCCESSFUL = 0
    INVALID_GOAL = -1
    PATH_TOLERANCE_VIOLATED = -4
    GOAL_TOLERANCE_VIOLATED = -5


class Result(NamedTuple):
    """How a goal ended."""

    code: Code
    reason: str = ""


Tolerances = Mapping[int, tuple[float, float]]
"""By the index of a state: for its value, and for its speed. 0 is the default, and -1 is none."""


class Sample(NamedTuple):
    """Some states, and then their speeds: (2, states). A speed that is not measured is NaN."""

    desired: Array
    actual: Array
    error: Array


def sample(supervisor: Supervisor, states: list[int]) -> Sample | None:
    """Compare some states with what is asked of them. Without control, nothing is."""
    if (x := supervisor.measured) is None:
        return None
    signals, regulator = supervisor.signals, supervisor.regulator
    desired = np.array([x, 0 * x])
    if regulator and supervisor.state is State.CONTROLLING and regulator.motion.begun:
        desired = regulator.motion.wanted()
        x = x if supervisor.stepped is None else supervisor.stepped
    actual = np.array([x, np.append(x, np.nan)[signals.speeds]])
    error, angles = desired - actual, list(signals.angles)
    error[0, angles] = wrap(error[0, angles])
    return Sample(desired[:, states], actual[:, states], error[:, states])


def _bounds(given: Tolerances, states: list[int], defaults: Array) -> Array:
    found = np.array([given.get(i, (0.0, 0.0)) for i in states]).T
    if not ((found >= 0) | (found == -1)).all():
        raise OptionError("a tolerance must be positive, or 0 for the default, or -1 for none")
    found = np.where(found, found, [defaults, np.inf * np.ones(len(states))])
    return np.where(found > 0, found, np.inf)


class Goal:
    """Making one starts its trajectory, at `start` or else `now`; or raises, and changes nothing.

    `overtime` is the seconds that it may take beyond its last point; 0 is the default.
    """

    def __init__(
        self,
        supervisor: Supervisor,
        trajectory: Trajectory,
        now: float,
        start: float | None = None,
        path: Tolerances | None = None,
        goal: Tolerances | None = None,
        overtime: float = 0.0,
    ) -> None:
        law, options = supervisor.controlling().law, supervisor.options
        self._supervisor, self.states = supervisor, trajectory.given
        if unheld := set(self.states) - set(law.held):
            name = supervisor.signals.names[min(unheld)]
            raise OptionError(f"the controller does not hold {name}, so it cannot be a goal")
        spans = law.spans[self.states]
        path_default, goal_default = (
            share * spans if fixed is None else np.full(len(spans), fixed)
            for share, fixed in ((PATH, options.path_tolerance), (GOAL, options.goal_tolerance))
        )
        self._path = _bounds(path or {}, self.states, path_default)
        self._goal = _bounds(goal or {}, self.states, goal_default)
        usual = max(1.0, 3 * law.response * law.dt)
        if isinstance(law, JointLaw):
            usual = OVERTIME[0] * trajectory.times[-1] + OVERTIME[1]
        overtime = overtime or options.goal_time_tolerance or usual
        self._overtime = math.inf if overtime < 0 else overtime
        supervisor.follow(trajectory, start)
        self._regulator = supervisor.controlling()
        self._integrals = self._regulator.integrals
        self._order, self.start = supervisor.orders, now if start is None else start
        self._end, self._last = self.start + trajectory.times[-1], trajectory.knots[-1, 0]
        self._angles = np.isin(self.states, supervisor.signals.angles)

    def cancel(self) -> None:
        """Brake, and hold the plant where that ends; unless something else has taken over."""
        if self._supervisor.orders == self._order:
            self._supervisor.controlling().motion.stop()

    def _broken(self, code: Code, error: Array, bounds: Array, when: str) -> Result | None:
        if not (excess := np.nan_to_num(np.abs(error) / bounds)).max() > 1:
            return None
        kind, joint = np.unravel_index(excess.argmax(), excess.shape)
        return Result(
            code,
            f"{'the speed of ' * int(kind)}{self._supervisor.signals.names[self.states[joint]]} is "
            f"off by {abs(error[kind, joint]):.3g} {when}; the tolerance is "
            f"{bounds[kind, joint]:.3g}",
        )

    def result(self, now: float) -> Result | None:
        """Return the result, or None while it runs. Past a tolerance, the plant is held there."""
        supervisor = self._supervisor
        if supervisor.state is not State.CONTROLLING:
            reason = supervisor.fault or f"the controller is {supervisor.state.value}"
            return Result(Code.INVALID_GOAL, reason)
        if supervisor.orders != self._order:
            return Result(Code.INVALID_GOAL, "a newer goal, trajectory or reference replaced it")
        if now < self.start or not (seen := sample(supervisor, self.states)):
            return None
        regulator = supervisor.controlling()
        if isinstance(regulator, JointRegulator) and np.isnan(regulator.error).any():
            return None  # the last measurement is old; if that goes on, it is a fault
        end = self._end + regulator.motion.late
        if now < end:
            found = self._broken(Code.PATH_TOLERANCE_VIOLATED, seen.error, self._path, "on the way")
        else:
            left = np.array([self._last, 0 * self._last]) - seen.actual
            left[0, self._angles] = wrap(left[0, self._angles])
            found = self._broken(Code.GOAL_TOLERANCE_VIOLATED, left, self._goal, "at the end")
            if not found and supervisor.pacer.clock >= end:
                return Result(Code.SUCCESSFUL)
            if now < end + self._overtime:
                return None
        if found:
            self._abort(regulator)
        return found

    def _abort(self, regulator: AnyRegulator) -> None:
        """Brake a robot that follows, since it may be fast. Else take the push off an obstacle."""
        follows = isinstance(regulator, JointRegulator) and regulator.leashed is None
        if follows and regulator.motion.moving:
            regulator.motion.stop()
        else:
            is_same = regulator is self._regulator
            regulator.release(self._integrals if is_same else regulator.integrals)
