"""The range that a tuning may use, and how near to its ends the plant is."""

import numpy as np

from ..numerics import Array, clip, wrap

_AHEAD = 3.0
"""A held state's speed is taken over some steps, and carried on for this many times as long."""


class Headroom:
    """Measures the way to `ends` from `home`, or from their middle if that is nearer: 1 is there.

    `ends` are the lowest and highest value of each state, and may be infinite.
    """

    def __init__(self, ends: Array, home: Array, held: list[int], angles: tuple[int, ...]) -> None:
        self.ends, self._angles = ends, list(angles)
        self.halves = np.ptp(ends, axis=0) / 2
        self.start_from(home)
        self.noise = np.where(np.isfinite(self.halves), 0.004 * self.halves, 0.0)
        """The standard deviation of each sensor; a guess, until it has been measured."""
        self.steps = 2.0
        self._held, self._slow = np.isin(range(len(home)), held), home.copy()
        self.used: Array = np.zeros(len(home))
        self.heading = self.used
        """The share of the way that each state has come, and that it is heading for."""

    def start_from(self, home: Array) -> None:
        """Set `home`."""
        self.home = home
        self._ways = np.minimum(np.abs(self.ends - home), self.halves) + 1e-300

    def unwrapped(self, x: Array) -> Array:
        """Return a measurement with its angles on the turn that they were on."""
        x = x.copy()
        if angles := self._angles:
            x[angles] = self._slow[angles] + wrap((x - self._slow)[angles])
        return x

    def shares(self, x: Array, sigmas: float = 4.0) -> Array:
        """Return the share of the way that each state has come, clear of its noise."""
        left = np.abs(self.ends - clip(x, self.ends[0], self.ends[1])) + sigmas * self.noise
        nearness = np.fmax(1 - left / self._ways, 0)
        return np.maximum(nearness[0], nearness[1])

    def observe(self, x: Array) -> None:
        """Note an unwrapped measurement."""
        self._slow += (x - self._slow) / self.steps
        self.used = self.shares(x)
        coming = x + _AHEAD * (x - self._slow) * self._held
        self.heading = np.maximum(self.used, self.shares(coming, 4 * (1 + _AHEAD)))
