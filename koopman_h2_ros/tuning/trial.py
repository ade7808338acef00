"""The new controller on the robot: set-points beside their prediction, and a trajectory."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..control.references import SetPoint, Trajectory
from ..errors import TuningError
from ..numerics import Array, wrap
from .drive import Drive
from .exploring import Explorer
from .signals import Script, eased, wait

STRAY, OFFSET, CHATTER = 0.4, 0.02, 0.05
"""The most that passes: the distance from the plan, and the offset at the end, over the step; and
the command's standard deviation at the end, over its range."""
NEW = "the new controller"
_PATIENCE = 6
"""A move may take this many horizons, as it does when an integrator works against dry friction."""
_SHARES = (0.6, -0.6)
"""The set-points, as shares of the way from the operating point to the ends of the range."""
_LEAST = 0.25
"""The share of its range that they must cover, for each state."""
_JUST, _WITH_EASE = 0.05, 0.15
"""The shares of an input's range that are left over: where it can just hold a goal, and at a goal
of the trial. The model's idea of that input may be off by the difference."""


@dataclass
class TrialMove:
    """One step of the set-point. Rows hold the states, then the inputs."""

    measured: list[Array] = field(default_factory=list)
    predicted: list[Array] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)

    def to_document(self) -> dict[str, Any]:
        """Return what the report shows."""
        return {"measured": self.measured, "predicted": self.predicted, **self.figures}


def tour(explorer: Explorer, start: Array, held: list[int]) -> Array:
    """Return the held states at each step of a smooth way there and back."""
    steps = round(0.7 * explorer.pace)
    far = explorer.goal(0.4 * (-1.0) ** np.arange(len(held)))[held] - start[held]
    shares = [eased(k / steps) for k in range(1, steps + steps // 4)]
    return np.asarray(start[held] + np.outer([*shares, *(1 - np.array(shares))], far))


def tracking_error(drive: Drive, path: Array, steer: Any) -> Generator[None, None, Array]:
    """Return each held state's RMS error along a path; `steer` is told each point in time."""
    squares = np.zeros(path.shape[1])
    for point in path:
        steer(point)
        yield
        squares += (drive.x[drive.held] - point) ** 2
    return np.sqrt(squares / len(path))


class Trial:
    """Raises a TuningError where the controller that is in charge of `drive` falls short."""

    def __init__(self, drive: Drive, explorer: Explorer, usual: dict[str, list[float]]) -> None:
        assert drive.regulator
        self._drive, self._explorer, self._regulator = drive, explorer, drive.regulator
        self.moves: list[TrialMove] = []
        self.progress = 0.0
        self.tracking = dict(usual)
        """Each held state's RMS error along the path, under each way of driving the plant."""

    def to_document(self) -> dict[str, Any]:
        """Return what the report shows."""
        moves = [move.to_document() for move in self.moves if move.measured]
        return {"moves": moves, "tracking": self.tracking}

    def _holdable(self, shares: Array, spare: float) -> Array:
        """Return the furthest goal in a direction that leaves each input a share to spare."""
        drive, regulator = self._drive, self._regulator
        goals = np.array([self._explorer.goal(k * shares) for k in np.linspace(1, 0, 21)])
        x, u = np.hsplit(regulator.motion.rests(goals[:, drive.held]), [len(drive.x)])
        low, high = regulator.limits.inputs + np.outer([1, -1], spare * drive.ranges)
        inside = [drive.headroom.shares(row).max() < 0.8 for row in x]
        fits = ((low < u) & (u < high)).all(axis=1) & inside
        return np.asarray(goals[np.append(fits[:-1], True).argmax()])

    def _goals(self) -> list[Array]:
        held = self._drive.held
        signs = [(-1.0) ** np.arange(len(held)), np.ones(len(held))][: len(held)]
        directions = [share * each for each in signs for share in _SHARES]
        goals = [self._holdable(direction, _JUST) for direction in directions]
        covered = np.ptp(goals, axis=0)[held] / np.ptp(self._explorer.ends, axis=0)[held]
        if covered[worst := int(covered.argmin())] < _LEAST:
            values = np.array(goals)[:, held[worst]]
            raise TuningError(
                f"the inputs can hold {self._drive.names[held[worst]]} only from about "
                f"{values.min():.3g} to {values.max():.3g}, which is little of its range. Narrow "
                "state_limits or tuning_range to that, or widen input_limits"
            )
        return [self._holdable(direction, _WITH_EASE) for direction in directions]

    def _complaint(self, offset: float, chatter: float) -> str:
        if chatter > CHATTER:
            return (
                f"after a trial move the command swings by {chatter:.0%} of its range. Raise "
                "gain_margin and delay_margin, or set a longer response_time"
            )
        if offset > OFFSET and self._drive.integral == self._drive.held:
            return (
                f"a trial move ended {offset:.1%} of the step from its set-point. Set a shorter "
                "response_time, or check for sticking and that input_limits can hold it there"
            )
        return ""

    def _step(self, goal: Array) -> Iterator[None]:
        drive, regulator, held = self._drive, self._regulator, self._drive.held
        law, n, angles = regulator.law, len(goal), list(regulator.law.dictionary.angles)
        least = np.maximum(0.1 * np.ptp(self._explorer.ends, axis=0), 25 * drive.headroom.noise)
        sizes = np.maximum(np.abs(goal - drive.reference), least)[held]
        tail, rested = max(20, round(law.setup.periods / 2)), 0
        self.moves.append(move := TrialMove())
        regulator.motion.aim(SetPoint(goal, held))
        drive.reference, complaint = goal, "a trial move does not come to rest. Narrow state_limits"
        for _ in range(_PATIENCE * law.setup.horizon(regulator.limits, law.dt) + 3 * tail):
            yield
            row, planned = np.append(drive.x, drive.u), regulator.planned
            row[angles] = planned[angles] + wrap(row[angles] - planned[angles])
            move.measured.append(row)
            move.predicted.append(planned)
            stray = float(np.abs((row - planned)[held] / sizes).max())
            move.figures["stray"] = max(stray, move.figures.get("stray", 0))
            if stray > STRAY:
                raise TuningError(
                    f"in a trial move the plant left the predicted path by {stray:.0%} of the "
                    "step. Check for a loose sensor, backlash, a changing load or a missing state, "
                    "or narrow state_limits"
                )
            rested = (rested + 1) * (not regulator.motion.moving)
            if rested >= tail and not rested % (tail // 4):
                recent = np.array(move.measured[-tail:])
                away = recent[:, held].mean(axis=0) - planned[held]
                offset = float(np.abs(away / sizes).max())
                chatter = float((recent[:, n:].std(axis=0) / drive.ranges).max())
                move.figures |= {"offset": offset, "chatter": chatter}
                if regulator.motion.note:
                    raise TuningError(
                        f"in a trial move, {regulator.motion.note}. Narrow state_limits"
                    )
                if not (complaint := self._complaint(offset, chatter)):
                    return
        raise TuningError(complaint)

    def run(self, path: Array) -> Script:
        """Follow the `path`, and then go to each set-point."""
        drive, regulator = self._drive, self._regulator
        goals = self._goals()
        regulator.motion.aim(SetPoint(self._explorer.centre, drive.held))
        yield from wait(regulator.law.setup.periods)
        times = drive.dt * np.arange(len(path))
        kept = slice(None, None, 1 + len(path) // 500)
        trajectory = Trajectory.checked(times[kept], path[kept], drive.held)
        trajectory.knots[:, 1] = np.gradient(path, drive.dt, axis=0)[kept]
        regulator.motion.follow(trajectory)
        errors = yield from tracking_error(drive, path, lambda _: None)
        self.tracking = {NEW: errors.tolist(), **self.tracking}
        for number, goal in enumerate(goals):
            self.progress = number / len(goals)
            yield from self._step(goal)
