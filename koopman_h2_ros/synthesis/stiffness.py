"""The default weights of the feedback: as stiff as its margins and the sensors' noise allow."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import SynthesisError
from ..identification.candidates import Polytope
from ..numerics import Array
from ..options import GainOptions
from .chatter import chatters
from .disk import disk_margins
from .objective import Objective
from .riccati import lqr
from .time_scale import SLIGHT, on_time_scale

_DISK = 0.5
"""The least disk margin at each input."""
_QUIET = 0.012
"""The most that the noise may move a command, as a share of its range."""
_CHEAPEST, _BISECTIONS = 1e-4, 7
"""The least factor on an input's weight, and the steps of the search for it."""


def stiffened(
    polytope: Polytope, objective: Objective, options: GainOptions, noise: Array
) -> Objective | None:
    """Return the objective with each input as cheap as it can be, if that is any cheaper."""
    held = np.isin(np.arange(len(noise)), objective.integral)

    def is_quiet(S: Array) -> bool:
        return bool(chatters(polytope, objective, S, noise)[0].max() < _QUIET)

    plain = replace(objective, state=objective.state * np.maximum(held, SLIGHT), stiff=is_quiet)
    low, high = np.log(_CHEAPEST) * np.ones(polytope.dictionary.p), np.zeros(polytope.dictionary.p)

    def weighted(logarithms: Array) -> Objective:
        scaled = replace(plain, input=plain.input * np.exp(logarithms))
        return on_time_scale(scaled, [polytope], options)

    with suppress(SynthesisError):
        for _ in range(_BISECTIONS):
            tried = weighted(middle := (low + high) / 2)
            S = lqr(problem := tried.problem(polytope, polytope.nominal[None]))
            shares, jitter = chatters(polytope, tried, S, noise)
            calm = (shares < _QUIET) & (jitter < 1)
            good = calm & (disk_margins(problem, polytope.dictionary, S) > _DISK)
            low, high = np.where(good, low, middle), np.where(good, middle, high)
        return weighted(high) if high.all() else None
    return None
