"""Which dictionary controls best, by closed-loop trials on held-out data."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..control.margins import Margins
from ..errors import SynthesisError
from ..identification.candidates import Polytope, ValidationModels
from ..numerics import Array
from .objective import Objective
from .robust import trial_gain
from .rollouts import growth, on_one_dictionary, roll, scores

DELAYS_WORTH, TERMS_WORTH = 0.02, 0.2
"""The share of the held-out cost that more delays, or other terms, must save."""
_SHARPNESS = 0.1
"""Half the one-step error is worth 7% of the cost."""
_GROWING, _LOST = 1.05, 0.05


@dataclass(eq=False)
class Trial:
    """How one dictionary fared."""

    polytope: Polytope
    score: Array
    """Held-out closed-loop cost on each half of the data, relative to the best."""
    diverged: float = 0.0
    outcome: str = ""
    refusal: SynthesisError | None = None


def hold_trials(
    polytopes: list[Polytope], validation: ValidationModels, objective: Objective, margins: Margins
) -> list[Trial]:
    """Design on each half of the data, and try the gain on the other half's validation model."""
    gains: dict[int, list[Array]] = {}
    for index, polytope in enumerate(polytopes):
        with suppress(SynthesisError):
            gains[index] = [
                trial_gain(polytope, rows, objective, margins) for rows in polytope.halves
            ]
    if not gains:
        return [Trial(polytope, np.full(2, np.inf), 1.0) for polytope in polytopes]
    halves = []
    for half in (0, 1):
        d, S = on_one_dictionary([(polytopes[i].dictionary, gains[i][1 - half]) for i in gains])
        halves.append(roll(validation, half, d, S, objective, margins))
    costs = np.full((len(polytopes), 2, halves[0].shape[1]), np.inf)
    costs[list(gains)] = np.stack(halves, axis=1)
    return [
        Trial(polytope, score, float(np.isinf(cost).mean()))
        for polytope, score, cost in zip(polytopes, scores(costs), costs, strict=True)
    ]


def _outlook(trial: Trial) -> float:
    """Discount the cost for a sharper prediction, whose worth the trials see only in part."""
    return float(trial.score.mean() * np.exp(_SHARPNESS * trial.polytope.log_error))


def best_candidate(trials: list[Trial]) -> Trial:
    """Go from simple to complex, and move on only for a clear saving; for terms, on both halves."""
    best = trials[0]
    for trial in trials[1:]:
        if trial.polytope.dictionary.terms == best.polytope.dictionary.terms:
            better = _outlook(trial) < (1 - DELAYS_WORTH) * _outlook(best)
        else:
            cheaper = all(trial.score < (1 - TERMS_WORTH) * best.score)
            better = cheaper and trial.diverged <= best.diverged
        if better:
            best = trial
    return best


class Outcome(NamedTuple):
    """How a gain fares on the validation models, which no certificate covers."""

    lost: float = 0.0
    """The share of the recorded states from which the loop diverges, unless that is slight."""
    growing: bool = False
    """Whether it is unstable near the operating point, on both models."""

    @property
    def sound(self) -> bool:
        """Whether the loop holds."""
        return not (self.lost or self.growing)


def outcome_of(
    validation: ValidationModels, polytope: Polytope, S: Array, objective: Objective
) -> Outcome:
    """Run the loop from the recorded states, and near the operating point."""
    d = polytope.dictionary
    lost = np.isinf([roll(validation, half, d, S[None], objective) for half in (0, 1)]).mean()
    if lost > _LOST:
        return Outcome(float(lost))
    return local_outcome(validation, polytope, S, objective)


def local_outcome(
    validation: ValidationModels, polytope: Polytope, S: Array, objective: Objective
) -> Outcome:
    """The same near the operating point alone."""
    return Outcome(
        growing=bool(growth(validation, polytope.dictionary, S, objective).min() > _GROWING)
    )
