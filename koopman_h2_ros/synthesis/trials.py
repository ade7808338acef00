"""Which dictionary controls best, by closed-loop trials on held-out data."""

from contextlib import suppress
from dataclasses import dataclass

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
_GROWING = 1.05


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


def loop_doubts(
    validation: ValidationModels, polytope: Polytope, S: Array, objective: Objective
) -> tuple[str, ...]:
    """Return what the validation models, which no certificate covers, say against a gain."""
    d = polytope.dictionary
    lost = np.isinf([roll(validation, half, d, S[None], objective) for half in (0, 1)]).mean()
    if lost > 0.05:
        return (
            f"On nonlinear models of the data, the loop diverges from {lost:.0%} of the recorded "
            "states. Widen input_limits, or record more data near the operating point.",
        )
    return local_doubts(validation, polytope, S, objective)


def local_doubts(
    validation: ValidationModels, polytope: Polytope, S: Array, objective: Objective
) -> tuple[str, ...]:
    """The same near the operating point alone."""
    if growth(validation, polytope.dictionary, S, objective).min() > _GROWING:
        return (
            "On both of the models that predict the data best, the loop is unstable near the "
            "operating point. Record more data there, or change the weights.",
        )
    return ()
