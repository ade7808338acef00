"""Tells when the robot, or its driver, does not answer a tuning as a robot must."""

import numpy as np

from ...errors import TuningError
from ...numerics import Array, Flags

_UNANSWERED, _STOOD = 0.3, 0.25
"""A joint is not answering if its reference has gone away from it by this share of its range, and
it has stood still for these seconds. Where friction may hold it, the share is up to twice that."""
_FROZEN = 12
"""A noisy sensor never repeats its value so many times."""
_MOVING_STEPS = 100
"""Echoes and repeats are judged over so many steps of clear motion."""
_LATEST, _SINGLE = 8, 1e-6
"""An echo may be so many commands late, and off by this much from passing through a float."""


class _Echoes:
    """Finds the joints whose reading is only a recent command, rounded to the reading's counts.

    No servo is that exact in motion. It would have to be a pure delay, to a tenth of a count.
    """

    def __init__(self, q: Array) -> None:
        self._last, self._commands = q, np.tile(q, (_LATEST, 1))
        self._count = np.full(len(q), np.inf)
        """The least change of each reading so far."""
        self._steps, self._matches = np.zeros(len(q)), np.zeros(len(q))

    def observe(self, q: Array, commanded: Array, is_moving: Flags) -> Flags:
        """Note a reading and the command before it. Return the joints that are found out."""
        change, self._last = np.abs(q - self._last), q
        self._count = np.minimum(self._count, np.where(change > 0, change, np.inf))
        self._commands = np.vstack([commanded, self._commands[:-1]])
        # Where the commands are only a count apart, every reading is near one of them.
        is_clear = is_moving & (np.abs(np.diff(self._commands, axis=0)).min(0) > 2 * self._count)
        nearest = np.abs(self._commands - q).min(axis=0)
        self._steps += is_clear
        self._matches += is_clear & (nearest <= self._count / 2 + _SINGLE * (1 + np.abs(q)))
        return (self._steps >= _MOVING_STEPS) & (self._matches > 0.9 * self._steps)


class Watch:
    """`halves` is half of each joint's range, and `held_off` the error that friction may cause."""

    def __init__(
        self, names: tuple[str, ...], q: Array, halves: Array, held_off: Array, dt: float
    ) -> None:
        self._names, self._halves, self._dt = names, halves, dt
        self._ignored = np.clip(held_off, _UNANSWERED * halves, 2 * _UNANSWERED * halves)
        self.still = 0.01 * halves
        """A joint that moves less than this stands still."""
        self._noisy = np.zeros(len(q), dtype=bool)
        self._last, self._place, self._asked = q, q.copy(), q.copy()
        """The last reading; and where each joint last moved to, with its reference then."""
        self._repeats, self._stood = np.zeros(len(q)), np.zeros(len(q))
        self._echoes, self._moving, self._stale = _Echoes(q), 0, 0
        self.stuck = np.zeros(len(q), dtype=bool)

    def listen(self, rest: Array) -> Array:
        """Take the readings of a rest, and return their noise."""
        changes, rough = np.diff(rest, axis=0), np.diff(rest, 2, axis=0).std(axis=0)
        # An encoder that creeps also changes at every step, and may then stand on one count.
        self._noisy = (changes != 0).all(axis=0) & (rough > np.sqrt(np.mean(changes**2, axis=0)))
        self._noisy &= np.abs(changes).min(axis=0) < rough / 10
        self.still = np.maximum(self.still, 4 * rough)
        return np.asarray(rough / np.sqrt(6))

    @property
    def moved(self) -> Array:
        """Which joints have moved in the last step."""
        return np.asarray(self._stood == 0)

    def observe(self, q: Array, asked: Array, speeds: Array, commanded: Array | None) -> None:
        """Note a step, or raise. `commanded` is the command before it, if that is a position."""
        same, self._last = q == self._last, q
        self._repeats = (self._repeats + 1) * (same & self._noisy)
        moved = np.abs(q - self._place) > self.still
        self._stood = np.where(moved, 0.0, self._stood + self._dt)
        np.copyto(self._place, q, where=moved)
        np.copyto(self._asked, asked, where=moved)
        gone = np.minimum(np.abs(asked - self._asked), np.abs(asked - q))
        ignored = gone > self._ignored
        self.stuck = (ignored & (self._stood > max(_STOOD, 8 * self._dt))) | (
            self._repeats > _FROZEN
        )
        if self._repeats.max() > _FROZEN:
            raise TuningError(f"the sensor of {self._names[self._repeats.argmax()]} has frozen")
        if self.stuck.any():
            raise TuningError(
                f"{self._names[self.stuck.argmax()]} has stopped answering its command. The drive "
                "may be off or paused, its sensor loose, something in the way, or hold_p too weak"
            )
        is_moving = np.abs(speeds) > self._halves / 2
        if (
            commanded is not None
            and (echoes := self._echoes.observe(q, commanded, is_moving)).any()
        ):
            raise TuningError(
                f"the driver echoes each command as {self._names[echoes.argmax()]}, so nothing can "
                "be learnt of the robot. Have it report what its encoders measure"
            )
        if is_moving.any():
            self._judge_the_rate(bool(same.all()))

    def _judge_the_rate(self, stale: bool) -> None:
        self._moving += 1
        self._stale += stale
        if self._moving < _MOVING_STEPS:
            return
        if self._stale > 0.4 * self._moving:
            period = self._dt * self._moving / max(self._moving - self._stale, 1)
            raise TuningError(
                f"the positions repeat while the robot moves: they change only every {period:.2g} "
                "s or so. Set dt to that, or use the topic that has them at their full rate"
            )
        self._moving = self._stale = 0
