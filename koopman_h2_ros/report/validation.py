"""A model's free run on data that it was not fitted to, beside a linear model's."""

from dataclasses import dataclass, replace

import numpy as np

from ..data.episodes import Data, Span, count_pairs
from ..identification.model import Model
from ..identification.observables import Dictionary
from ..identification.outliers import without_outliers
from ..identification.windows import thin
from ..numerics import Array, nonzero, wrap

_LONGEST = 2000
_MOST = 20_000


@dataclass(frozen=True)
class Validation:
    """Free runs of `horizon` steps, one after the other, on the last quarter of the data."""

    horizon: int
    truth: Array
    runs: dict[str, Array]
    errors: dict[str, Array]
    """Each state's RMS error."""
    spread: Array
    """Each state's standard deviation, in all the data."""

    @property
    def share(self) -> Array:
        """The chosen model's errors, over the spreads."""
        return next(iter(self.errors.values())) / self.spread

    @property
    def usual_share(self) -> Array:
        """The same for Gaussian errors, but unmoved by a knock; NaN if a run overflowed."""
        errors = np.abs(next(iter(self.runs.values())) - self.truth)
        return np.percentile(errors, 68, axis=0) / self.spread


def _split(data: Data, delays: int) -> tuple[list[Span], list[Span]]:
    """Return the first three quarters of the usable steps, and the rest."""
    whole = [Span(e, delays, e.pairs) for e in data.episodes if e.pairs > delays]
    left, train, held = 3 * count_pairs(whole) // 4, [], []
    for episode, start, stop in whole:
        cut = min(stop, start + max(0, left))
        train.append(Span(episode, start, cut))
        held.append(Span(episode, cut, stop))
        left -= stop - start
    return [s for s in train if s.stop > s.start], [s for s in held if s.stop > s.start]


def _fitted(data: Data, train: list[Span], d: Dictionary) -> Model:
    blocks = [
        Span(e, k, min(stop, k + 50))
        for e, a, stop in thin(train, 200_000)
        for k in range(a, stop, 50)
    ]
    part = replace(data, parts=[blocks[i::4] for i in range(4)])
    if min(map(count_pairs, part.parts)) > 4 * d.size:
        part = without_outliers(part, d)
    return Model.fitted(part.spans, d, data.dt, constant=True)


def validate(data: Data, d: Dictionary) -> Validation:
    """Fit the dictionary `d`, and a linear one, without the last quarter; then run both on it."""
    train, held = _split(data, d.delays)
    linear = replace(d, terms=(), function=None, delays=d.delays * (d.size > d.depth))
    chosen = _fitted(data, train, d)
    models = {f"chosen: {d.describe()}": chosen}
    if linear.size < d.size:
        models[f"linear baseline: {linear.describe()}"] = _fitted(data, train, linear)
    # No model follows an unstable plant for long, nor an integrator for ever.
    rate = float(chosen.poles.real.max(initial=-np.inf)) * data.dt
    horizon = _LONGEST if rate < -1e-3 else int(np.clip(1.5 / max(rate, 1e-9), 1, 200))
    windows = [
        Span(e, k, min(stop, k + horizon))
        for e, start, stop in held
        for k in range(start, stop, horizon)
    ]
    windows = windows[: 1 + int(np.searchsorted(np.cumsum([b - a for _, a, b in windows]), _MOST))]
    truth = np.concatenate([e.x[start + 1 : stop + 1] for e, start, stop in windows])
    runs, errors = {}, {}
    for name, model in models.items():
        parts = [model.free_run(model.history_at(e, a), e.u[a:b] - d.u0) for e, a, b in windows]
        error = np.concatenate(parts) + d.x0 - truth
        error[:, d.angles] = wrap(error[:, d.angles])
        runs[name], errors[name] = truth + error, np.sqrt((error**2).mean(axis=0))
    spread = nonzero(
        np.concatenate([e.x[a:b] for e, a, b in thin(train, _MOST)] + [truth]).std(axis=0)
    )
    return Validation(max(b - a for _, a, b in windows), truth, runs, errors, spread)
