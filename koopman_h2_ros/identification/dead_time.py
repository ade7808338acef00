"""Detection of an input that acts later than the delays reach.

Under slow excitation such a plant predicts well without the right delay, and its loop is unstable.
"""

from dataclasses import replace

import numpy as np

from ..data.episodes import Data, Span, count_pairs
from ..numerics import Array, nonzero
from .observables import Dictionary
from .windows import sample, thin

_LAGS, _MEMORY = 200, 6
_SAMPLES = 10_000


def _rest(given: Array, others: Array) -> Array:
    """Return what the rows `given` leave of the rows `others`."""
    given = given / nonzero(np.linalg.norm(given, axis=1))[:, None]
    _, sizes, basis = np.linalg.svd(given, full_matrices=False)
    basis = basis[sizes > 1e-10 * sizes[0]]
    return np.asarray(others - others @ basis.T @ basis)


def hidden_lag(data: Data, base: Dictionary, delays: int) -> int | None:
    """Return an input's dead time, if that is beyond the delays.

    In a smooth motion, such as an arm's, any old sample helps a model that has few delays. So a
    lag counts only if it also helps one that remembers enough to tell where the motion goes.
    """
    lag = _telling_lag(data, base, delays)
    if lag and delays < _MEMORY < lag:
        return _telling_lag(data, base, _MEMORY) and lag
    return lag


def _telling_lag(data: Data, base: Dictionary, delays: int) -> int | None:
    """Return an older lag at which an input tells more than it does at all the newer ones."""
    lengths = np.array([episode.pairs for episode in data.episodes])
    deepest = min(_LAGS, int((lengths**2).sum() / lengths.sum()) // 3)
    spans = thin([Span(e, max(a, deepest), b) for e, a, b in data.spans if b > deepest], _SAMPLES)
    d = replace(base, delays=delays, terms=(), function=None)
    if deepest <= delays or (count := count_pairs(spans)) < 3 * d.size + 50:
        return None
    history, u, x_next, w = sample(spans, d, count)
    given = np.vstack([history, u, w, np.ones(count)])
    floor = 1e-12 * (x_next**2).sum(axis=1) + 1e-300
    lags, found = np.arange(delays + 1, deepest + 1), []
    for index in range(d.p):
        older = np.hstack([e.u[np.arange(a, b) - lags[:, None], index] for e, a, b in spans])
        errors, news = np.split(_rest(given, np.vstack([x_next, older])), [d.n])
        sizes = (news**2).sum(axis=1) + 1e-12 * (older**2).sum(axis=1) + 1e-300
        before = (errors**2).sum(axis=1) + floor
        shares = (news @ errors.T) ** 2 / sizes[:, None] / before
        best = int(shares.max(axis=1).argmax())
        after = np.maximum(before * (1 - shares[best]), floor)
        own = range(d.past_inputs + index, d.depth + d.p, d.p)
        without = _rest(np.vstack([np.delete(given, own, axis=0), older[best]]), x_next)
        old, new = (np.log(e / after).max() for e in (before, (without**2).sum(axis=1) + floor))
        if old > max(new, 0.01, 50 / count):
            found.append(int(lags[best]))
    return max(found, default=None)
