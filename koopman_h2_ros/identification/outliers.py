"""Removal of the few samples that no model explains: spikes, knocks, a hand on the plant."""

from dataclasses import replace

import numpy as np

from ..data.episodes import Data, Span, count_pairs
from ..numerics import Array
from .model import Model
from .observables import Dictionary
from .windows import Batch, batches, sample, thin

SIGMAS = 6.0
MOST = 0.02
"""If more than this share would go, the errors are the plant's own, and all samples stay."""


def _errors(model: Model, batch: Batch) -> Array:
    return np.abs(batch.x_next - model.predict(model.dictionary.lift(batch.history), batch.u))


def _without(part: list[Span], model: Model, limits: Array) -> list[Span]:
    """Cut out each wild step, with the steps that share samples with it."""
    delays = model.dictionary.delays
    flags = [
        (_errors(model, batch) > limits).any(axis=0) for batch in batches(part, model.dictionary)
    ]
    wild, position, kept = np.concatenate(flags), 0, []
    for episode, start, stop in part:
        first = min(max(start, delays), stop)
        for k in first + np.flatnonzero(wild[position : position + stop - first]):
            kept.append(Span(episode, start, int(k) - delays))
            start = int(k) + delays + 2
        kept.append(Span(episode, start, stop))
        position += stop - first
    return [span for span in kept if span.stop > span.start]


def without_outliers(data: Data, d: Dictionary) -> Data:
    """Return the data less its wild steps under models in `d`; `data` itself if there are none.

    A wild step bends a fit towards itself, so each half is tested on the other half's model.
    """
    if data.episodes[0].w is not None:
        return data
    floor = 1e-7 * np.ptp(data.extent("x"), axis=0)
    halves = [thin(half, 50_000) for half in data.halves]
    tests = []
    for train, test in (halves[::-1], halves):
        model = Model.fitted(train, d, data.dt, constant=True)
        # The 90th percentile, unlike the median, survives a plant that mostly rests.
        sigma = np.percentile(_errors(model, sample(test, d)), 90, axis=1) / 1.645
        tests.append((model, SIGMAS * np.maximum(sigma, floor)[:, None]))
    cleaned = replace(data, parts=[_without(p, *tests[i % 2]) for i, p in enumerate(data.parts)])
    enough = min(count_pairs(part, d.delays) for part in cleaned.parts) >= 4 * d.size
    share = count_pairs(cleaned.spans) / count_pairs(data.spans)
    return cleaned if enough and 1 - MOST <= share < 1 else data
