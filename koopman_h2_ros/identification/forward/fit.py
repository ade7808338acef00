"""The fit of a forward model: whole families of terms, under a ridge.

All states share one regression. Both of its sides are low-passed, which leaves the equation true,
takes out the noise, and weighs the frequencies at which the plant is moved. Held-out data admits
each family.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ...data.episodes import Data
from ...numerics import Array, nonzero, wrap
from ..model import Model
from ..observables import Dictionary
from ..terms import Terms
from ..windows import sample, thin
from .dynamics import Dynamics
from .families import Family, Signals, families
from .free_runs import as_dynamics
from .models import ForwardModels
from .multistep import Runs, stretches

Ridges = dict[int, float]
"""The columns of a regression, each with its ridge."""

HORIZON = 50
"""The steps over which a forward model must predict."""
_SAMPLES, _STEPS, _FOLDS = 24_000, 4000, 4
_LARGEST = 300
"""The most terms in a family. One that is larger would need more data than anyone records."""
_RIDGES = (1e-5, 3e-4, 1e-2, 1e-1)
"""Over the mean square of a term. Each family gets the one that suits it."""
_DELAYS_WORTH, _LAGS_WORTH = 0.3, 0.7
"""The logarithms of the squared error that must be saved: of one step by more delays, and of a free
run by past states."""
_UNFILTERED = 0.003
"""The weight of the errors before the filter, which tell the latency."""
_WORTH, _DEAD_ZONE_WORTH = 0.03, 0.3
"""The share of the held-out squared error that a small family must save. Steps in the inputs must
save more, since they can stand in for much else, and then mislead the feedback."""


class _Regression:
    """The Gram matrices of ``[features, the state's change]``, in folds of the data."""

    def __init__(self, data: Data, model: Dynamics, width: int, lead: int) -> None:
        d, windows = model.signals, stretches(data.spans, lead, 6 * width, _SAMPLES, overlap=False)
        length = windows[0].stop - windows[0].start
        taps = np.hanning(min(width, length) + 2)[1:-1]
        starts = range(0, length - len(taps) + 1, max(1, len(taps) // 4))
        smooth = np.array([np.pad(taps, (k, length - len(taps) - k)) for k in starts]) / taps.sum()
        self.size, every = model.rows.shape[1], 1 + width // 16
        self.filtered = np.zeros((_FOLDS, self.size + d.n, self.size + d.n))
        self.grams = self.filtered.copy()
        for index, group in enumerate(np.array_split(np.arange(len(windows)), 4 * _FOLDS)):
            if len(group):
                history, u, x_next, _ = sample([windows[i] for i in group], d, 10 * _SAMPLES)
                change = x_next - history[: d.n]
                change[list(d.angles)] = wrap(change[list(d.angles)])
                rows = np.vstack([model.features(np.vstack([history, u])), change])
                slow = (rows.reshape(-1, length) @ smooth.T).reshape(len(rows), -1)
                self.filtered[index % _FOLDS] += slow @ slow.T / len(starts)
                raw = rows[:, ::every]
                self.grams[index % _FOLDS] += _UNFILTERED * raw @ raw.T * every / length
        self.grams += self.filtered
        self._squares = nonzero(self.grams.sum(axis=0).diagonal())

    def _solve(self, gram: Array, ridges: Ridges) -> Array:
        """Return the coefficients of the states' changes, a column each."""
        columns = list(ridges)
        sizes = np.sqrt(self._squares[columns])
        matrix = gram[np.ix_(columns, columns)] / np.outer(sizes, sizes)
        matrix += np.diag(list(ridges.values()))
        right = gram[columns, self.size :] / sizes[:, None]
        return np.asarray(cho_solve(cho_factor(matrix), right) / sizes[:, None])

    def held_out(self, ridges: Ridges) -> Array:
        """Return the logarithm of each state's filtered squared error, on data left out."""
        whole, wanted = self.grams.sum(axis=0), range(self.size, len(self._squares))
        errors, both = 1e-16 * self._squares[wanted], np.ix_(*[[*ridges, *wanted]] * 2)
        for own, test in zip(self.grams, self.filtered, strict=True):
            e = np.vstack([self._solve(whole - own, ridges), -np.eye(len(wanted))])
            errors = errors + np.abs((e * (test[both] @ e)).sum(axis=0))
        return np.log(errors)

    def rows(self, folds: slice, choices: list[Ridges]) -> Array:
        """Return the rows of a model, each state with its own choice of columns."""
        gram, rows = self.grams[folds].sum(axis=0), np.eye(len(choices), self.size)
        found = {id(ridges): self._solve(gram, ridges) for ridges in choices}
        for i, ridges in enumerate(choices):
            rows[i, list(ridges)] += found[id(ridges)][:, i]
        return rows


def _time_scale(data: Data, d: Dictionary) -> int:
    """Return a filter's width: half the steps in which the slower states move by their spread."""
    history, _, x_next, _ = sample(data.spans, d)
    steps = x_next.std(axis=1) / nonzero((x_next - history[: d.n]).std(axis=1))
    return int(np.clip(0.5 * np.percentile(steps, 75), 1, 200))


def _linear_columns(d: Dictionary, lags: int) -> list[int]:
    """Locate the states up to some steps back, all the inputs and the constant."""
    return [*range(d.n * (lags + 1)), *range(d.past_inputs, d.depth + d.p + 1)]


def _admitted(
    regression: _Regression, whole: Dynamics, offered: list[list[Family]], lags: int
) -> ForwardModels:
    """Admit each family that helps, given the states up to `lags` steps back."""
    d, first = whole.signals, whole.width + 1
    linear = ridges = dict.fromkeys(_linear_columns(d, lags), 1e-13)
    best, choices = regression.held_out(linear), [linear] * d.n
    place = {term: k for k, term in enumerate(whole.terms.products, first)}
    for rivals in offered:
        family = rivals[0]
        # Low-passed, a state's last change is its next one. Only beside itself can it be judged.
        if not lags and any(factor.minus for term in family for factor in term):
            continue
        columns = [[place[term] for term in each] for each in rivals]
        tried = [ridges | dict.fromkeys(each, ridge) for each in columns for ridge in _RIDGES]
        # A state that a family does not help goes without it.
        errors = np.minimum([regression.held_out(each) for each in tried], best)
        k, factor = int(errors.mean(axis=1).argmin()), family[0][0]
        dead_zone = factor.kind == "tanh" and factor.entry >= d.past_inputs
        worth = _DEAD_ZONE_WORTH if dead_zone else _WORTH * (1 + len(family) / 40)
        if (errors[k] - best).mean() < np.log(1 - worth):
            choices = [
                tried[k] if e < b else c for e, b, c in zip(errors[k], best, choices, strict=True)
            ]
            ridges, best = tried[k], errors[k]
    plainest = Dynamics(d, regression.rows(slice(None), [linear] * d.n)[:, :first])
    used = list(ridges)[len(linear) :]
    terms = Terms(tuple(whole.terms.products[k - first] for k in used))
    lifted, *halves = (
        Dynamics(d, regression.rows(folds, choices)[:, [*range(first), *used]], terms, whole.box)
        for folds in (slice(None), slice(0, None, 2), slice(1, None, 2))
    )
    return ForwardModels(plainest, lifted if used else None, tuple(halves))


def _linear_model(data: Data, rungs: list[Dictionary]) -> Dynamics:
    """Return the shallowest that covers the inputs' latency, and predicts about as well as any."""
    spans = thin(data.spans, _SAMPLES)
    fits = [as_dynamics(Model.fitted(spans, d, data.dt, constant=True)) for d in rungs]
    effects = Signals.of(data, fits[-1]).effects
    latency = (effects >= effects.max(axis=0) / 2).argmax(axis=0).max()
    steps = stretches(data.spans, rungs[-1].delays, 1, _STEPS)
    errors = [np.log(Runs.of(steps, fit.signals).squares(fit)).mean() for fit in fits]
    return next(
        fit
        for fit, error in zip(fits, errors, strict=True)
        if fit.signals.delays >= latency and error < errors[-1] + _DELAYS_WORTH
    )


def forward_models(data: Data, base: Dictionary, ladder: Sequence[int]) -> ForwardModels:
    """Fit the models, with one of the numbers of delays in `ladder`."""
    linear = _linear_model(data, [replace(base.linear(), delays=delays) for delays in ladder])
    d, signals, width = linear.signals, Signals.of(data, linear), _time_scale(data, linear.signals)
    offered = [rivals for rivals in families(signals) if 0 < len(rivals[0]) <= _LARGEST]
    terms = Terms(tuple(dict.fromkeys(term for each in offered for f in each for term in f)))
    whole = Dynamics(d, np.pad(linear.rows, ((0, 0), (0, len(terms.products)))), terms, signals.box)
    regression = _Regression(data, whole, width, d.delays)
    runs = Runs.of(stretches(data.spans, d.delays, max(HORIZON, 2 * width), 3 * _STEPS), d)
    # Past states that the plant does not need let a model take any slow force for a state of its
    # own. It then learns no terms, and runs free badly.
    best, least = None, np.inf
    for lags in sorted({0, 1, 2, d.delays} & set(range(d.delays + 1))):
        models = _admitted(regression, whole, offered, lags)
        error = np.log(runs.squares(models.best)).mean()
        if not best or error < least - _LAGS_WORTH:
            best, least = models, error
    assert best
    return best
