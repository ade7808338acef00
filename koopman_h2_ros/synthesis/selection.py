"""The synthesis stage of a design: from candidate polytopes to one certified law."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..control.law import Law
from ..errors import SynthesisError
from ..identification.candidates import Candidates, Polytope, ValidationModels
from ..numerics import Array
from ..options import GainOptions
from . import certificate, direct
from .objective import Objective
from .problem import Problem
from .riccati import lqr
from .rollouts import growth, roll, scores
from .solve import Synthesis, release, solve

DELAY_MARGIN = 0.95
TERM_MARGIN = 0.8
"""The held-out cost must fall to this share to justify more delays, or other terms."""
_GAIN_MARGIN = 0.8
"""The same, to justify the worst-case gain over the pooled model's optimum."""
TIE = 1.1
SHARPER = 0.75
"""Within `TIE` of the least cost, delays win if the one-step error falls to this share."""
_GROWING = 1.05
_ATTEMPTS = 8
_POOLED = "the optimum of the pooled model"
_WORST_CASE = "the worst-case optimum"


@dataclass
class Trial:
    """How one dictionary fared."""

    polytope: Polytope
    score: Array
    """Held-out closed-loop cost on each half of the data, relative to the best."""
    diverged: float = 0.0
    outcome: str = ""


@dataclass(frozen=True, eq=False)
class Design:
    """A law, with the evidence for it."""

    law: Law
    candidates: Candidates
    polytope: Polytope
    objective: Objective
    problem: Problem
    trials: list[Trial]
    reason: str
    warnings: tuple[str, ...]


def _costs(
    validation: ValidationModels, polytope: Polytope, gains: list[Array], objective: Objective
) -> Array:
    """Return the (2, starts) costs of `gains`, one for each validation model."""
    d = polytope.dictionary
    return np.array([roll(validation, half, d, S, objective)[2] for half, S in enumerate(gains)])


def _hold_trials(
    candidates: Candidates, validation: ValidationModels, objective: Objective
) -> list[Trial]:
    """Design on each half of the data, and try the gain on the other half's validation model."""
    costs = np.full((len(candidates.polytopes), 2, validation.starts.shape[2]), np.inf)
    for index, polytope in enumerate(candidates.polytopes):
        with suppress(SynthesisError):
            gains = [lqr(objective.problem(polytope, rows[None])) for rows in polytope.halves]
            costs[index] = _costs(validation, polytope, gains[::-1], objective)
    return [
        Trial(polytope, score, float(np.isinf(cost).mean()))
        for polytope, score, cost in zip(candidates.polytopes, scores(costs), costs, strict=True)
    ]


def _best_candidate(trials: list[Trial]) -> Trial:
    """Go from simple to complex, and move on only for a good reason.

    Other terms must cut the cost clearly, on both halves. More delays may also win a near
    tie by predicting much better: the validation models are too coarse to see all that they bring.
    """
    best = trials[0]
    for trial in trials[1:]:
        terms = trial.polytope.dictionary.terms
        if terms != best.polytope.dictionary.terms:
            better = trial.diverged <= best.diverged and all(trial.score < TERM_MARGIN * best.score)
        else:
            least = min(t.score.mean() for t in trials if t.polytope.dictionary.terms == terms)
            sharper = np.log((trial.polytope.error + 1e-300) / (best.polytope.error + 1e-300))
            better = trial.score.mean() < DELAY_MARGIN * best.score.mean() or (
                trial.score.mean() < TIE * least and sharper.mean() < np.log(SHARPER)
            )
        if better:
            best = trial
    return best


def _certified(problem: Problem, gain: Array, solver: str) -> Synthesis:
    return release(problem, gain, certificate.certify(problem, gain), solver)


def _robust_gain(
    validation: ValidationModels,
    polytope: Polytope,
    objective: Objective,
    problem: Problem,
    solver: str,
) -> tuple[Synthesis, str]:
    """Return the best of the gains that can be certified on the polytope, and its kind."""
    certificate.require_fit(problem)
    nominal = objective.problem(polytope, polytope.nominal[None])
    makers: dict[str, Callable[[], Synthesis]] = {
        _POOLED: lambda: _certified(problem, lqr(nominal), "direct"),
        "the optimum of the models' average cost": lambda: release(
            problem, *direct.solve_direct(problem, direct.AVERAGE), "direct"
        ),
    }
    try:
        worst_case = solve(problem, solver)
    except SynthesisError as error:
        with suppress(SynthesisError):
            return makers[_POOLED](), _POOLED
        raise error
    found = [(worst_case, _WORST_CASE)]
    for kind, make in makers.items():
        with suppress(SynthesisError):
            result = make()
            if result.bound < 3 * worst_case.bound:  # else it barely holds some vertex
                found.insert(0, (result, kind))
                break
    else:
        return found[0]
    costs = np.array([_costs(validation, polytope, [r.gain] * 2, objective) for r, _ in found])
    first, second = scores(costs)
    return found[int((second < _GAIN_MARGIN * first).all())]


def _gain(
    candidates: Candidates, polytope: Polytope, objective: Objective, options: GainOptions
) -> tuple[Problem, Synthesis, str]:
    paper = candidates.preset == "paper"
    solver = "lmi" if paper and options.solver == "auto" else options.solver
    robust = options.method == "robust"
    models = polytope.vertices if robust else polytope.nominal[None]
    problem = objective.problem(polytope, models, scaled=not paper)
    if options.method == "lqr":
        return problem, _certified(problem, lqr(problem), "riccati"), "the LQR of one model"
    if robust and candidates.validation and solver != "lmi":
        return problem, *_robust_gain(candidates.validation, polytope, objective, problem, solver)
    kind = _WORST_CASE if robust else "the H2 optimum of one model"
    return problem, solve(problem, solver), kind


def _doubts(
    validation: ValidationModels, polytope: Polytope, S: Array, objective: Objective
) -> tuple[str, ...]:
    """Return what the validation models say against a gain."""
    lost = np.isinf(_costs(validation, polytope, [S] * 2, objective)).mean()
    if lost > 0.05:
        return (
            f"On nonlinear models of the data, the loop diverges from {lost:.0%} of the recorded "
            "states. Widen input_limits, or record more data near the operating point.",
        )
    if growth(validation, polytope.dictionary, S, objective).min() > _GROWING:
        return (
            "On both of the models that predict the data best, the loop is unstable near the "
            "operating point. Record more data there, or change the weights.",
        )
    return ()


def _choose(
    candidates: Candidates, trials: list[Trial], objective: Objective, options: GainOptions
) -> tuple[Trial, Problem, Synthesis, str]:
    """Certify the best dictionary; failing that the next that passes validation."""
    fewest = min(trial.diverged for trial in trials)
    running = [trial for trial in trials if trial.diverged <= fewest + 0.25]
    if fewest == 1:  # the trials tell nothing: trust the depth that predicts best
        deepest = max(trial.polytope.dictionary.delays for trial in trials)
        running = [trial for trial in trials if trial.polytope.dictionary.delays == deepest]
    errors: list[SynthesisError] = []
    while running and len(errors) < _ATTEMPTS:
        trial = _best_candidate(running)
        try:
            problem, result, kind = _gain(candidates, trial.polytope, objective, options)
            second_best = candidates.validation if errors else None
            if not (second_best and _doubts(second_best, trial.polytope, result.gain, objective)):
                return trial, problem, result, kind
            trial.outcome = "certified, but fails on the validation models"
        except SynthesisError as error:
            errors.append(error)
            trial.outcome = "no certified gain"
        running.remove(trial)
    raise errors[0]


def select_design(candidates: Candidates, options: GainOptions) -> Design:
    """Choose a dictionary and a gain for the given weights."""
    objective = Objective.of(options, candidates.polytopes[0].dictionary, candidates.dt)
    trials = [Trial(candidates.polytopes[0], np.ones(2))]
    if candidates.validation:
        trials = _hold_trials(candidates, candidates.validation, objective)
    chosen, problem, result, kind = _choose(candidates, trials, objective, options)
    chosen.outcome = "chosen"
    polytope, warnings = chosen.polytope, candidates.warnings
    d = polytope.dictionary
    reason = f"The options and the data leave one dictionary: {d.describe()}."
    if len(trials) > 1:
        reason = (
            f"Closed-loop trials of {len(trials)} dictionaries on held-out data chose: "
            f"{d.describe()}. Other terms had to cut the cost by {1 - TERM_MARGIN:.0%}; more "
            f"delays by {1 - DELAY_MARGIN:.0%}, or the prediction error by {1 - SHARPER:.0%} in a "
            "near tie."
        )
    reason += f" The gain is {kind}."
    if d.u0.any():
        reason += f" The operating input is {', '.join(f'{u:.5g}' for u in d.u0)}."
    if candidates.outliers:
        reason += (
            f" {candidates.outliers} samples around wild steps, such as spikes, were left out."
        )
    if candidates.validation:
        warnings += _doubts(candidates.validation, polytope, result.gain, objective)
    evidence = {
        "preset": candidates.preset,
        "method": options.method,
        "solver": result.solver,
        "samples": candidates.samples,
        "reason": reason,
        "warnings": warnings,
        **{name: getattr(problem, name) for name in ("A", "B", "Bw", "Cz", "Dzu")},
    }
    law = Law(
        dictionary=d,
        dt=candidates.dt,
        gain=result.gain,
        integral=objective.integral,
        limits=objective.limits,
        bound=result.bound,
        predictor=polytope.nominal[: d.n, : d.size + d.p],
        error=polytope.error,
        region=candidates.region,
        certificate=evidence,
    )
    return Design(law, candidates, polytope, objective, problem, trials, reason, warnings)
