"""Warnings that the plant no longer looks like the data, or that the loop is not calm."""

import numpy as np

from ..law.law import Law
from ..law.limits import Limits
from ..numerics import Array, wrap
from .regulator import Regulator

MARGIN = 0.1
"""A state may exceed the data's range by this share of it."""
ERROR_RATIO = 3.0
"""The running one-step error may reach this multiple of the error in training."""
_MEMORY = 0.02
SWING = 0.06
"""The feedback's standard deviation may reach this share of an input's range."""


class _Calm:
    """Looks at the feedback in blocks of some response times. A transient does not fill two."""

    def __init__(self, law: Law, limits: Limits) -> None:
        self._steps = int(np.clip(3 * law.setup.periods, 50, 1000))
        ranges = np.ptp(limits.inputs, axis=0)
        self._ranges = np.where(
            np.isfinite(ranges), ranges, 2 * law.setup.spans[law.dictionary.n :]
        )
        self._rows: list[tuple[Array, ...]] = []
        self._swing: Array = np.zeros(len(ranges))
        self._pinned = self.oscillating = self.saturated = np.zeros(len(ranges), dtype=bool)

    def observe(self, wanted: Array, planned: Array, applied: Array, added: Array) -> None:
        self._rows.append((wanted, planned, applied, added))
        if len(self._rows) < self._steps:
            return
        (wanted, planned, applied, added), self._rows = np.swapaxes(self._rows, 0, 1), []
        feedback = (applied - planned) / self._ranges
        feedback -= feedback.mean(axis=0)
        turns = (np.diff(np.sign(feedback), axis=0) != 0).sum(axis=0)
        answer = 2 * (added / self._ranges).std(axis=0).max()  # to an excitation, at most
        lasting = np.min([part.std(axis=0) for part in np.array_split(feedback, 3)], axis=0)
        swing = (lasting - answer) * (turns > 1)
        pinned = (np.abs(wanted - applied) > 1e-9 * self._ranges).mean(axis=0) > 0.8
        self.oscillating = (np.minimum(swing, self._swing) > SWING) & (swing > 0.7 * self._swing)
        self.saturated = pinned & self._pinned & ~self.oscillating
        self._swing, self._pinned = swing, pinned


class Monitor:
    """Compares the running loop with the data that its law came from."""

    def __init__(self, law: Law, limits: Limits) -> None:
        self._law, self._calm = law, _Calm(law, limits)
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

    @property
    def oscillating(self) -> bool:
        """Whether the feedback keeps swinging."""
        return bool(self._calm.oscillating.any())

    def observe(self, x: Array, regulator: Regulator, u: Array, added: Array) -> None:
        """Note a measurement, and the input after it, of which `added` is an excitation."""
        d, angles, g = self._law.dictionary, self._angles, regulator.g
        self._calm.observe(*regulator.effort(), u - added, added)
        if self._expected is not None:
            error = x - self._expected
            if angles:
                error[angles] = wrap(error[angles])
            self._square += _MEMORY * (np.fmin((error / self._usual) ** 2, 1e12) - self._square)
        self._expected = self._law.predictor.dot(np.concatenate((g, u - d.u0))) + regulator.foreseen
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
        for flags, text in (
            (self._calm.oscillating, "the loop oscillates on {}; raise the margins, or tune again"),
            (self._calm.saturated, "{} stays saturated; the load or the set-point is too much"),
        ):
            if inputs := [self._law.dictionary.input_names[i] for i in np.flatnonzero(flags)]:
                found.append(text.format(", ".join(inputs)))
        return found
