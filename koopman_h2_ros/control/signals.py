"""What the controller knows of the plant's state: its size, names, limits and recent past."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from ..data.episodes import default_names
from ..law.law import Law
from ..law.limits import Limits
from ..numerics import TURN, wrap
from ..options import MAX_DELAYS, ControllerOptions, ranges

BRIDGE = 5
"""Up to this many missing samples are interpolated in the delay history; more clear it."""


class Signals:
    """Without `state`, the first measurement or gain tells how many states there are."""

    def __init__(self, options: ControllerOptions) -> None:
        self._options = options
        self.n = len(options.state) or None
        self.confirmed = bool(options.state)
        """Whether a measurement, or the options, have shown that `n` is the plant's."""
        self.heard: int | None = None
        self.names = options.state
        self.angles: tuple[int, ...] = ()
        self.past: deque[tuple[list[float], list[float]]] = deque(maxlen=MAX_DELAYS + 1)
        """The last measurements, evenly spaced, each with the command after it."""
        self._bounds: list[tuple[int, float, float]] = []
        if self.n:
            self.resize(self.n, None)

    def resize(self, n: int, law: Law | None) -> None:
        """Check the options that depend on the number of states, and adopt that number."""
        options, limits = self._options, ranges("state_limits", self._options.state_limits, n)
        if law:
            limits = Limits.of(options, n, law.dictionary.p).within(law.limits).states
        names = options.state or (law.dictionary.state_names if law else default_names("x", n))
        angles = options.angle_indices(names) + (law.dictionary.angles if law else ())
        if n != self.n:
            self.past.clear()
        self.n, self.names, self.angles = n, names, tuple(set(angles))
        self._bounds = [
            (i, low, high)
            for i, (low, high) in enumerate(limits.T.tolist())
            if (low, high) != (-math.inf, math.inf)
        ]

    def beyond(self, x: Sequence[float]) -> str | None:
        """Name the first state that is outside its limits."""
        for index, low, high in self._bounds:
            value = x[index]
            if index in self.angles and high - low < TURN:
                value = (low + high) / 2 + wrap(value - (low + high) / 2)
            if not low <= value <= high:
                name = self.names[index]
                return f"{name} = {value:.4g} is outside state_limits, {low:g} to {high:g}"
        return None

    def bridge(self, x: list[float], periods: float, applied: list[float] | None) -> None:
        """Keep the past evenly spaced over a gap of `periods` before `x`."""
        last, held = self.past[-1]
        change, count = np.subtract(x, last), round(periods)
        change[list(self.angles)] = wrap(change[list(self.angles)])
        for k in range(1, count):
            self.past.append(((last + change * k / count).tolist(), applied or held))
