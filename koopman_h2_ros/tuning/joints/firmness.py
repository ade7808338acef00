"""How much of its owner's gains a joint stands at our period.

Gains that are calm in a driver's loop at 1 kHz may be unstable at 100 Hz. So the loop runs at a
share s of its speed, with ``s^2 P``, ``s D`` and ``s^3 I``.
"""

import numpy as np

from ...numerics import Array

_FIRST, _DOUBLING = 0.15, 0.2
"""The share of a soft start, and the seconds in which it doubles."""
_WAVES, _QUICK, _SWING = 6, 7, 0.015
"""A joint shakes if its feedback turns round so many times in a row, each time within so many
periods, and by more than this share of the command's range."""


class Firmness:
    """A joint that shakes gets half of its `share`, for good."""

    def __init__(self, ranges: Array, dt: float) -> None:
        count = len(ranges)
        self._swing, self._growth = _SWING * ranges, 2 ** (dt / _DOUBLING)
        self.share: Array = np.ones(count)
        self._most = np.ones(count)
        self._last: Array = np.zeros(count)
        self._change: Array = np.zeros(count)
        self._turned_at, self._periods = np.zeros(count), np.zeros(count)
        """The feedback when it last turned round, and the periods since."""
        self._waves = np.zeros(count)

    def start_softly(self) -> None:
        """Come up to the gains from below, so that an instability shows while it is slow."""
        self.share = _FIRST * self._most

    def settle(self) -> None:
        """Keep the shares from now on. A robot that something else has shaken needs them whole."""
        self._swing = np.inf * self._swing

    def observe(self, feedback: Array) -> None:
        """Note a step's feedback."""
        change = feedback - self._last
        turns = change * self._change < 0
        is_wave = (np.abs(self._last - self._turned_at) > self._swing) & (self._periods <= _QUICK)
        self._waves = np.where(turns, np.where(is_wave, self._waves + 1, 0), self._waves)
        self._turned_at = np.where(turns, self._last, self._turned_at)
        self._periods = np.where(turns, 1, self._periods + 1)
        self._last, self._change = feedback, change
        shakes = self._waves >= _WAVES
        self._most[shakes], self._waves[shakes] = self.share[shakes] / 2, 0
        self.share = np.minimum(self.share * self._growth, self._most)
