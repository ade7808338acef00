"""Refusals of data that cannot support a model."""

from dataclasses import replace

import numpy as np

from ..data.episodes import Data, Span, count_pairs, idle_inputs
from ..errors import DataError
from ..numerics import Array, nonzero
from .edmd import QR
from .observables import Dictionary
from .terms import monomials
from .windows import sample

PREDICTABLE = 1e-3
"""An input with a smaller `excitation` than this tells nothing about B."""
_EXCITE = "add an independent signal, such as random steps, to each input and record again"


class Unexcited(DataError):
    """The states explain an input exactly. Feedback is the usual cause, and not the only one."""

    def __init__(self, dictionary: Dictionary, index: int) -> None:
        super().__init__(
            f"the input {dictionary.input_names[index]!r} is pure feedback of the state (or a copy "
            "of another input): with no excitation, its effect cannot be told from the plant's; "
            f"{_EXCITE}"
        )
        self.dictionary, self.index = dictionary, index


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
    whole = [Span(episode, 0, episode.pairs) for episode in data.episodes]
    for number, part in enumerate([whole] if data.dealt else data.parts, 1):
        for index in idle_inputs(part):
            place = f" in data set {number} of {len(data.parts)}" * (not data.dealt)
            raise DataError(
                f"constant data: the input {base.input_names[index]!r} never changes{place}, so "
                f"nothing excites the plant and the input's effect is unknown; {_EXCITE}. The "
                "record of a step must start before the step"
            )


def unexplained(u: Array, known: Array) -> Array:
    """Return the share of each input's spread that `known` and the other inputs leave."""
    factor = QR.of([(u, known, np.ones((1, u.shape[1])))])
    left = []
    for index in range(len(u)):
        given = [column for column in range(len(factor.R)) if column != index]
        left.append(np.linalg.norm(factor.errors(factor.solve(given, [index]), given, [index])))
    return np.array(left) / nonzero(u.std(axis=1))


def excitation(spans: list[Span], dictionary: Dictionary) -> Array:
    """Return, for each input, the share of its spread that the observables do not explain."""
    batch = sample(spans, dictionary, 4000)
    with np.errstate(over="ignore", invalid="ignore"):
        return unexplained(batch.u, dictionary.lift(batch.history))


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
        own = unexplained(u, history[deep.past_inputs :])
        left = np.minimum(left, unexplained(u, history) / np.maximum(own, 1e-9) + (own < 1e-3))
    for index in np.flatnonzero(left < PREDICTABLE):
        raise Unexcited(base, int(index))
