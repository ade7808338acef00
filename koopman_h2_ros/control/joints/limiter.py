"""Keeps a command of `joints` within its range, its rate and its acceleration."""

import numpy as np

from ...law.limits import Limits
from ...numerics import Array, clip
from .reference import BRAKING


class Limiter:
    """A position command that may not accelerate as it is asked to catches up without ringing."""

    def __init__(self, limits: Limits, interface: str, dt: float) -> None:
        self._limits, self._dt = limits, dt
        self._is_smooth = interface == "position" and np.isfinite(limits.accelerations).any()
        self._has_rates, (self._lowest, self._highest) = (
            np.isfinite(limits.rates).any(),
            limits.inputs,
        )
        self._most = np.minimum(limits.accelerations * dt**2, 1e9)
        self.step: Array = np.zeros(len(limits.rates))
        """The command's last change."""
        self._wanted: Array | None = None

    def __call__(
        self, wanted: Array, previous: Array | None, seconds: float | None = None
    ) -> Array:
        """Return the command after `previous`. The first of all is limited only by its range."""
        limits, before, self._wanted = self._limits, self._wanted, wanted
        if previous is None:
            self.step = 0 * wanted
            return clip(wanted, *limits.inputs)
        if not (self._is_smooth or self._has_rates):
            return clip(wanted, self._lowest, self._highest)
        if not self._is_smooth:
            return limits.clip(wanted, previous, seconds or self._dt)
        gap = (previous if before is None else before) - previous
        step: Array = (
            wanted - previous - gap + clip(gap, *self._stoppable(np.abs(gap), np.abs(gap)))
        )
        step = clip(
            step, *self._stoppable(previous - limits.inputs[0], limits.inputs[1] - previous)
        )
        step = clip(step, self.step - self._most, self.step + self._most)
        u = limits.clip(previous + step, previous, self._dt)
        self.step = u - previous
        return u

    def _stoppable(self, below: Array, above: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest step from which the command stops within some room."""
        most = BRAKING * self._most
        rooms = np.maximum([below, above], 0)
        down, up = np.minimum(np.sqrt(most**2 / 4 + 2 * most * rooms) - most / 2, rooms)
        return -down, up
