"""The default weights of the feedback: as stiff as its margins and the sensors' noise allow."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import SynthesisError
from ..identification.candidates import Polytope, ValidationModels
from ..identification.planning_fit import FEW_STATES
from ..numerics import Array, swings
from ..options import GainOptions
from .chatter import chatters
from .disk import disk_margins
from .objective import Objective
from .riccati import lqr
from .robust import wanted_margins
from .rollouts import loop_poles
from .time_scale import SLIGHT, on_time_scale

_DISK = 0.5
"""The least disk margin at each input."""
_QUIET = 0.012
"""The most that the noise may move a command, as a share of its range."""
_CHEAPEST, _BISECTIONS = 1e-4, 7
"""The least factor on an input's weight, and the steps of the search for it."""


def stiffened(
    polytope: Polytope, objective: Objective, options: GainOptions, validation: ValidationModels
) -> Objective | None:
    """Return the objective with each input as cheap as it can be, if that is any cheaper."""
    noise, margins = validation.noise, wanted_margins(options, "default")
    held = np.isin(np.arange(len(noise)), objective.integral)

    def robust(S: Array) -> bool:
        # A small plant's reference model is fitted to free runs, which hardly show fast motions.
        # Too much gain shows as a swing. A pole that only creeps is a flaw of the model.
        gain, late, d = margins.gain, margins.delay, polytope.dictionary
        loops = (
            loop_poles(validation, d, S, objective, *corner, at)
            for corner in ((gain, late), (1 / gain, late), (1.0, 2 * late))
            for at in (None, *validation.starts[0].T[:6])
        )
        whole = not polytope.nominal[:, d.n : d.past_inputs].any()
        quiet = chatters(polytope, objective, S, noise)[0].max() < _QUIET
        return quiet and (whole or d.n > FEW_STATES or not any(map(swings, loops)))

    plain = replace(objective, state=objective.state * np.maximum(held, SLIGHT), stiff=robust)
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
