"""``safe_command: hold``: the position command under which a plant stays where it is."""

import numpy as np

from ..errors import OptionError
from ..numerics import TURN, Array, clip
from ..options import ControllerOptions, locate

SMOOTHING = 0.1
DROOP = 0.02
"""A servo at rest may stand this share of its range from where its model has it. Further off, it is
blocked."""


class Hold:
    """Each input commands one state: those in `integral` in order, or else the first ones."""

    def __init__(
        self,
        options: ControllerOptions,
        names: tuple[str, ...],
        angles: tuple[int, ...],
        limits: Array,
    ) -> None:
        self._limits, count = limits, limits.shape[1]
        integral = locate("integral", options.integral, names) if names else ()
        self.states = list(integral or range(count))
        if len(self.states) != count or 0 < len(names) < count:
            raise OptionError("safe_command hold needs a state in `integral` for each input")
        self._wraps = np.isin(self.states, angles) & np.isfinite(limits).all(axis=0)
        self._most = DROOP * np.nan_to_num(np.ptp(limits, axis=0), posinf=0)
        self._middle = np.where(self._wraps, limits, 0).mean(axis=0)
        self.droop: Array | None = None
        """The command less the position, at rest; None until the plant has been measured."""

    def _place(self, x: Array) -> Array:
        place = x[self.states]
        return np.asarray(place - self._wraps * TURN * np.round((place - self._middle) / TURN))

    def rest_under(self, command: Array, x: Array) -> Array:
        """Note that the plant rests under a command, and return that."""
        self.droop = command - self._place(x)
        self.droop -= self._wraps * TURN * np.round(self.droop / TURN)
        return command

    def command(self, x: Array, applied: Array | None, rest: Array | None) -> Array:
        """Return it for a good measurement. `applied` is the last command, while there are any.

        `rest` is the state and the command of a controller's model, unless that is moving.
        """
        place = self._place(x)
        self.droop = 0 * place if self.droop is None else self.droop
        if applied is not None and rest is not None:
            expected = rest[len(x) :] - rest[self.states]
            expected -= self._wraps * TURN * np.round(expected / TURN)
            droop = self.droop + SMOOTHING * (applied - place - self.droop)
            self.droop = np.where(np.abs(applied - place - expected) < self._most, droop, expected)
        return clip(place + self.droop, *self._limits)
