"""What acts on the plant beyond its model, seen in the error of a one-step prediction."""

import numpy as np

from ...law.law import Law
from ...law.limits import Limits
from ...numerics import Array, clip, nonzero, wrap

_SPARE = 0.03
"""The share of an input's range by which the integral term may exceed what the load needs."""


def _settled_integrals(law: Law) -> Array:
    """Return the matrix from a constant error to the integrals at which the loop settles."""
    d, count, spans = law.dictionary, len(law.integral), law.setup.spans
    A, B = d.linearise(law.predictor)
    sizes = d.at_rest(spans[: d.n], spans[d.n :])
    drift = (np.eye(d.depth) - A - B @ law.setup.feedback) * sizes / sizes[:, None]
    pushes = B @ law.gain[:, d.size :] / sizes[:, None]
    units = nonzero(np.linalg.norm(pushes, axis=0))
    system = np.block(
        [[drift, -pushes / units], [np.eye(d.depth)[list(law.integral)], np.zeros((count, count))]]
    )
    return np.asarray(np.linalg.pinv(system)[d.depth :, : d.n] / spans[: d.n] / units[:, None])


class LoadObserver:
    """Compares each measurement with what the last deviation from the model should have become."""

    def __init__(self, law: Law, limits: Limits) -> None:
        d, setup = law.dictionary, law.setup
        self._predictor, self._angles = law.predictor, list(d.angles)
        ranges = np.ptp(limits.inputs, axis=0)
        self.ranges = np.where(np.isfinite(ranges), ranges, 2 * setup.spans[d.n :])
        """Of each input: between its limits, or else in the data."""
        self.noise = law.error + 1e-4 * setup.spans[: d.n]
        self.effect = d.held_input_effect(law.predictor) * self.ranges
        """How far each input's whole range moves each state in a step."""
        inverse = np.linalg.pinv(self.effect / self.noise[:, None]) / self.noise
        self.inverse, self.share = self.ranges[:, None] * inverse, min(1.0, 6 / setup.periods)
        """From an error to the input that would cause it; and the weight of one in their mean."""
        # No load is worth more than a few whole ranges, but one wild measurement may be.
        self.wild = 3 * (np.abs(self.effect).sum(axis=1) + self.noise)
        self.settled = _settled_integrals(law)
        worth = np.abs(law.gain[:, d.size :] / self.ranges[:, None]).max(axis=0)
        scatter = np.linalg.norm(self.settled * self.noise, axis=1) * np.sqrt(self.share / 2)
        self.spare = _SPARE / (worth + 1e-300) + 2 * scatter
        """How far each integral may exceed what the load needs."""
        self.pinned_at = limits.inputs + np.outer([1, -1], 0.02 * self.ranges)
        """Beyond these, an input counts as at its limit."""
        self.reset()

    def reset(self) -> None:
        """Forget what has been seen."""
        self.expected: Array | None = None
        """The next measurement; None where it does not follow from the last."""
        self.error: Array | None = None
        self.mean_error: Array = np.zeros(len(self.noise))

    @property
    def load(self) -> Array:
        """The input that would make up for the mean error."""
        return -self.inverse.dot(self.mean_error)

    def expect(self, integrals: Array) -> None:
        """Start from the load that some integrals make up for."""
        self.mean_error = self.noise * (np.linalg.pinv(self.settled * self.noise) @ integrals)

    def unwound(self, integrals: Array) -> Array:
        """Return integrals that are no more than the load needs, so that they go when it does."""
        needed = self.settled.dot(self.mean_error)
        return clip(
            integrals, np.minimum(needed, 0) - self.spare, np.maximum(needed, 0) + self.spare
        )

    def observe(self, x: Array, deviation: Array, feedback: Array, next_state: Array) -> None:
        """Note a step: the deviations of g and of the input, and the model's next state."""
        error = self.error = None if self.expected is None else x - self.expected
        if error is not None:
            if self._angles:
                error[self._angles] = wrap(error[self._angles])
            bounded = np.fmin(np.fmax(error, -self.wild), self.wild)
            self.mean_error += self.share * (bounded - self.mean_error)
        self.expected = next_state + self._predictor.dot(np.concatenate((deviation, feedback)))
