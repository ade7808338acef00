"""Refusals of data that cannot support a model."""

from dataclasses import replace

import numpy as np

from ..data.episodes import Data, Span, count_pairs
from ..errors import DataError
from ..numerics import Array, nonzero
from .edmd import Factor
from .observables import Dictionary
from .terms import monomials
from .windows import sample

PREDICTABLE = 1e-3
"""An input with a smaller `excitation` than this tells nothing about B."""
_EXCITE = "add an independent signal, such as random steps, to each input and record again"


def require_enough(data: Data, dictionary: Dictionary) -> None:
    """Refuse data in which a part has too few samples to fit the dictionary."""
    recorded = data.episodes[0].w
    needed = dictionary.size + dictionary.p + 2 + (0 if recorded is None else recorded.shape[1])
    counts = [count_pairs(part, dictionary.delays) for part in data.parts]
    if min(counts) < needed:
        raise DataError(
            f"too little data: the {len(counts)} data sets (a single one is split) hold {counts} "
            f"usable samples, and {dictionary.size} observables with {dictionary.delays} delays "
            f"need at least {needed} in each. Record at least {10 * needed * len(counts)} "
            f"samples, in episodes of over {dictionary.delays + 1} rows, or lower degree or delays"
        )


def _flat(low: Array, high: Array) -> list[int]:
    return np.flatnonzero(high - low <= 1e-12 * np.maximum(abs(low), abs(high))).tolist()


def require_variation(data: Data, base: Dictionary) -> None:
    """Refuse a constant state, or an input that is constant in any part."""
    for index in _flat(*data.extent("x")):
        raise DataError(
            f"constant data: the state {base.state_names[index]!r} never changes. Check its "
            "sensor, and record with an excitation that moves it, or leave it out"
        )
    for number, part in enumerate(data.parts, 1):
        inputs = [e.u[start:stop] for e, start, stop in part if stop > start]
        low, high = np.min([u.min(0) for u in inputs], 0), np.max([u.max(0) for u in inputs], 0)
        for index in _flat(low, high):
            raise DataError(
                f"constant data: the input {base.input_names[index]!r} never changes in data set "
                f"{number} of {len(data.parts)} (a single one is split), so nothing excites the "
                f"plant and the input's effect is unknown; {_EXCITE}"
            )


def _unexplained(u: Array, known: Array) -> Array:
    """Return the share of each input's spread that `known` and the other inputs leave."""
    factor = Factor.of([(u, known, np.ones((1, u.shape[1])))])
    left = []
    for index in range(len(u)):
        given = [column for column in range(len(factor.R)) if column != index]
        left.append(np.linalg.norm(factor.errors(factor.solve(given, [index]), given, [index])))
    return np.array(left) / nonzero(u.std(axis=1))


def excitation(spans: list[Span], dictionary: Dictionary) -> Array:
    """Return, for each input, the share of its spread that the observables do not explain."""
    batch = sample(spans, dictionary, 4000)
    with np.errstate(over="ignore", invalid="ignore"):
        return _unexplained(batch.u, dictionary.lift(batch.history))


def require_excitation(data: Data, base: Dictionary) -> None:
    """Refuse inputs that a static, differencing or filtered feedback law explains."""
    linear = replace(base, terms=(), function=None, delays=0)
    spans, left = data.spans, np.ones(base.p)
    cubic = replace(linear, terms=tuple(monomials(range(base.n), 3) if base.n <= 4 else ()))
    for dictionary in (linear, cubic):
        if dictionary is linear or count_pairs(spans) > 10 * dictionary.size:
            left = np.minimum(left, excitation(spans, dictionary))
    deep = replace(linear, delays=2)
    if count_pairs(spans, 2) > 10 * deep.size:
        history, u, _, _ = sample(spans, deep, 4000)
        # A smooth input follows from its own past, and so, without noise, from past states.
        own = _unexplained(u, history[deep.past_inputs :])
        left = np.minimum(left, _unexplained(u, history) / np.maximum(own, 1e-9) + (own < 1e-3))
    for index in np.flatnonzero(left < PREDICTABLE):
        raise DataError(
            f"the input {base.input_names[index]!r} is pure feedback of the state (or a copy of "
            f"another input): with no excitation, its effect cannot be told from the plant's; "
            f"{_EXCITE}"
        )
