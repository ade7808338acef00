"""Which dictionary controls best, by closed-loop simulations on held-out data."""

from contextlib import suppress

import numpy as np

from ..errors import SynthesisError
from ..identification.candidates import Polytope, ValidationModels
from ..law.margins import Margins
from ..numerics import Array
from .design import Contender, Soundness
from .objective import Objective
from .robust import quick_gain
from .rollouts import STEPS, loop_poles, on_one_dictionary, roll, scores

_DELAYS_WORTH, _TERMS_WORTH = 0.02, 0.2
"""The share of the held-out cost that more delays, or other terms, must save."""
_SHARPNESS = 0.1
"""Half the one-step error is worth 7% of the cost."""
_GROWING, _LOST = 1.05, 0.05


def cross_validate(
    polytopes: list[Polytope], validation: ValidationModels, objective: Objective, margins: Margins
) -> list[Contender]:
    """Design on each half of the data, and try the gain on the other half's validation model."""
    gains: dict[int, list[Array]] = {}
    for index, polytope in enumerate(polytopes):
        with suppress(SynthesisError):
            gains[index] = [
                quick_gain(polytope, rows, objective, margins) for rows in polytope.halves
            ]
    if not gains:
        return [Contender(polytope, np.full(2, np.inf), 1.0) for polytope in polytopes]
    halves = []
    for half in (0, 1):
        d, S = on_one_dictionary([(polytopes[i].dictionary, gains[i][1 - half]) for i in gains])
        halves.append(roll(validation, half, d, S, objective, margins))
    costs = np.full((len(polytopes), 2, halves[0].shape[1]), np.inf)
    costs[list(gains)] = np.stack(halves, axis=1)
    return [
        Contender(polytope, score, float(np.isinf(cost).mean()))
        for polytope, score, cost in zip(polytopes, scores(costs), costs, strict=True)
    ]


def _discounted(contender: Contender) -> float:
    """Discount the cost for a sharper prediction, whose worth the simulations see only in part."""
    return float(contender.score.mean() * np.exp(_SHARPNESS * contender.polytope.log_error))


def best_candidate(contenders: list[Contender]) -> Contender:
    """Go from simple to complex, and move on only for a clear saving; for terms, on both halves."""
    best = contenders[0]
    for contender in contenders[1:]:
        if contender.polytope.dictionary.terms == best.polytope.dictionary.terms:
            better = _discounted(contender) < (1 - _DELAYS_WORTH) * _discounted(best)
        else:
            cheaper = all(contender.score < (1 - _TERMS_WORTH) * best.score)
            better = cheaper and contender.diverged <= best.diverged
        if better:
            best = contender
    return best


def soundness_of(
    validation: ValidationModels, polytope: Polytope, S: Array, objective: Objective
) -> Soundness:
    """Run the loop from the recorded states, and near the operating point."""
    d = polytope.dictionary
    lost = np.isinf([roll(validation, half, d, S[None], objective) for half in (0, 1)]).mean()
    if lost > _LOST:
        return Soundness(float(lost))
    return local_soundness(validation, polytope, S, objective)


def local_soundness(
    validation: ValidationModels, polytope: Polytope, S: Array, objective: Objective
) -> Soundness:
    """The same near the operating point alone."""
    radii = np.abs(loop_poles(validation, polytope.dictionary, S, objective)).max(axis=1)
    return Soundness(growing=bool(radii.min() > _GROWING ** (1 / STEPS)))
