"""A cautious controller that is learnt inside the loop, and holds the plant during a tuning.

It is the LQR of a least-squares model, on means over blocks of steps. It acts in increments, so it
needs no operating point, does not wind up, and takes a new gain without a jump.
"""

from collections.abc import Generator

import numpy as np

from ..identification.observables import completed
from ..numerics import Array, nonzero, swings
from .signals import Response, Script

_BLOCKS = 30
"""So many blocks make a burst of the probe. Against its sizes, and in blocks, these are"""
_EFFORT, _DAMPING = 12.0, 3.0
"""the weights of a change of an input, and of a held state."""
_BOLDER = 2.0
"""A gain that is this much larger than the least so far is passed over. It comes from a model that
takes some force for an unstable mode, which the inputs hardly reach. But if the gain in use swings
on the new model, it is the one that was wrong."""
_REGRESSORS, _ROWS = 48, 250
"""About the most past values in the model, and the samples that it takes up in one step."""


class Holder:
    """Has no effect until it has learnt. `rows` is the growing record ``[x, input]``."""

    def __init__(self, rows: list[Array], response: Response, integral: list[int]) -> None:
        self._rows, self._integral = rows, integral
        n, p = self._n, self._p = len(response.sizes), len(response.amplitudes)
        usual = np.exp(np.log(response.lengths).mean())
        self.block = max(1, round(usual / _BLOCKS))
        self._effort = _EFFORT * response.lengths / self.block / _BLOCKS
        self._damping = _DAMPING * usual / self.block / _BLOCKS
        self._lags = lags = int(np.clip(_REGRESSORS // (n + p), 2, 6))
        self._zero, self._sizes = rows[-1], np.append(response.sizes, response.amplitudes)
        self._width = n * lags + p * (lags + 1) + 1
        self._gram, self._taken = np.zeros((self._width + n,) * 2), 0
        self._gain: Array | None = None
        self._boldness = np.inf
        self.level, self._slope = rows[-1][n:].copy(), np.zeros(p)
        self._changes, self._step = np.zeros((lags + 1, p)), 0
        self.held = integral
        self.moved: Array = np.zeros((n + p, len(integral)))
        """How the state and the input of a rest change with the held states."""
        self.missing: Array = np.zeros(p)
        """The input whose effect the last block lacked, by the model."""

    def _means(self, first: int, last: int) -> Array:
        """Return the mean state and the mean input before it, over a block up to each step."""
        rows = (np.array(self._rows[first:last]) - self._zero) / self._sizes
        sums = np.cumsum(np.hstack([rows[1:, : self._n], rows[:-1, self._n :]]), axis=0)
        return np.asarray(sums[self.block :] - sums[: -self.block]) / self.block

    @property
    def _reach(self) -> int:
        return self.block * (self._lags + 1) + 1

    def _samples(self, first: int, last: int) -> Array:
        """Return rows of past states, newest first; past inputs; one; and the next state."""
        means, n, step = self._means(first, last), self._n, self.block
        ages = [
            means[(self._lags - k) * step : len(means) - k * step] for k in range(self._lags + 1)
        ]
        columns = [a[:, :n] for a in ages[1:]] + [a[:, n:] for a in ages]
        return np.hstack([*columns, np.ones((len(ages[0]), 1)), ages[0][:, :n]])

    def learn(self) -> Script:
        """Fit the model to all the record, and take up its gain."""
        n, p, lags, width, end = self._n, self._p, self._lags, self._width, len(self._rows)
        while self._taken + self._reach < end:
            samples = self._samples(self._taken, min(end, self._taken + self._reach + _ROWS))
            self._gram += samples.T @ samples
            self._taken += len(samples)
            yield
        gram, cross = self._gram[:width, :width], self._gram[:width, width:]
        ridge = 1e-7 * gram[-1, -1] * np.eye(width)  # it draws the model to "nothing changes"
        model = np.linalg.solve(gram + ridge, cross + ridge[:, :n]).T
        errors = np.hstack([model, -np.eye(n)])
        noise = np.sqrt(np.abs(((errors @ self._gram) * errors).sum(axis=1)) / gram[-1, -1] + 1e-12)
        own, effect = (part.reshape(n, -1, k).sum(axis=1) for part, k in self._parts(model))
        rests = np.linalg.svd(np.hstack([own - np.eye(n), effect]))[2][n:].T
        if self._gain is None:
            self.held = completed(rests[:n], self._integral, np.ones(n))
        yield
        # The state: changes of the past states and inputs, the last decision, and the errors.
        z = np.eye(n * lags + p * (lags + 1) + len(self.held) + p)
        x, u, last, e, decision = np.split(z, np.cumsum([n * lags, p * lags, p, len(self.held)]))
        inputs = np.vstack([last + (decision - last) * (self.block + 1) / (2 * self.block), u])
        change = model[:, :-1] @ np.vstack([x, inputs])
        after = np.vstack([change, x[:-n], inputs[:-p], decision, e + change[self.held]])
        seen = np.vstack([e, self._damping * x[self.held]])[:, :-p]
        found = yield from _lqr(after[:, :-p], after[:, -p:] / self._effort, seen.T @ seen)
        boldness = float(np.linalg.norm(found, 2))
        if boldness > _BOLDER * self._boldness:
            yield
            if swings(np.linalg.eigvals(after[:, :-p] + after[:, -p:] @ self._gain)):
                self._boldness = boldness
        if boldness <= _BOLDER * self._boldness:
            self._boldness = min(self._boldness, boldness)
            self._gain, self._errors = found / self._effort[:, None], errors
            self._inverse = np.linalg.pinv(effect / nonzero(noise)[:, None]) / nonzero(noise)
            rests *= self._sizes[:, None]
            self.moved = rests @ np.linalg.pinv(rests[self.held] / self._sizes[self.held, None])
            self.moved /= self._sizes[self.held]

    def _parts(self, model: Array) -> tuple[tuple[Array, int], ...]:
        states, inputs = np.hsplit(model[:, :-1], [self._n * self._lags])
        return (states, self._n), (inputs, self._p)

    def command(self, x: Array, reference: Array) -> Array:
        """Return the input that takes the held states of `x` towards those of `reference`."""
        n, sizes, self._step = self._n, self._sizes, (self._step + 1) % self.block
        if self._gain is not None and not self._step:
            self._rows.append(np.append(x, self.level))
            (sample,) = self._samples(len(self._rows) - self._reach - 1, len(self._rows))
            self._rows.pop()
            self.missing = self._inverse @ (self._errors @ sample) * sizes[n:]
            states = np.append(sample[-n:], sample[: n * self._lags])
            error = (states[:n] - (reference - self._zero[:n]) / sizes[:n])[self.held]
            past, share = self._changes, (self.block + 1) / (2 * self.block)
            inputs = past[1:] + (past[:-1] - past[1:]) * share
            decision = self._gain @ np.concatenate(
                (states[:-n] - states[n:], inputs.ravel(), past[0], error)
            )
            self._changes = np.vstack([decision, past[:-1]])
            self._slope = decision * sizes[n:] / self.block
        self.level = self.level + self._slope
        return self.level

    def correct(self, change: Array) -> None:
        """Note that the command which was sent differs from the one that was asked for."""
        self.level = self.level + change
        self._changes[0] += change / self._sizes[self._n :]


def _lqr(A: Array, B: Array, Q: Array) -> Generator[None, None, Array]:
    """Return the optimal gain for unit weights on the inputs, by one doubling in each step."""
    F, G, P = 0.999 * A, B @ B.T, Q
    for _ in range(10):
        left, right = np.hsplit(np.linalg.solve(np.eye(len(A)) + G @ P, np.hstack([F, G])), 2)
        F, G, P = F @ left, G + F @ right @ F.T, P + F.T @ P @ left
        yield
    return -np.linalg.solve(np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A)
