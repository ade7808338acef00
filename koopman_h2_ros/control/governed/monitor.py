"""Warnings that the plant no longer looks like the data, or that the loop is not calm."""

import numpy as np

from ...law.law import Law
from ...numerics import Array, wrap
from .regulator import Regulator
from .stalls import Stalls

MARGIN = 0.1
"""A state may exceed the data's range by this share of it."""
ERROR_RATIO = 3.0
"""The running one-step error may reach this multiple of the error in training."""
_MEMORY = 0.02
SWING = 0.06
"""The feedback's standard deviation may reach this share of an input's range."""


class _Swings:
    """Looks at the feedback in blocks of some response times. A transient does not fill two."""

    def __init__(self, law: Law, ranges: Array) -> None:
        self._steps, self._ranges = int(np.clip(3 * law.setup.periods, 50, 1000)), ranges
        self._rows: list[tuple[Array, ...]] = []
        self._swing: Array = np.zeros(len(ranges))
        self._pinned = self.oscillating = self.saturated = np.zeros(len(ranges), dtype=bool)

    def observe(self, feedback: Array, added: Array, limited: Array) -> None:
        self._rows.append((feedback, added, limited))
        if len(self._rows) < self._steps:
            return
        (feedback, added, limited), self._rows = np.swapaxes(self._rows, 0, 1), []
        feedback = feedback / self._ranges
        feedback -= feedback.mean(axis=0)
        turns = (np.diff(np.sign(feedback), axis=0) != 0).sum(axis=0)
        answer = 2 * (added / self._ranges).std(axis=0).max()  # to an excitation, at most
        lasting = np.min([part.std(axis=0) for part in np.array_split(feedback, 3)], axis=0)
        swing = (lasting - answer) * (turns > 1)
        pinned = np.abs(limited).mean(axis=0) > 0.8
        self.oscillating = (np.minimum(swing, self._swing) > SWING) & (swing > 0.7 * self._swing)
        self.saturated = pinned & self._pinned & ~self.oscillating
        self._swing, self._pinned = swing, pinned


class Monitor:
    """Compares the running loop with the data that its law came from."""

    def __init__(self, regulator: Regulator) -> None:
        law, ranges = regulator.law, regulator.observer.ranges
        self._law, self._regulator, self._swings = law, regulator, _Swings(law, ranges)
        self._stalls = Stalls(law, regulator.observer) if law.planning else None
        width = law.region[1] - law.region[0]
        self._low, self._high = law.region[0] - MARGIN * width, law.region[1] + MARGIN * width
        self._usual = np.maximum(law.error, 1e-4 * width) + 1e-300
        self._angles = list(law.dictionary.angles)
        self._centre = law.region.mean(axis=0)[self._angles]
        self._square = np.zeros(len(width))
        self._outside: Array = np.zeros(len(width))
        """The steps for which each state still counts as outside the data: a second's worth."""

    @property
    def oscillating(self) -> bool:
        """Whether the feedback keeps swinging."""
        return bool(self._swings.oscillating.any())

    def observe(self, x: Array, u: Array, added: Array) -> str:
        """Note a step, with `added` as the excitation in its command. Return a stall's fault."""
        regulator, angles = self._regulator, self._angles
        low, high = regulator.observer.pinned_at
        pinned = 1.0 * (u > high) - (u < low)
        self._swings.observe(u - regulator.planned[len(x) :] - added, added, pinned)
        if (error := regulator.observer.error) is not None:
            self._square += _MEMORY * (np.fmin((error / self._usual) ** 2, 1e12) - self._square)
        stall = self._stalls.observe(x, regulator.deviation, pinned) if self._stalls else ""
        if angles:
            x = x.copy()
            x[angles] = self._centre + wrap(x[angles] - self._centre)
        self._outside -= 1
        self._outside[(x < self._low) | (x > self._high)] = max(1 / self._law.dt, 1)
        return stall

    @property
    def error_ratio(self) -> float:
        """The worst state's running one-step error, over its error in training."""
        return float(np.sqrt(self._square.max()))

    def oscillation(self) -> str:
        """Return the fault of an oscillation, if there is one."""
        names = [
            self._law.dictionary.input_names[i] for i in np.flatnonzero(self._swings.oscillating)
        ]
        return f"oscillation: {', '.join(names)} keeps swinging; tune again" * bool(names)

    def warnings(self) -> list[str]:
        """Return what is amiss."""
        names = [self._law.dictionary.state_names[i] for i in np.flatnonzero(self._outside > 0)]
        found = [f"outside the region that the data covered: {', '.join(names)}"] if names else []
        if self.error_ratio > ERROR_RATIO:
            found.append(
                f"the one-step prediction error is over {ERROR_RATIO:g} times what it was in the "
                "data, so the plant may have changed"
            )
        for flags, text in (
            (
                self._swings.oscillating,
                "the loop oscillates on {}; raise the margins, or tune again",
            ),
            (self._swings.saturated, "{} stays saturated; the load or the set-point is too much"),
        ):
            if inputs := [self._law.dictionary.input_names[i] for i in np.flatnonzero(flags)]:
                found.append(text.format(", ".join(inputs)))
        return found
