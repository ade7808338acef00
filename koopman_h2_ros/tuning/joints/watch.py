"""Tells when the robot, or its driver, does not answer a tuning as a robot must."""

import numpy as np

from ...errors import TuningError
from ...numerics import Array

_UNANSWERED, _STOOD = 0.3, 0.25
"""A joint is not answering if its reference has gone away from it by this share of its range, and
it has stood still for these seconds."""
_FROZEN = 12
"""A noisy sensor never repeats its value so many times."""
_MOVING_STEPS = 100
"""Echoes and repeats are judged over so many steps of clear motion."""


class Watch:
    """`halves` is half of each joint's range."""

    def __init__(self, names: tuple[str, ...], q: Array, halves: Array, dt: float) -> None:
        self._names, self._halves, self._dt = names, halves, dt
        self.still = 0.01 * halves
        """A joint that moves less than this stands still."""
        self._noisy = np.zeros(len(q), dtype=bool)
        self._last, self._place, self._asked = q, q.copy(), q.copy()
        """The last reading; and where each joint last moved to, with its reference then."""
        self._repeats, self._stood = np.zeros(len(q)), np.zeros(len(q))
        self._moving = self._echoes = self._stale = 0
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
        ignored = gone > _UNANSWERED * self._halves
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
        if (np.abs(speeds) > self._halves / 2).any():
            self._judge_the_driver(
                bool(same.all()), commanded is not None and (q == commanded).all()
            )

    def _judge_the_driver(self, stale: bool, echo: bool) -> None:
        self._moving += 1
        self._stale += stale
        self._echoes += echo
        if self._moving < _MOVING_STEPS:
            return
        if self._echoes > 0.9 * self._moving:
            raise TuningError(
                "the driver echoes each command as the position, so nothing can be learnt of the "
                "robot. Have it report what its encoders measure"
            )
        if self._stale > 0.4 * self._moving:
            period = self._dt * self._moving / max(self._moving - self._stale, 1)
            raise TuningError(
                f"the positions repeat while the robot moves: they change only every {period:.2g} "
                "s or so. Set dt to that, or use the topic that has them at their full rate"
            )
        self._moving = self._echoes = self._stale = 0
