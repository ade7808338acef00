"""Smooth moves of all joints at once, each to its own time, which give the data for the design."""

import numpy as np

from ...numerics import Array
from ..signals import Script, eased
from .drive import JointDrive

REACH = 0.62
"""The furthest share of the way from the centre to the ends that a move goes."""
_BLOCKS, _SECONDS = 9, 4.5
"""A round has this many blocks of moves, each of at least these seconds."""
_SHORTEST, _SHORT = 0.2, 0.45
"""The least seconds of a move; and the share of moves that are short, to show the inertia."""
_FIRST, _QUICKER, _SLOWER, _SLOWEST = 0.4, 1.5, 0.8, 0.1
"""A joint's pace, as a share of the drive's: at first, its changes after a block, and the least."""
_ASTRAY = 0.27
"""The share of half its range by which a joint under an effort may miss its path."""
_FAR, _FAST, _LIMITED = 0.82, 0.7, 0.03
"""A joint is strained beyond these shares: of its way to an end, of its top speed, and of the steps
in which its command is limited."""


class JointExplorer:
    """Each joint's pace grows from block to block, unless that strains it."""

    def __init__(self, drive: JointDrive, rng: np.random.Generator) -> None:
        self._drive, self._rng, self.progress = drive, rng, 0.0
        self._pace, self._most = np.full(drive.count, _FIRST), np.ones(drive.count)
        self._reach = np.full(drive.count, REACH)

    @property
    def speeds(self) -> Array:
        """The highest that the moves have now."""
        return self._pace * self._drive.speeds

    @property
    def accelerations(self) -> Array:
        """Likewise."""
        return self._pace**2 * self._drive.accelerations

    def goal(self, shares: Array) -> Array:
        """Return the pose at signed shares of the reach."""
        drive = self._drive
        ends = np.where(shares > 0, drive.ends[1], drive.ends[0])
        return np.asarray(drive.centre + np.abs(shares) * self._reach * (ends - drive.centre))

    def _seconds(self, joint: int, way: float) -> float:
        """Return the least time of a move of least jerk."""
        by_speed = 1.875 * abs(way) / self.speeds[joint]
        by_acceleration = np.sqrt(5.78 * abs(way) / self.accelerations[joint])
        return max(by_speed, by_acceleration, _SHORTEST * self._drive.slowness / self._pace[joint])

    def _joint_path(self, joint: int, low: float, high: float, times: Array) -> Array:
        """Return one joint's positions: moves from rest to rest, stretched to fill the times."""
        rng, goals, ends = self._rng, [float(self._drive.asked[joint])], [0.0]
        while True:
            if rng.random() < _SHORT:
                goal = goals[-1] + (high - low) * rng.uniform(0.03, 0.15) * rng.choice([-1, 1])
            else:  # to the other side
                side = low if goals[-1] > (low + high) / 2 else high
                goal = side + (low + high - 2 * side) * rng.uniform(0, 0.4)
            goal = min(max(goal, low), high)
            end = ends[-1] + self._seconds(joint, goal - goals[-1]) * rng.uniform(1, 1.25)
            if end > times[-1] and len(ends) > 1:
                break
            goals.append(goal)
            ends.append(end)
        moves = np.interp(times * ends[-1] / times[-1], ends, range(len(ends)))
        return np.asarray(np.interp(moves // 1 + eased(moves % 1), range(len(ends)), goals))

    def _block(self, reach: float) -> Script:
        drive, joints = self._drive, range(self._drive.count)
        lows, highs = (self.goal(np.full(drive.count, side * reach)) for side in (-1, 1))
        longest = max(self._seconds(joint, highs[joint] - lows[joint]) for joint in joints)
        times = drive.dt * np.arange(max(drive.steps(_SECONDS), round(1.6 * longest / drive.dt)))
        q = np.transpose([self._joint_path(j, lows[j], highs[j], times) for j in joints])
        v = np.gradient(q, drive.dt, axis=0)
        v[-1], rows = 0.0, []
        for _ in drive.follow(q[1:], v[1:]):
            yield
            rows.append((drive.q, drive.used, drive.is_limited, drive.q - drive.asked))
        positions, used, limited, errors = np.swapaxes(np.array(rows, dtype=float), 0, 1)
        span = drive.steps(0.06)
        speeds = np.abs(positions[span:] - positions[:-span]).max(axis=0) / (span * drive.dt)
        far = used.max(axis=0) > _FAR
        strained = far | (speeds > _FAST * drive.top_speeds) | (limited.mean(axis=0) > _LIMITED)
        self._reach = np.where(far, 0.9 * self._reach, self._reach)
        self._most = np.where(strained, np.maximum(_SLOWER * self._pace, _SLOWEST), self._most)
        growth = _QUICKER
        if drive.interface == "effort":  # an error grows as the accelerations of all joints do
            growth = min(np.sqrt(_ASTRAY / (np.abs(errors / drive.halves).max() + 1e-9)), growth)
        self._pace = np.clip(
            max(growth, _SLOWER) * self._pace, min(_FIRST, self._most.min()), self._most
        )

    def run(self) -> Script:
        """Make one round of moves, and come back to the centre."""
        for block in range(_BLOCKS):
            self.progress = block / _BLOCKS
            yield from self._block(min(0.5 + block / 4, 1.0))
        yield from self._drive.move(self._drive.centre)
