"""The choice of the model that predicts best."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.episodes import Data, Span, count_pairs
from ..numerics import Array, nonzero, wrap
from ..options import ModelOptions
from .edmd import factorise, fit
from .forward.free_runs import growth, refitted, with_state_rows
from .forward.multistep import Runs, refined, stretches
from .model import Model
from .observables import Dictionary
from .outliers import without_outliers
from .screening import Screen, base_dictionary, delay_ladder, term_pool, terms_are_free
from .windows import sample, thin

HORIZON = 200
_MOST_TERMS, _MOST_OBSERVABLES = 30, 120
_UNSTABLE, _LONGEST = 2.0, 2000
"""A model whose fastest mode grows by less than e to this power over the horizon may be that of an
integrator, bent by friction or noise. Runs of up to this many steps tell."""
_WORK = 2_000_000_000
"""Bounds a fit over many steps: its samples, times the square of its coefficients."""
_BETTER = 0.97
"""A larger dictionary must bring the error below this share of a smaller one's."""
_UNSEEN = 1e-3
"""A pattern with less than this share of an input's variance was not excited."""


def _windows(spans: Sequence[Span], lead: int) -> list[Span]:
    """Return up to 200 equally long stretches, each with `lead` samples of history."""
    usable = [Span(e, max(start, lead), stop) for e, start, stop in spans if stop > lead]
    lengths = np.array([stop - start for _, start, stop in usable])
    length = min(HORIZON, int(np.sqrt((lengths**2).mean())))
    windows = [
        Span(episode, first, first + length)
        for episode, start, stop in usable
        for first in range(start, stop - length + 1, length)
    ]
    return windows[:: len(windows) // 200 + 1]


def _free_run_error(model: Model, windows: Sequence[Span]) -> Array:
    """Return the mean squared error, (steps, n); infinite if the prediction overflows.

    The worst tenth of the windows is left out, so that a start-up or a knock does not decide.
    """
    d = model.dictionary
    history = np.stack([model.history_at(e, start) for e, start, _ in windows], axis=-1)
    inputs = np.stack([e.u[start:stop] - d.u0 for e, start, stop in windows], axis=-1)
    truth = np.stack([e.x[start + 1 : stop + 1] - d.x0 for e, start, stop in windows], axis=-1)
    errors = model.free_run(history, inputs) - truth
    errors[:, d.angles] = wrap(errors[:, d.angles])
    if not np.isfinite(errors).all():
        return np.full(errors.shape[:2], np.inf)
    kept = len(windows) - len(windows) // 10
    return np.sort(errors**2, axis=2)[:, :, :kept].mean(axis=2)


def _candidates(data: Data, base: Dictionary, options: ModelOptions) -> list[Dictionary]:
    ladder = delay_ladder(data, base, options, _MOST_OBSERVABLES)
    candidates = [replace(base, delays=delays) for delays in ladder]
    if terms_are_free(options):
        screen = Screen(data, base, ladder[-1], term_pool(base, min(2, ladder[-1])))
        for delays in ladder:
            terms = screen.path(delays, _MOST_TERMS, constant=True).terms
            counts = {count for count in (1, 2, 4, 8, 16, len(terms)) if 0 < count <= len(terms)}
            candidates += [
                replace(base, delays=delays, terms=base.terms + terms[:c]) for c in counts
            ]
    return sorted(candidates, key=lambda dictionary: dictionary.size)


def _cross_validate(data: Data, candidates: Sequence[Dictionary]) -> Array:
    """Return each candidate's held-out free-run error, as a share of the states' ranges."""
    halves = [thin(half, 40_000) for half in data.halves]
    windows = [_windows(half, max(d.delays for d in candidates)) for half in halves[::-1]]
    steps = min(held[0].stop - held[0].start for held in windows)
    ranges = nonzero(np.ptp(data.extent("x"), axis=0))
    errors = np.array(
        [
            sum(
                _free_run_error(Model.fitted(half, dictionary, data.dt, constant=True), held)[
                    :steps
                ]
                for half, held in zip(halves, windows, strict=True)
            )
            / (2 * ranges**2)
            for dictionary in candidates
        ]
    )
    # An unstable plant leaves every model behind: compare them for as long as the best keeps up.
    horizon = max(1, int(np.cumprod(errors.max(axis=2).min(axis=0) < 0.1**2).sum()))
    scores = np.exp(np.log(errors[:, :horizon] + 1e-18).mean(axis=(1, 2)) / 2)
    overflows = ~np.isfinite(errors).all(axis=(1, 2))
    return scores if overflows.all() else np.where(overflows, np.inf, scores)


def _choose(data: Data, candidates: Sequence[Dictionary]) -> tuple[Dictionary, str]:
    """Return the smallest of the dictionaries that predict best, and why."""
    if len(candidates) == 1:
        return candidates[
            0
        ], f"The options and the data allow only one kind of model: {candidates[0].describe()}."
    scores, best = _cross_validate(data, candidates), 0
    for index, score in enumerate(scores):
        if score < _BETTER * scores[best]:
            best = index
    return candidates[best], (
        f"Of {len(candidates)} kinds of model, this one predicts best for its size: "
        f"{candidates[best].describe()}. Its error on held-out data is "
        f"{scores[best]:.3%} of the states' range, against {scores[0]:.3%} for the smallest "
        f"({candidates[0].describe()})."
    )


def _deepened(data: Data, d: Dictionary, options: ModelOptions, tried: int) -> Dictionary:
    """Where little data cut the search for delays short, go on by the final prediction error."""
    ladder = delay_ladder(data, d.linear(), options, _MOST_OBSERVABLES, pooled=True)
    rivals = [d, *(replace(d, delays=delays) for delays in ladder if delays > tried == d.delays)]
    spans = [Span(e, max(a, rivals[-1].delays), b) for e, a, b in data.spans]
    count = count_pairs(spans)

    def expected(rival: Dictionary) -> float:
        noise = fit(factorise(spans, rival), rival, constant=True).noise[: d.n]
        squares = (noise**2).sum(axis=1) + (1e-9 * np.ptp(data.extent("x"), axis=0)) ** 2
        size = rival.size + d.p + 1
        return float(np.log(squares).mean() + np.log((count + size) / max(1, count - size)))

    return min(rivals, key=expected) if len(rivals) > 1 else d


def _over_many_steps(data: Data, model: Model) -> Model:
    """Fit the state's rows to the free-run error, where that is sound and affordable."""
    d = model.dictionary
    steps = min(60_000, _WORK // (d.n * (d.size + d.p)) ** 2)
    # An unstable plant was recorded under feedback, which would bias such a fit.
    if growth(model) * HORIZON > _UNSTABLE or data.episodes[0].w is not None or steps < 20 * d.size:
        return model
    with np.errstate(all="ignore"):
        dynamics = refitted(data, model, HORIZON, steps)
        for horizon in (_LONGEST // 3, _LONGEST):
            if growth(with_state_rows(model, dynamics)) * _LONGEST < 0.1:
                break
            runs = Runs.of(stretches(data.spans, d.delays, horizon, steps, parts=2), d.linear())
            longer = refined(dynamics, runs)
            # No fit follows a plant that is truly unstable for so long.
            if (runs.squares(longer) < runs.truth.var(axis=(0, 2))).all():
                dynamics = longer
        return with_state_rows(model, dynamics)


def _without_wild_inputs(data: Data, model: Model) -> Model:
    """Shrink the patterns of past inputs that a smooth excitation never had, and noise has fitted.

    A coefficient is expected to be about as large as a step of the state over one of the input.
    """
    d = model.dictionary
    history, u, x_next, _ = sample(data.spans, d, 20_000)
    noise = (x_next - model.predict(d.lift(history), u)).var(axis=1)
    ratios = noise / nonzero((x_next - history[: d.n]).var(axis=1))
    rows, offset = model.rows.copy(), model.offset.copy()
    for index in range(d.p if d.delays else 0):
        own = list(range(d.past_inputs + index, d.depth, d.p))
        taps, columns = np.vstack([u[index], history[own]]), [d.size + index, *own]
        sizes, patterns = np.linalg.eigh(np.cov(taps) / nonzero(taps.var(axis=1)).mean())
        evidence = taps.shape[1] * np.maximum(sizes, 1e-15)
        dropped = ratios[:, None] / (ratios[:, None] + evidence) * (sizes < _UNSEEN)
        change = (rows[: d.n, columns] @ patterns * dropped) @ patterns.T
        rows[: d.n, columns] -= change
        offset[: d.n] += change @ taps.mean(axis=1)
    return replace(model, rows=rows, offset=offset)


def best_predictor(data: Data, options: ModelOptions) -> Model:
    """Choose a dictionary by free-run error on held-out data, and fit it to all the data."""
    base = base_dictionary(data, options)
    if options.operating_point is None and terms_are_free(options) and not options.rbf:
        low, high = data.extent("x")
        base = replace(base, x0=np.where((low > 0) | (high < 0), (low + high) / 2, 0.0))
    candidates, recorded = _candidates(data, base, options), count_pairs(data.spans)
    if (cleaned := without_outliers(data, candidates[-1])) is not data:
        data, candidates = cleaned, _candidates(cleaned, base, options)
    chosen, note = _choose(data, candidates)
    if outliers := recorded - count_pairs(data.spans):
        note += f" {outliers} samples around wild steps, such as spikes, were left out."
    if (
        deeper := _deepened(data, chosen, options, max(d.delays for d in candidates))
    ) is not chosen:
        note += f" With all the data, more past samples proved worthwhile: {deeper.describe()}."
    model = _over_many_steps(data, Model.fitted(data.spans, deeper, data.dt, constant=True))
    return replace(_without_wild_inputs(data, model), notes=(note,))
