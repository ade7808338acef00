"""Warnings that the plant no longer looks like the data."""

import numpy as np

from ..numerics import Array, wrap
from .law import Law

MARGIN = 0.1
"""A state may exceed the data's range by this share of it."""
ERROR_RATIO = 3.0
"""The running one-step error may reach this multiple of the error in training."""
_MEMORY = 0.02


class Monitor:
    """Compares the running loop with the data that its law came from."""

    def __init__(self, law: Law) -> None:
        self._law = law
        width = law.region[1] - law.region[0]
        self._low, self._high = law.region[0] - MARGIN * width, law.region[1] + MARGIN * width
        self._usual = np.maximum(law.error, 1e-4 * width) + 1e-300
        self._angles = list(law.dictionary.angles)
        self._centre = law.region.mean(axis=0)[self._angles]
        self._square = np.zeros(len(width))
        self._outside = np.zeros(len(width), dtype=bool)
        self._expected: Array | None = None

    def interrupt(self) -> None:
        """Do not compare the next measurement with a prediction."""
        self._expected = None

    def observe(self, x: Array, g: Array, u: Array) -> None:
        """Note a measurement, its observables and the input applied after it."""
        d, angles = self._law.dictionary, self._angles
        if self._expected is not None:
            error = x - self._expected
            if angles:
                error[angles] = wrap(error[angles])
            self._square += _MEMORY * (np.fmin((error / self._usual) ** 2, 1e12) - self._square)
        self._expected = self._law.predictor.dot(np.concatenate((g, u - d.u0))) + d.x0
        if angles:
            x = x.copy()
            x[angles] = self._centre + wrap(x[angles] - self._centre)
        self._outside |= (x < self._low) | (x > self._high)

    @property
    def error_ratio(self) -> float:
        """The worst state's running one-step error, over its error in training."""
        return float(np.sqrt(self._square.max()))

    def take_warnings(self) -> list[str]:
        """Return the warnings since the last call."""
        names = [self._law.dictionary.state_names[i] for i in np.flatnonzero(self._outside)]
        self._outside[:] = False
        found = [f"outside the region that the data covered: {', '.join(names)}"] if names else []
        if self.error_ratio > ERROR_RATIO:
            found.append(f"the one-step prediction error is over {ERROR_RATIO:g} times training's")
        return found
