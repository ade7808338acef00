"""A control law in motion: its delay history, set-point and integrators."""

import numpy as np

from ..errors import OptionError
from ..numerics import Array, wrap
from .law import Law


class Regulator:
    """Runs a law. Each `propose` is followed by a `commit` of the input really applied."""

    def __init__(self, law: Law) -> None:
        self.law = law
        d = self._dictionary = law.dictionary
        self._gain = np.ascontiguousarray(law.gain[:, : d.size])
        self._integral_gain = law.gain[:, d.size :]
        self._integrated = list(law.integral)
        self.integrals: Array = np.zeros(len(law.integral))
        self.follow(d.x0)
        self.reset()

    def reset(self) -> None:
        """Clear the history and the integrators."""
        self.forget()
        self.clear_integrals()

    def forget(self) -> None:
        """Clear the history: the plant is taken to have rested at the next measurement."""
        self._past: Array | None = None

    def clear_integrals(self) -> None:
        """Empty the integrators."""
        self.integrals = np.zeros(len(self._integrated))
        self._bias = self._feedforward

    def follow(self, reference: Array) -> None:
        """Regulate to `reference`: ``u = u_r + S (g - g_r)``, where r is the state at rest."""
        d = self._dictionary
        target = reference - d.x0
        target[list(d.angles)] = wrap(target[list(d.angles)])
        holding = self.law.steady_input(target)
        feedforward = d.u0 + holding - self._gain @ d.lift(d.at_rest(target, holding))
        if not np.isfinite(feedforward).all():
            raise OptionError(f"the model overflows at the reference {reference}")
        self._target, self._holding, self._feedforward = target, holding, feedforward
        self._bias = self._feedforward + self._integral_gain @ self.integrals

    def inherit(self, other: "Regulator") -> None:
        """Take over the input that another regulator's integrators supply."""
        if self._integrated and other._integrated:
            supplied = other._integral_gain @ other.integrals
            self.integrals = np.linalg.lstsq(self._integral_gain, supplied, None)[0]
            self._bias = self._feedforward + self._integral_gain @ self.integrals

    def propose(self, x: Array) -> Array:
        """Return the input for the measurement `x`, before any limit. Nothing is remembered."""
        d = self._dictionary
        history: Array = x - d.x0
        if d.delays:
            if self._past is None:
                history = d.at_rest(history, self._holding)
            else:
                history = np.concatenate((history, self._past))
        if d.angles:
            d.unwrap(history, self._target)
        self._history = history
        self.g = d.lift(history)
        self._proposed = self._gain.dot(self.g) + self._bias
        return self._proposed

    def commit(self, u: Array, *, integrate: bool = True) -> None:
        """Record that `u` was applied after the last proposal."""
        d, history = self._dictionary, self._history
        if d.delays:
            self._past = d.advance(history, u - d.u0, history[:0])
        if self._integrated and integrate:
            step = self.law.dt * (history[self._integrated] - self._target[self._integrated])
            # Anti-windup: an integrator rests while it would push further into a limit.
            winding = ((self._proposed - u) @ self._integral_gain) * step > 0
            self.integrals = self.integrals + np.where(winding, 0.0, step)
            self._bias = self._feedforward + self._integral_gain @ self.integrals
