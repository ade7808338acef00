"""Fitting a model to its error over many steps, by Gauss-Newton on free runs.

A one-step fit takes the noise in its regressors for dynamics, and cannot see a slow effect under
that noise. A free run has neither fault.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...data.episodes import Span
from ...numerics import Array, nonzero, wrap
from ..observables import Dictionary
from ..windows import sample
from .dynamics import Dynamics

_CHUNK = 4_000_000
"""The most derivatives that are held at once."""
_ITERATIONS = 12
_ROWS = 12
"""A free run's errors are smooth, so about this many of its steps stand for it."""


def stretches(
    spans: Sequence[Span],
    lead: int,
    horizon: int,
    most: int,
    *,
    overlap: bool = True,
    parts: int = 8,
) -> list[Span]:
    """Return equally long stretches with `lead` samples of history; about `most` steps.

    None is longer than one of so many `parts` of the data.
    """
    order = {id(span.episode): index for index, span in enumerate(spans)}
    joined: list[Span] = []
    for episode, start, stop in sorted(spans, key=lambda s: (order[id(s.episode)], s.start)):
        if joined and joined[-1].episode is episode and joined[-1].stop == start:
            start = joined.pop().start
        joined.append(Span(episode, start, stop))
    usable = [Span(e, max(start, lead), stop) for e, start, stop in joined if stop > lead]
    lengths = np.array([stop - start for _, start, stop in usable])
    length = max(1, min(horizon, int(np.sqrt((lengths**2).mean())), int(lengths.sum()) // parts))
    # Little data is gone over several times, from different starts.
    stride = int(np.clip(lengths.sum() * length // min(most, 40 * length), 1, length))
    stride = stride if overlap else length
    found = [
        Span(episode, first, first + length)
        for episode, start, stop in usable
        for first in range(start, stop - length + 1, stride)
    ]
    return found[:: len(found) * length // most + 1]


class Runs(NamedTuple):
    """Stretches of data, the last axis, from which to run free."""

    history: Array
    inputs: Array
    truth: Array
    sizes: Array
    """The typical size of each entry of ``[history, u]``."""

    @classmethod
    def of(cls, windows: Sequence[Span], d: Dictionary) -> "Runs":
        """Gather equally long stretches."""
        history = sample([Span(e, a, a + 1) for e, a, _ in windows], d, len(windows)).history
        inputs = np.stack([e.u[a:b] - d.u0 for e, a, b in windows], axis=-1)
        truth = np.stack([e.x[a + 1 : b + 1] - d.x0 for e, a, b in windows], axis=-1)
        x, u = (nonzero(np.abs(signal).max(axis=(0, 2))) for signal in (truth, inputs))
        return cls(history, inputs, truth, np.append(d.at_rest(x, u), u))

    def halves(self) -> Any:
        """Return 0 or 1 for each run. Runs may overlap, so the halves take turns in blocks."""
        count = self.history.shape[1]
        return np.arange(count) * int(np.clip(count // 12, min(8, count), 32)) // count % 2

    def errors(self, model: Dynamics) -> tuple[Array, Array]:
        """Run free. Return the errors, (steps, n, runs), and the v of each step."""
        d, history = model.signals, self.history
        vs, states = np.empty((len(self.inputs), model.width, history.shape[1])), []
        with np.errstate(all="ignore"):
            for v, u in zip(vs, self.inputs, strict=True):
                v[: d.depth], v[d.depth :] = history, u
                states.append(model.step(v))
                history = d.advance(history, u, states[-1])
            errors = np.array(states) - self.truth
            errors[:, d.angles] = wrap(errors[:, d.angles])
        return errors, vs

    def squares(self, model: Dynamics) -> Array:
        """Return each state's mean squared error; infinite where a run overflows."""
        with np.errstate(all="ignore"):
            found = (self.errors(model)[0] ** 2).mean(axis=(0, 2))
        return np.where(np.isfinite(found), found, np.inf) + self.floor

    @property
    def floor(self) -> Array:
        """Mean squared errors that are mere rounding."""
        return (1e-9 * self.sizes[: self.truth.shape[1]]) ** 2


@dataclass(frozen=True)
class Linearised:
    """The squared error of each half of the runs, to second order in the coefficients.

    At a change ``t`` it is ``value + 2 gradient t + t' hessian t``. Each state's error counts
    relative to what it is now, and t is in units of `scale`.
    """

    values: Array
    gradients: Array
    hessians: Array
    scale: Array

    def change(self, halves: tuple[int, ...] = (0, 1), damping: float = 1e-10) -> Array:
        """Return the best change of the coefficients, for some of the halves."""
        hessian, gradient = (a[list(halves)].sum(axis=0) for a in (self.hessians, self.gradients))
        return -np.linalg.solve(hessian + damping * np.eye(len(hessian)), gradient)

    def held_out(self) -> float:
        """Return the error of each half under the best change for the other, over that of now.

        The mean is geometric, since one half may hold the only visit to some place.
        """
        product = 1.0
        for half in (0, 1):
            t = self.change((1 - half,))
            added = 2 * self.gradients[half] @ t + t @ self.hessians[half] @ t
            product *= max(1 + added / (self.values[half] + 1e-300), 1e-12)
        return float(np.sqrt(product))


def linearise(model: Dynamics, runs: Runs) -> Linearised:
    """Differentiate the free runs by the model's coefficients, row after row."""
    d, (states, columns) = model.signals, np.indices(model.rows.shape).reshape(2, -1)
    errors, vs = runs.errors(model)
    (steps, n, _), size = errors.shape, len(states)
    places = np.arange(size)
    weights = 1 / np.sqrt((errors**2).mean(axis=(0, 2)) + runs.floor)
    stride = -(-steps // _ROWS)
    kept = slice((steps - 1) % stride, None, stride)
    values, gradients, hessians = np.zeros(2), np.zeros((2, size)), np.zeros((2, size, size))
    for half in (0, 1):
        members = np.flatnonzero(runs.halves() == half)
        for chunk in np.array_split(members, 1 + len(members) * steps * n * size // _CHUNK):
            v = vs[:, :, chunk].transpose(1, 0, 2).reshape(model.width, -1)
            slopes = model.slopes(v, 1e-6 * runs.sizes)[:, :, : d.past_inputs]
            slopes = slopes.reshape(steps, len(chunk), n, d.past_inputs)
            direct = model.features(v)[columns].T.reshape(steps, len(chunk), size)
            moved, J = np.zeros((len(chunk), d.past_inputs, size)), []
            for k in range(steps):
                now = slopes[k] @ moved
                now[:, states, places] += direct[k]
                moved = np.concatenate((now, moved[:, :-n]), axis=1) if d.delays else now
                if k % stride == kept.start:
                    J.append(now * weights[:, None])
            rows = np.reshape(J, (-1, size))
            e = (errors[kept][:, :, chunk].transpose(0, 2, 1) * weights).ravel()
            values[half] += e @ e
            gradients[half] += e @ rows
            hessians[half] += rows.T @ rows
    scale = 1 / nonzero(np.sqrt(hessians.sum(axis=0).diagonal()))
    return Linearised(values, gradients * scale, hessians * np.outer(scale, scale), scale)


def changed(model: Dynamics, change: Array) -> Dynamics:
    """Return the model with `change` added to its coefficients."""
    return replace(model, rows=model.rows + change.reshape(model.rows.shape))


def refined(model: Dynamics, runs: Runs) -> Dynamics:
    """Lower the mean logarithm of the states' free-run errors, by Levenberg and Marquardt."""
    best, damping = np.log(runs.squares(model)).mean(), 1e-8
    for _ in range(_ITERATIONS if best < np.inf else 0):
        with np.errstate(all="ignore"):
            local = linearise(model, runs)
        if not np.isfinite(local.hessians).all():
            break
        for _ in range(10):
            trial = changed(model, local.change(damping=damping) * local.scale)
            if (value := np.log(runs.squares(trial)).mean()) < best:
                break
            damping = max(10 * damping, 1e-5)
        else:
            break
        gain, model, best, damping = best - value, trial, value, max(damping / 30, 1e-12)
        if gain < 0.005:
            break
    return model
