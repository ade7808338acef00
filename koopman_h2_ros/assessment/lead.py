"""Whether a smooth input, such as a chirp or a multisine, is logged late.

Its next rows follow from its past, so a model with enough delays leaves no trace of that in its
residuals. But it needs those delays only to make up a phase lead. So small transfer functions are
fitted to the spectra, each with several leads, and the one that explains most with least decides.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..data.episodes import Span
from ..identification.observables import Dictionary
from ..numerics import TURN, Array, power_spectrum
from .residuals import Lateness, is_held

_LEADS = (-4, -2, -1, 0, 0.5, 1, 2, 3, 4, 5, 6)
"""In rows. Half a row is only timing, as of an input that is not held between its rows."""
_ORDERS = ((1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (3, 2))
"""The numbers of poles and of zeros."""
_SHORTEST, _LONGEST, _BINS, _STATES, _INPUTS = 200, 8192, 250, 4, 4
_SMOOTH = 1.6
"""A smooth input has next to no power above this many radians a row."""
_EVIDENCE, _CLOSER, _EXPLAINED = 40.0, 0.3, 0.01
"""A lead must gain this likelihood, and this logarithm of the misfit, and leave this share at most.
A nonlinear plant's distortion gains some too."""


class _Spectra(NamedTuple):
    """The bins in which one input is strongest."""

    turns: Array
    x: Any
    own: Any
    others: Any


def _spectra(x: Array, u: Array, index: int) -> _Spectra | None:
    power = power_spectrum(u[:, index])
    top = int(np.searchsorted(np.cumsum(power), 0.998 * power.sum()))
    if not 20 < top < _SMOOTH * len(u) / TURN:
        return None
    X, U = (np.fft.rfft(signal, axis=0)[1 : top + 1] for signal in (x, u))
    kept = np.sort(np.argsort(-abs(U[:, index]))[:_BINS])
    turns = TURN * (kept + 1) / len(u)
    # With this factor, a held input's effect is rational in tan(w / 2).
    U = U[kept] * (np.exp(-0.5j * turns) / np.cos(turns / 2))[:, None]
    return _Spectra(turns, X[kept], U[:, index], np.delete(U, index, axis=1))


def _misfit(spectra: _Spectra, state: int, poles: int, zeros: int, lead: float) -> float:
    """Return the share of a state's power that is left, by Sanathanan and Koerner's iteration."""
    s = 1j * np.tan(spectra.turns / 2) / np.tan(spectra.turns[-1] / 2)
    powers, X = np.vander(s, poles + 2, increasing=True), spectra.x[:, [state]]
    driven = [(spectra.own * np.exp(1j * lead * spectra.turns))[:, None] * powers[:, : zeros + 1]]
    driven += [other[:, None] * powers[:, : poles + 1] for other in spectra.others.T]
    # The plain powers stand for the state at the two ends of the record.
    table = np.hstack([-X * powers[:, :poles], *driven, powers, X * powers[:, [poles]]])
    denominator, best = np.ones(len(s)), np.inf
    for _ in range(6):
        rows = table / abs(denominator)[:, None]
        rows = np.vstack([rows.real, rows.imag])
        sizes = np.linalg.norm(rows[:, :-1], axis=0) + 1e-300
        fit = np.linalg.lstsq(rows[:, :-1] / sizes, rows[:, -1], 1e-10)[0] / sizes
        denominator = powers[:, : poles + 1] @ np.append(fit[:poles], 1) + 1e-12
        left = (abs((table[:, -1] - table[:, :-1] @ fit) / denominator) ** 2).sum()
        # A pole beyond the data is a mere lag, which would cancel the lead.
        if lead < 1 or abs(np.roots([1, *fit[poles - 1 :: -1]])).max() < 1.5:
            best = min(best, left)
    return float(best / (abs(X) ** 2).sum())


def _rows_ahead(spectra: _Spectra, state: int) -> int:
    """Return the rows by which a state clearly leads the input; 0 if it does not."""
    count, costs = 2 * len(spectra.turns), {}
    for (poles, zeros), lead in product(_ORDERS, _LEADS):
        misfit = _misfit(spectra, state, poles, zeros, lead)
        cost = count * np.log(misfit + 1e-6) + (2 * poles + zeros) * np.log(count)
        costs[poles, zeros, lead] = cost if misfit < _EXPLAINED else np.inf
    poles, zeros, lead = best = min(costs, key=costs.__getitem__)
    on_time = min(costs[poles, zeros, each] for each in _LEADS if each < 1)
    return int(lead) if lead >= 1 and on_time > costs[best] + max(_EVIDENCE, count * _CLOSER) else 0


def smooth_lateness(spans: list[Span], d: Dictionary) -> Lateness | None:
    """Find a smooth input that is late, in the longest of the stretches."""
    episode, start, stop = max(spans, key=lambda span: span.stop - span.start)
    rows = slice(start, min(stop, start + _LONGEST))
    x, u = episode.x[rows].copy(), episode.u[rows]
    x[:, d.angles] = np.unwrap(x[:, d.angles], axis=0)
    x = x[:, np.ptp(x, axis=0) > 0][:, :_STATES]
    for index in range(d.p if len(u) >= _SHORTEST and d.p <= _INPUTS else 0):
        if not is_held(spans, index) and (spectra := _spectra(x, u, index)):
            leads = [_rows_ahead(spectra, state) for state in range(x.shape[1])]
            if any(leads):
                return Lateness(index, max(leads), sure=not d.terms)
    return None
