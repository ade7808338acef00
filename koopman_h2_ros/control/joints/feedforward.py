"""The inverse model from step to step, with the part of it that fades."""

import math

import numpy as np

from ...identification.inverse.model import FADING, FEATURES, InverseModel
from ...numerics import Array


class Feedforward:
    """Call it every `dt` seconds. `features` are those of the last call."""

    def __init__(self, model: InverseModel, dt: float) -> None:
        self._model = model
        self.features: Array = np.zeros((FEATURES, model.count))
        self._kept = math.exp(-dt / model.recovery) if model.fading.any() else 0.0
        self.forget()

    def forget(self) -> None:
        """Take the next motion for one that has lasted."""
        self._faded: Array | None = None

    def __call__(self, q: Array, v: Array, a: Array) -> Array:
        """Return the command that a motion needs."""
        self.features = self._model.features(q, v, a)
        u = self._model.steady(q, self.features)
        if self._kept:
            fading = (self._model.fading * self.features[:FADING]).sum(axis=0)
            faded = fading if self._faded is None else self._faded
            self._faded = fading + self._kept * (faded - fading)
            u += fading - self._faded
        return u
