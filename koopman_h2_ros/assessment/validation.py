"""A model on held-out data, beside a linear one and one that ignores the inputs."""

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from ..data.episodes import Data, Span, count_pairs
from ..identification.edmd import QR
from ..identification.model import Model
from ..identification.observables import Dictionary
from ..identification.outliers import without_outliers
from ..identification.windows import batches, thin
from ..numerics import Array, nonzero, wrap
from .activity import Activity

BLIND = "ignoring the input"
_LONGEST = 2000
_MOST = 20_000
_DIVERGED = 100.0
_MEMORY = 4
"""The least delays with which an input's effect is looked for."""


@dataclass(frozen=True)
class Validation:
    """Free runs of `horizon` steps, one after the other, where the inputs last acted."""

    horizon: int
    stable: bool
    held_out: bool
    """False where the inputs move too seldom to spare any data."""
    truth: Array
    runs: dict[str, Array]
    errors: dict[str, Array]
    """Each state's RMS error."""
    judged: str
    """The run that the verdict is about."""
    spread: Array
    """Each state's standard deviation."""
    train: list[Span]
    windows: list[Span]

    @property
    def share(self) -> Array:
        """The judged model's errors, over the spreads."""
        return self.errors[self.judged] / self.spread

    @property
    def usual_share(self) -> Array:
        """The same for Gaussian errors, but unmoved by a knock; NaN if a run overflowed."""
        errors = np.abs(self.runs[self.judged] - self.truth)
        return np.percentile(errors, 68, axis=0) / self.spread

    @property
    def usual_miss(self) -> Array:
        """The usual error over the signal's own usual swing, which is small if it mostly idles."""
        swings = np.percentile(np.abs(self.truth - np.median(self.truth, axis=0)), 68, axis=0)
        return self.usual_share * self.spread / (swings + 1e-300)

    def share_of(self, d: Dictionary, dt: float) -> float:
        """Return the worst state's `share` for another dictionary, of no more delays."""
        with np.errstate(all="ignore"):
            model = Model.fitted(thin(self.train, _MOST), d, dt, constant=True)
            errors = _errors(model, self.windows, self.truth)
            share = float((np.sqrt((errors**2).mean(axis=0)) / self.spread).max())
        return share if share < _DIVERGED else _DIVERGED


def _dealt(data: Data, spans: list[Span], most: int) -> Data:
    """Deal short blocks into four parts, in an order that no rhythm of the inputs shares."""
    size = min(13, max(1, count_pairs(spans) // 16))
    blocks = [
        Span(e, k, min(stop, k + size))
        for e, start, stop in thin(spans, most)
        for k in range(start, stop, size)
    ]
    order = np.random.default_rng(0).permutation(len(blocks))
    return replace(data, parts=[[blocks[k] for k in np.sort(order[i::4])] for i in range(4)])


def _factor(spans: list[Span], d: Dictionary) -> QR:
    """Factorise ``[g, u, 1, w, next state]``."""
    return QR.of(
        (d.lift(history), u, np.ones((1, u.shape[1])), w, x_next)
        for history, u, x_next, w in batches(spans, d)
    )


def _columns_of(index: int, d: Dictionary) -> list[int]:
    return [*range(d.past_inputs + index, d.depth, d.p), d.size + index]


def _blind(spans: list[Span], d: Dictionary, dt: float) -> Model:
    """Fit a model in which the inputs have no effect."""
    factor, rows = _factor(spans, d), np.zeros((len(d.fitted), d.size + d.p + 1))
    given = [*range(d.past_inputs), *range(d.depth, d.size), d.size + d.p]
    rows[: d.n, given] = factor.solve(given, range(len(factor.R) - d.n, len(factor.R)))
    return Model(d, rows[:, :-1], rows[:, -1], dt)


def input_evidence(data: Data, d: Dictionary, activity: Activity) -> Array:
    """Return, for each input, the log-likelihood that it adds to held-out one-step predictions."""
    found = np.full(d.p, np.inf)
    for index in range(d.p):
        spans, deep = activity.acting(index), replace(d, delays=max(d.delays, _MEMORY))
        deep = deep if count_pairs(spans, deep.delays) > 20 * deep.size else d
        parts = _dealt(data, spans, _MOST // 2).halves
        if min(count_pairs(part, deep.delays) for part in parts) <= deep.size + d.p + 1:
            continue
        halves = [_factor(part, deep) for part in parts]
        width, own = len(halves[0].R) - d.n, _columns_of(index, deep)
        wanted = range(width, width + d.n)
        using, without = (
            sum(
                (test.errors(train.solve(given, wanted), given, wanted) ** 2).sum(axis=1)
                for train, test in (halves, halves[::-1])
            )
            + (1e-9 * nonzero(halves[0].rms[wanted])) ** 2
            for given in (list(range(width)), [i for i in range(width) if i not in own])
        )
        found[index] = sum(half.count for half in halves) * np.log(without / using).max()
    return found


def _errors(model: Model, windows: list[Span], truth: Array) -> Array:
    d, parts = model.dictionary, []
    for _, group in groupby(windows, lambda window: window.stop - window.start):
        alike = list(group)
        history = np.stack([model.history_at(e, start) for e, start, _ in alike], axis=-1)
        inputs = np.stack([e.u[start:stop] - d.u0 for e, start, stop in alike], axis=-1)
        parts.append(np.moveaxis(model.free_run(history, inputs), 2, 0).reshape(-1, d.n))
    errors = np.concatenate(parts) + d.x0 - truth
    errors[:, d.angles] = wrap(errors[:, d.angles])
    return np.asarray(errors)


def validate(
    data: Data, d: Dictionary, activity: Activity, either: bool, longest: int | None = None
) -> tuple[Validation, Model]:
    """Fit the dictionary `d` and its rivals without the held-out stretches, and run them there.

    With `either`, the linear model is the one judged if it does better. That model is returned too.
    """
    train, held = activity.split()
    dealt = _dealt(data, train, 100_000)
    if min(count_pairs(part, d.delays) for part in dealt.parts) > 4 * d.size:
        dealt = without_outliers(dealt, d)
    spans = dealt.spans
    linear = replace(d, terms=(), function=None)
    models = {d.describe(): Model.fitted(spans, d, data.dt, constant=True)}
    if linear.size < d.size:
        models[linear.describe()] = Model.fitted(spans, linear, data.dt, constant=True)
    # No model follows an unstable plant for long, nor an integrator for ever.
    rate = float(models[d.describe()].poles.real.max(initial=-np.inf)) * data.dt
    horizon = _LONGEST if rate < -1e-3 else int(np.clip(1.5 / max(rate, 1e-9), 1, 200))
    horizon = min(horizon, longest or horizon)
    windows = [
        Span(e, k, min(stop, k + horizon))
        for e, start, stop in held
        for k in range(start, stop, horizon)
    ]
    windows = windows[: 1 + int(np.searchsorted(np.cumsum([b - a for _, a, b in windows]), _MOST))]
    truth = np.concatenate([e.x[start + 1 : stop + 1] for e, start, stop in windows])
    runs, errors = {}, {}
    for name, model in (models | {BLIND: _blind(thin(spans, _MOST), linear, data.dt)}).items():
        error = _errors(model, windows, truth)
        runs[name], errors[name] = truth + error, np.sqrt((error**2).mean(axis=0))
    spread = nonzero(
        np.max(
            [
                np.concatenate([e.x[a : b + 1] for e, a, b in thin(each, _MOST)]).std(axis=0)
                for each in (train + held, activity.acting())
            ],
            axis=0,
        )
    )
    judged = d.describe()
    if either:
        judged = min(models, key=lambda name: np.nan_to_num(errors[name] / spread, nan=1e9).max())
    steps, apart = max(b - a for _, a, b in windows), count_pairs(train + held)
    held_out = apart == count_pairs((Span(e, 0, e.pairs) for e in data.episodes), d.delays)
    found = Validation(
        steps, horizon == _LONGEST, held_out, truth, runs, errors, judged, spread, spans, windows
    )
    return found, models[judged]
