"""How much of the way to its limits the plant has used, or is about to."""

from collections import deque

import numpy as np

from ..law.limits import Limits
from ..numerics import Array, wrap

_SPAN, _AHEAD = 3, 6
"""A state's speed is taken over the first number of steps, and carried on for the second."""


class Headroom:
    """Measures from `home`, where the plant rested: 0 is there, and 1 is a limit."""

    def __init__(self, limits: Limits, home: Array, noise: Array, angles: tuple[int, ...]) -> None:
        self.home, self.noise, self._angles = home, noise, list(angles)
        self.ways = limits.states_near(home, angles) - home
        """From home to the lowest and to the highest value of each state."""
        self._recent: deque[Array] = deque(maxlen=_SPAN + 1)
        self.used = self.heading = 0.0
        """The share that the worst state has used, and that it is heading for."""
        self.worst = 0

    def offset(self, x: Array) -> Array:
        """Return a measurement's distance from home."""
        away = x - self.home
        away[self._angles] = wrap(away[self._angles])
        return away

    def _shares(self, away: Array, noise: Array) -> Array:
        clear = np.maximum(np.abs(away) - noise, 0.0)
        return clear / (np.abs(np.where(away > 0, self.ways[1], self.ways[0])) + 1e-300)

    def share(self, away: Array) -> float:
        """Return the most of the way to a limit that a deviation takes, clear of the noise."""
        return float(self._shares(away, 4 * self.noise).max())

    def observe(self, x: Array) -> None:
        """Note a measurement."""
        self._recent.append(away := self.offset(x))
        shares = self._shares(away, 4 * self.noise)
        coming = away + (away - self._recent[0]) * _AHEAD / _SPAN
        self.used, self.worst = float(shares.max()), int(shares.argmax())
        self.heading = max(self.used, float(self._shares(coming, 15 * self.noise).max()))
