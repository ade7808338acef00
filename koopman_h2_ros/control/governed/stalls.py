"""Notices a plant that no longer answers its commands, and tells that from a load."""

import numpy as np

from ...law.law import Law
from ...numerics import Array
from .observer import LoadObserver
from .steering import NEAR

_UNANSWERED, _ABSENT = 0.2, 0.75
"""Shares of an input's range whose effect is missing: while a state stands still; and in any case,
where it is more than a load that the input could carry."""
_PATIENCE = 2.0, 50
"""How long that must last: so many response times, and so many steps at least."""


class Stalls:
    """Judges by the model's one-step error, which is the effect of the input that is missing."""

    def __init__(self, law: Law, observer: LoadObserver) -> None:
        d, setup = law.dictionary, law.setup
        self._d, self._held, spans = d, np.array(setup.held, dtype=int), setup.spans[: d.n]
        self._observer, noise = observer, observer.noise
        self.unanswered = np.maximum(_UNANSWERED * np.abs(observer.effect).max(axis=1), noise)
        self.absent = _ABSENT * observer.ranges
        self.still = (5 * noise + NEAR / 10 * spans)[self._held]
        self.far = np.maximum(2 * self.still, NEAR / 2 * spans[self._held])
        self.patience = max(_PATIENCE[0] * setup.periods, _PATIENCE[1])
        self._places = np.full(len(self._held), np.inf)
        self._errors_then = np.zeros((len(self._held), d.n))
        self._steps = np.zeros(len(self._held) + d.p)

    def observe(self, x: Array, deviation: Array, pinned: Array) -> str:
        """Note a step; return any fault. `pinned` is 1 or -1 for an input at a limit."""
        d, held, error = self._d, self._held, self._observer.mean_error
        moved = np.abs(x[held] - self._places) > self.still
        if moved.any():
            self._places[moved], self._errors_then[moved] = x[held][moved], error
        # A load has moved the plant by the time that it shows in the error. A stall has not.
        shares = (error - self._errors_then) / self.unanswered
        unanswered = np.trunc(shares[range(len(held)), np.abs(shares).argmax(axis=1)])
        urged = (np.abs(deviation[held]) > self.far) | pinned.any()
        absent = self._observer.load * pinned > self.absent
        # The steps count with a sign, since a loop that swings to and fro is no stall.
        signs = np.sign(np.concatenate((unanswered * urged, absent * pinned)))
        self._steps = signs * (1 + np.maximum(signs * self._steps, 0))
        if np.abs(self._steps).max() <= self.patience:
            return ""
        if (worst := int(np.abs(self._steps).argmax())) < len(held):
            return (
                f"stall: {d.state_names[held[worst]]} stands still, though the command should move "
                "it. Its sensor may be frozen, the plant blocked, or the drive off"
            )
        return (
            f"stall: {d.input_names[worst - len(held)]} is at its limit, with hardly any effect. A "
            "sensor may have come loose, or the drive may be off"
        )
