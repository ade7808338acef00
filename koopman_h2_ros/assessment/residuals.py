"""What the errors of a one-step prediction have to do with past and future inputs.

Past inputs show dynamics that the model lacks. Future ones show feedback, which answers an error,
or an input that was logged after it had acted. Feedback works against the plant's response, and a
late input with it, so the sign tells them apart.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..data.episodes import Data, Span, count_pairs
from ..identification.model import Model
from ..identification.windows import sample, thin
from ..numerics import Array, nonzero, wrap

_LAGS, _ORDER, _SAMPLES = 30, 4, 8000
_MATERIAL = 0.1
"""The share of a future input's novelty that the error must explain; far less, where the input
shows no sign of feedback."""


@dataclass(frozen=True)
class Correlations:
    """The correlation of each state's error at a step with what is new in each input."""

    lags: Any
    """Steps from the error's own; 0 is the input that should cause it, and more is the future."""
    values: Array
    """(lags, states, inputs)"""
    band: float
    """Chance stays within this, at 99 lags in 100."""


class Lateness(NamedTuple):
    """An input that changes after the state has answered it."""

    input: int
    rows: int
    sure: bool
    """False where feedback with next to no excitation, or a nonlinearity, could look the same."""


def _inner(data: Data, spans: list[Span], before: int) -> tuple[list[Span], int]:
    """Return steps that have room for some lags on both sides, and the number of lags."""
    lengths = np.array([episode.pairs for episode in data.episodes])
    lags = min(_LAGS, int((lengths**2).sum() / lengths.sum()) // 5)
    lags = min(lags, count_pairs(spans) // (12 * data.episodes[0].u.shape[1]))
    first = max(before, lags + _ORDER)
    inner = [Span(e, max(a, first), min(b, e.pairs - lags - 1)) for e, a, b in spans]
    return thin([span for span in inner if span.stop > span.start], _SAMPLES), lags


def _at(spans: list[Span], signal: str, offsets: Any) -> Array:
    """Return (steps, offsets, signals): the values at each offset from each step."""
    offsets = np.asarray(offsets)
    return np.concatenate(
        [getattr(e, signal)[np.arange(a, b)[:, None] + offsets] for e, a, b in spans]
    )


def _rest(known: Array, others: Array) -> Array:
    return np.asarray(others - known @ np.linalg.lstsq(known, others, 1e-9)[0])


def _standard(values: Array) -> Array:
    values = values - values.mean(axis=0)
    return np.asarray(values / nonzero(values.std(axis=0)))


def correlations(data: Data, spans: list[Span], model: Model) -> Correlations | None:
    """Correlate a model's errors with the inputs; None if the episodes are too short."""
    d = model.dictionary
    inner, count = _inner(data, spans, d.delays)
    if count < 1 or (samples := count_pairs(inner)) < 50:
        return None
    history, u, x_next, _ = sample(inner, d, samples)
    errors: Array = (x_next - model.predict(d.lift(history), u)).T
    limit = 6 * np.percentile(abs(errors), 99, axis=0)  # a knock must not drown the rest
    errors = _standard(np.clip(errors, -limit, limit))
    window = _at(inner, "u", range(-count - _ORDER, count + 1))
    values = np.empty((2 * count + 1, d.n, d.p))
    for index, own in enumerate(np.moveaxis(window, 2, 0)):
        own = own - own.mean()
        past = np.lib.stride_tricks.sliding_window_view(own[:, :-1], _ORDER, axis=1)
        fit = np.linalg.lstsq(past[:, count], own[:, count + _ORDER], 1e-9)[0]
        values[:, :, index] = _standard(own[:, _ORDER:] - past @ fit).T @ errors / samples
    return Correlations(np.arange(-count, count + 1), values, 2.6 / samples**0.5)


def _opposes(known: Array, answer: Array, columns: Any) -> bool:
    """Tell whether an input, first or in sum, clearly moves `answer` down."""
    inverse = np.linalg.pinv(known.T @ known, 1e-12, hermitian=True)
    coefficients = inverse @ (known.T @ answer)
    noise = np.std(answer - known @ coefficients)
    for own in (columns[:1], columns):
        if coefficients[own].sum() < -3 * noise * np.sqrt(abs(inverse[np.ix_(own, own)].sum())):
            return True
    return False


def is_held(spans: list[Span], index: int) -> bool:
    """Tell whether an input mostly stands still while the states move, as no feedback does."""
    still = moving = 0
    for e, start, stop in thin(spans, _SAMPLES):
        moves = np.diff(e.x[start:stop], axis=0).any(axis=1)
        still += (moves & (np.diff(e.u[start:stop, index]) == 0)).sum()
        moving += moves.sum()
    return bool(still > moving / 3)


def lateness(data: Data, spans: list[Span], angles: tuple[int, ...]) -> Lateness | None:
    """Find an input whose later rows explain a step that has already been taken."""
    inner, lags = _inner(data, spans, 0)
    n, p = data.episodes[0].x.shape[1], data.episodes[0].u.shape[1]
    if lags < 1 or (count := count_pairs(inner)) < 4 * (_ORDER * n + lags * p) + 20:
        return None
    x = _at(inner, "x", range(2, -_ORDER, -1))
    x[:, :, angles] = x[:, 2:3, angles] + wrap(x[:, :, angles] - x[:, 2:3, angles])
    past = _at(inner, "u", range(0, -lags, -1))
    known = _standard(np.hstack([x[:, 2:].reshape(count, -1), past.reshape(count, -1)]))
    after, later = (
        _standard(x[:, 1]),
        (x[:, 0] - x[:, 0].mean(axis=0)) / nonzero(x[:, 1].std(axis=0)),
    )
    future = _standard(_at(inner, "u", range(1, lags + 2)).reshape(count, -1))
    errors, seconds, news = np.hsplit(_rest(known, np.hstack([after, later, future])), [n, 2 * n])
    sizes = errors.std(axis=0)
    if not (live := sizes > 1e-6).any():
        return None
    errors, seconds = errors[:, live] / sizes[live], seconds[:, live] / sizes[live]
    stepwise = all(episode.origin.stepwise for episode in data.episodes)
    for index in range(p):
        # What is new in each later row, given all the rows before it.
        Q, R = np.linalg.qr(news[:, index::p])
        novel = np.abs(np.diag(R)) > 1e-5 * count**0.5
        Q = Q * np.sign(np.diag(R)) * novel * count**0.5
        answers = np.linalg.lstsq(errors, Q[:, :-1], 1e-6)[0]
        shares = ((errors @ answers) ** 2).mean(axis=0)
        clear = shares > (30 + 3 * n) / count
        held, white = is_held(spans, index), abs(R[0, 0]) > 0.9 * count**0.5
        least = _MATERIAL / 5 if stepwise and (held or white) else _MATERIAL
        if not clear[peak := int(shares.argmax())] or shares[peak] < least:
            continue
        first = int((clear & (shares > 0.1 * shares[peak])).argmax())
        columns = _ORDER * n + np.arange(index, lags * p, p)
        answer = after[:, live] / sizes[live] @ answers[:, first]
        if _opposes(known, answer, columns) and not (held and shares[peak] > 0.5):
            continue
        # The step before the input's row, over the one after it. Half a row is only timing.
        early, due = errors.T @ Q[:, peak], seconds.T @ Q[:, peak]
        lasts = early @ due / (early @ early)
        if -0.3 < lasts < (5 if stepwise or peak else 1.3) and (
            held or lasts > 0.3 or shares[peak] > 0.8
        ):
            # A plant whose effect builds up answers less to the furthest of the rows.
            rows = peak + int(np.cumprod(clear[peak:] & (shares[peak:] > shares[peak] / 30)).sum())
            return Lateness(index, rows, bool(held or white))
    return None
