"""Tells the readings of `joints` that the robot cannot have reached."""

import numpy as np

from ..numerics import LARGEST, Array, some, wrap

SPARE_PERIODS, LONGEST = 2, 0.4
"""The timing may be off by so many periods. After wrong readings, a joint is looked for within the
way of at most so many seconds."""
CONFIRMED, ADOPTED = 2, 10
"""Readings in a row that agree before a joint is trusted again: once it has jumped back; or, while
nothing is commanded, wherever it is."""
OVERSPEED, DISAGREEMENT = 1.1, 0.75
"""A speed beyond this share of its limit is a fault. One that differs from the positions' change by
this share is wrong."""


class Readings:
    """Puts NaN in place of each value that is not finite, or that has leapt.

    If nothing `needs_speeds`, a wrong one is no fault: the change of the position takes its place.
    """

    def __init__(
        self, speeds: Array, fastest: Array, wraps: list[int], dt: float, needs_speeds: bool
    ) -> None:
        self.needs_speeds = needs_speeds
        self._speeds, self._wraps, self._dt = speeds, wraps, dt
        self._agreement = np.minimum(DISAGREEMENT * fastest / 3, LARGEST)
        self._fastest = np.minimum(fastest, LARGEST)
        self.forget()

    def forget(self) -> None:
        """Take the next reading as it comes."""
        count = len(self._speeds)
        self._last, self._last_time = np.full(count, np.nan), np.zeros(count)
        """Each joint's last finite reading, and its time;"""
        self._good, self._good_time = self._last, self._last_time
        """the last one that was trusted;"""
        self._leaps, self._agreed = np.zeros(count), np.zeros(count)
        """the leaps since then, and the readings since the last leap."""
        self._is_clean = False

    def go_on_from(self, other: "Readings") -> None:
        """Take over what another knows of the last readings."""
        for name in ("last", "last_time", "good", "good_time", "leaps", "agreed", "is_clean"):
            setattr(self, f"_{name}", getattr(other, f"_{name}"))

    @property
    def doubts(self) -> bool:
        """Whether a position has leapt, and has not come back."""
        return bool(self._leaps.any())

    def _ways(self, q: Array, before: Array) -> Array:
        ways = q - before
        if self._wraps:
            ways[self._wraps] = wrap(ways[self._wraps])
        return ways

    def _reach(self, seconds: Array) -> Array:
        return np.asarray(self._fastest * (np.maximum(seconds, 0) + SPARE_PERIODS * self._dt))

    def _is_ordinary(self, x: Array) -> bool:
        """Tell quickly that a measurement follows from the last, as nearly all do."""
        count = len(self._speeds)
        rates = self._ways(x[:count], self._last) / self._dt
        usual = np.abs(rates) <= self._fastest
        if len(x) > count:
            usual &= np.abs(x[count:] - rates) <= self._agreement
            usual &= np.abs(x[count:]) <= self._speeds
        return not some(~usual)

    def screened(self, x: Array, time: float, commanding: bool) -> tuple[Array, bool]:
        """Return a measurement without its impossible values, and whether it had none."""
        if self._is_clean and self._is_ordinary(x):
            self._good = self._last = x[: len(self._speeds)]
            self._good_time[:] = self._last_time[:] = time
            return x, True
        count, seconds = len(self._speeds), time - self._last_time
        q, v = x[:count], x[count:]
        ways = self._ways(q, self._last)
        wrong_speeds = np.zeros(len(v), dtype=bool)
        if len(v):
            derived = ways / np.maximum(seconds, self._dt)
            alone = (np.abs(v) > OVERSPEED * self._speeds) & (np.abs(derived) < 0.8 * self._speeds)
            wrong_speeds = alone | (np.abs(v - derived) > DISAGREEMENT * self._fastest)
            if not self.needs_speeds and (unusable := wrong_speeds | ~(np.abs(v) < LARGEST)).any():
                stand_in = np.nan_to_num(derived).clip(-self._speeds, self._speeds)
                x = np.append(q, np.where(unusable, stand_in, v))
                wrong_speeds[:] = False
        leapt = np.abs(ways) > self._reach(seconds)
        leapt |= leapt.sum() > max(
            count / 2, 1
        )  # as in a message of zeros, where some fit by chance
        finite = np.abs(x) < LARGEST
        seen = finite[:count]
        self._leaps, self._agreed = self._leaps + (leapt & seen), (self._agreed + seen) * ~leapt
        near = np.abs(self._ways(q, self._good)) <= self._reach(
            np.minimum(time - self._good_time, LONGEST)
        )
        back = near & (self._leaps > 1) & (self._agreed >= CONFIRMED)
        self._leaps *= ~(back | ((self._agreed >= ADOPTED) & (not commanding)))
        trusted = seen & (self._leaps == 0)
        self._last, self._last_time = (
            np.where(seen, q, self._last),
            np.where(seen, time, self._last_time),
        )
        self._good = np.where(trusted, q, self._good)
        self._good_time = np.where(trusted, time, self._good_time)
        usable = np.append(trusted, trusted[: len(v)] & finite[count:] & ~wrong_speeds)
        self._is_clean = bool(usable.all())
        return np.where(usable, x, np.nan), self._is_clean
