"""Parts of the data by where the plant was, since a nonlinear plant differs from place to place."""

from itertools import pairwise

import numpy as np

from ..data.episodes import Data, Span, count_pairs
from .model import Model
from .observables import Dictionary
from .windows import thin

_SAMPLES = 6000
_STATES, _BANDS = 3, 3


def regions(data: Data, d: Dictionary) -> list[list[Span]]:
    """Cut the data into bands of each of the few states that the inputs can hold anywhere."""
    d, spans = d.linear(), thin(data.spans, _SAMPLES)
    x = np.concatenate([e.x[a:b] for e, a, b in spans])
    sizes = np.append(np.ptp(data.extent("x"), axis=0), np.ptp(data.extent("u"), axis=0))
    rests = d.rests(Model.fitted(spans, d, data.dt, constant=True).rows, sizes)[: d.n]
    found = []
    for state in np.argsort(-np.linalg.norm(rests, axis=1))[: min(d.p, _STATES)]:
        edges = np.quantile(x[:, state], np.arange(1, _BANDS) / _BANDS)
        bands: list[list[Span]] = [[] for _ in range(_BANDS)]
        for episode, start, stop in spans:
            band = np.searchsorted(edges, episode.x[start:stop, state])
            cuts = [0, *(np.flatnonzero(np.diff(band)) + 1).tolist(), stop - start]
            for first, last in pairwise(cuts):
                if last > first:
                    bands[band[first]].append(Span(episode, start + first, start + last))
        found += [band for band in bands if count_pairs(band, d.delays) >= 8 * (d.size + d.p)]
    return found
