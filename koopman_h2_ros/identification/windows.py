"""Batches of training samples, cut from episodes in bounded memory."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..data.episodes import Span, count_pairs
from ..numerics import Array, wrap
from .observables import Dictionary

BATCH = 2100


class Batch(NamedTuple):
    """Samples as columns, measured from the operating point."""

    history: Array
    u: Array
    x_next: Array
    w: Array


def _cut(spans: Sequence[Span], dictionary: Dictionary) -> Batch:
    d = dictionary.delays
    x = np.concatenate([e.x[start - d : stop + 1] for e, start, stop in spans]).T.copy()
    u = np.concatenate([e.u[start - d : stop] for e, start, stop in spans]).T.copy()
    x -= dictionary.x0[:, None]
    u -= dictionary.u0[:, None]
    lengths = [stop - start for _, start, stop in spans]
    piece = np.repeat(np.arange(len(spans)), lengths)
    at_u = np.arange(len(piece)) + d * (piece + 1)
    at_x = at_u + piece
    history = np.concatenate(
        [x.take(at_x - lag, axis=1) for lag in range(d + 1)]
        + [u.take(at_u - lag, axis=1) for lag in range(1, d + 1)]
    )
    dictionary.unwrap(history)
    x_next = x.take(at_x + 1, axis=1)
    for index in dictionary.angles:
        x_next[index] = history[index] + wrap(x_next[index] - history[index])
    recorded = [e.w[start:stop] for e, start, stop in spans if e.w is not None]
    w = np.concatenate(recorded).T if recorded else np.empty((0, len(piece)))
    return Batch(history, u.take(at_u, axis=1), x_next, w)


def batches(spans: Iterable[Span], dictionary: Dictionary) -> Iterator[Batch]:
    """Yield every step that has a full history, `BATCH` at a time."""
    held: list[Span] = []
    room = BATCH
    for episode, start, stop in spans:
        start = max(start, dictionary.delays)
        while start < stop:
            end = min(stop, start + room)
            held.append(Span(episode, start, end))
            room -= end - start
            start = end
            if not room:
                yield _cut(held, dictionary)
                held, room = [], BATCH
    if held:
        yield _cut(held, dictionary)


def thin(spans: Sequence[Span], most: int) -> list[Span]:
    """Return about `most` steps, in blocks spread evenly over `spans`."""
    total = count_pairs(spans)
    if total <= most:
        return list(spans)
    blocks = [
        Span(episode, first, min(stop, first + 500))
        for episode, start, stop in spans
        for first in range(start, stop, 500)
    ]
    kept = np.linspace(0, len(blocks) - 1, max(1, len(blocks) * most // total))
    return [blocks[int(index)] for index in kept]


def sample(spans: Sequence[Span], dictionary: Dictionary, most: int = 20_000) -> Batch:
    """Return about `most` samples as one batch."""
    parts = batches(thin(spans, most), dictionary)
    return Batch(*(np.hstack(arrays) for arrays in zip(*parts, strict=True)))
