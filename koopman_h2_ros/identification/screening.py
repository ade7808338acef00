"""Screening of delays and nonlinear terms by their one-step error on held-out data.

This only narrows the field. `design` then judges by closed-loop behaviour, and `identify`
by free-run prediction.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from ..data.episodes import Data, count_pairs
from ..errors import OptionError
from ..numerics import Array, nonzero
from ..options import MAX_DELAYS, ModelOptions
from . import checks
from .dead_time import hidden_lag
from .edmd import QR
from .observables import MAX_OBSERVABLES, Dictionary, UserFunction
from .terms import Term, monomial, monomials, parse_term, radial_basis, sinusoids
from .windows import batches, sample, thin

MAX_SIGNALS = 64
_RUNGS = (1, 2, 3, 4, 6, 8, 10, 14, 20)
_DEAD_TIME_SIZE = 150
_MAX_POOL = 240
_SAMPLES = 40_000
_WORTH = 0.02
"""A term must cut some state's held-out squared error by this share."""


def base_dictionary(data: Data, options: ModelOptions) -> Dictionary:
    """Return the dictionary of what the options fix, after refusing hopeless data."""
    first = data.episodes[0]
    n, p = first.x.shape[1], first.u.shape[1]
    if n + p > MAX_SIGNALS:
        raise OptionError(
            f"too large: {n} states and {p} inputs, and the limit is {MAX_SIGNALS} signals; "
            "check that each row is one sample"
        )
    point = []
    for name, count in (("operating_point", n), ("operating_input", p)):
        point.append(np.array(getattr(options, name) or [0.0] * count))
        if len(point[-1]) != count:
            raise OptionError(f"{name} has {len(point[-1])} entries, and the data needs {count}")
    angles = options.angle_indices(first.state_names)
    base = Dictionary(first.state_names, first.input_names, point[0], point[1], angles=angles)
    degree = options.degree or 1
    size = comb(n + degree, degree) - 1 + (options.delays or 0) * (n + p) + options.rbf
    _require_size(size)
    checks.require_enough(data, base)
    checks.require_variation(data, base)
    checks.require_excitation(data, base)
    terms = monomials(range(n), degree)
    terms += [parse_term(spelling, base.state_names, base.x0) for spelling in options.terms or ()]
    states = sample(data.spans, base, 4000).history
    if options.rbf:
        terms += radial_basis(states, options.rbf, options.seed)
    function = None
    if options.observables:
        probes = states[:, np.linspace(0, states.shape[1] - 1, 8).astype(int)]
        function = UserFunction(options.observables, probes + base.x0[:, None])
    base = replace(
        base, delays=options.delays or 0, terms=tuple(dict.fromkeys(terms)), function=function
    )
    _require_size(base.size)
    checks.require_enough(data, base)
    return base


def _require_size(size: int) -> None:
    if size > MAX_OBSERVABLES:
        raise OptionError(
            f"too large: the dictionary would have {size} observables, and the limit is "
            f"{MAX_OBSERVABLES}; lower degree, delays or rbf"
        )


def delay_ladder(
    data: Data, base: Dictionary, options: ModelOptions, most: int, *, pooled: bool = False
) -> list[int]:
    """Return the numbers of delays that the data supports within `most` observables.

    A dead time past them all replaces them, and may take more observables. Unless the models
    are `pooled`, each part of the data must support one.
    """
    if options.delays is not None:
        return [options.delays]
    ladder, spans = [0], data.spans
    for delays in _RUNGS:
        dictionary = replace(base, delays=delays)
        if (
            dictionary.size > most
            or count_pairs(spans, delays) < count_pairs(spans) / 2
            or (pooled and count_pairs(spans, delays) < 3 * dictionary.size)
            or (
                not pooled and min(count_pairs(p, delays) for p in data.parts) < 8 * dictionary.size
            )
            or checks.excitation(spans, dictionary).min() < checks.PREDICTABLE
        ):
            break
        ladder.append(delays)
    if lag := hidden_lag(data, base, ladder[-1]):
        rungs = [replace(base, delays=delays) for delays in (lag + 1, lag + 4)]
        fewest = min(count_pairs(part, lag + 4) for part in data.parts)
        room = min(_DEAD_TIME_SIZE, fewest // 3)
        return [d.delays for d in rungs if d.delays <= MAX_DELAYS and d.size <= room] or ladder
    return ladder


def term_pool(base: Dictionary, lags: int = 0) -> list[Term]:
    """Return the terms to choose from: as many kinds as fit, on the newest `lags` + 1 samples."""
    plain = [index for index in range(base.n) if index not in base.angles]
    pool = sinusoids(base.angles, base.x0) + [monomial(*[i] * k) for k in (2, 3) for i in plain]
    for lag, degree in [(0, 2), *((lag, 3) for lag in range(lags + 1))]:
        entries = [back * base.n + index for back in range(lag + 1) for index in plain]
        if comb(len(entries) + degree, degree) <= _MAX_POOL:
            pool += monomials(entries, degree)
    return [term for term in dict.fromkeys(pool) if term not in base.terms]


@dataclass(frozen=True)
class Path:
    """The terms that help at one number of delays, in the order found."""

    delays: int
    terms: tuple[Term, ...]
    constant: bool
    score: float
    """The mean, over the states, of the log of the held-out squared error."""


class Screen:
    """Fits any subset of a large dictionary to either half of the data, from one pass."""

    def __init__(self, data: Data, base: Dictionary, delays: int, pool: Sequence[Term]) -> None:
        self.base, self.pool = base, list(pool)
        self.widest = widest = replace(base, delays=delays, terms=(*pool, *base.terms))
        self.halves = [
            QR.of(
                (widest.lift(history), u, w, np.ones((1, u.shape[1])), x_next)
                for history, u, x_next, w in batches(thin(half, _SAMPLES), widest)
            )
            for half in data.halves
        ]
        self.whole = QR.pool(self.halves)
        width = len(self.whole.R)
        self.ones, self.wanted = width - base.n - 1, range(width - base.n, width)
        self.floor = (1e-9 * nonzero(self.whole.rms[self.wanted])) ** 2

    def _held_out(self, given: list[int]) -> Array:
        errors = [
            test.errors(train.solve(given, self.wanted), given, self.wanted)
            for train, test in (self.halves, self.halves[::-1])
        ]
        return np.log((np.hstack(errors) ** 2).sum(axis=1) / 2 + self.floor)

    def _most_promising(self, given: list[int], free: list[int]) -> int:
        """Return the free column that cuts the in-sample error most."""
        R, others = self.whole.R, [*free, *self.wanted]
        rest = self.whole.errors(self.whole.solve(given, others), given, others)
        columns, errors = rest[: len(free)], rest[len(free) :]
        sizes = (columns**2).sum(axis=1) + 1e-18 * (R[:, free] ** 2).sum(axis=0) / self.whole.count
        before = (errors**2).sum(axis=1) + self.floor
        shares = (columns @ errors.T) ** 2 / nonzero(sizes)[:, None] / before
        return free[int(np.log(np.maximum(1 - shares, 1e-12)).sum(axis=1).argmin())]

    def path(self, delays: int, most: int, *, constant: bool = False) -> Path:
        """Add terms one at a time while each helps on held-out data; a constant competes too."""
        first, n = self.widest.depth, self.base.n
        fixed = replace(self.base, delays=delays).rows_in(self.widest)
        fixed += range(first + len(self.pool), self.ones + constant)
        free = [] if constant else [self.ones]
        free += [first + i for i, term in enumerate(self.pool) if term[-1].entry < n * (delays + 1)]
        needed = _WORTH + 16 / self.whole.count
        most = min(most, self.whole.count // 32 - len(fixed), MAX_OBSERVABLES - len(fixed))
        chosen: list[int] = []
        score = self._held_out(fixed)
        while free and len(chosen) < most:
            column = self._most_promising(fixed + chosen, free)
            trial = self._held_out([*fixed, *chosen, column])
            if (score - trial).max() < needed or trial.mean() >= score.mean():
                break
            chosen.append(column)
            free.remove(column)
            score = trial
        for column in chosen[:-1]:  # a later term may have made an earlier one needless
            rest = [other for other in chosen if other != column]
            if ((trial := self._held_out(fixed + rest)) - score).max() < needed / 2:
                chosen, score = rest, trial
        terms = tuple(self.pool[column - first] for column in chosen if column != self.ones)
        return Path(delays, terms, constant or self.ones in chosen, float(score.mean()))


def terms_are_free(options: ModelOptions) -> bool:
    """Tell whether the options leave the nonlinear terms to be chosen."""
    return not (options.degree or options.terms or options.observables)
