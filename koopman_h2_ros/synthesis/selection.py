"""The synthesis stage of a design: from candidate polytopes to one certified law."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..errors import SynthesisError
from ..identification.candidates import Candidates, Polytope
from ..identification.observables import Dictionary
from ..law.law import Law
from ..law.margins import Margins
from ..law.setup import Setup
from ..numerics import Array
from ..options import GainOptions
from . import certificate
from .chatter import calmed, chatters
from .comparison import (
    Contender,
    Soundness,
    best_candidate,
    cross_validate,
    local_soundness,
    soundness_of,
)
from .disk import disk_margins
from .objective import Objective
from .problem import Problem
from .riccati import lqr
from .robust import Certified, wanted_margins, with_largest_margins, with_margins
from .solve import diagnosis, release, solve
from .stiffness import stiffened
from .time_scale import on_time_scale

_ATTEMPTS = 3
"""How many dictionaries are tried with the margins, and then without."""
_RIVAL = 1.25
_TIME_CONSTANTS = 2.6
"""In a response time: 2.3 of them take a step to 90%, and getting going takes the rest."""


@dataclass(frozen=True, eq=False)
class Design:
    """A law, with the evidence for it."""

    law: Law
    candidates: Candidates
    polytope: Polytope
    objective: Objective
    problem: Problem
    contenders: list[Contender]
    reason: str
    chatter: float
    """The share of an input's range by which the sensors' noise will move it."""
    everywhere: bool
    """Whether the margins hold in each region of the data."""
    soundness: Soundness


def _certify(
    polytope: Polytope, objective: Objective, options: GainOptions, preset: str, margins: Margins
) -> Certified:
    paper, robust = preset == "paper", options.method == "robust"
    if robust and not paper:
        return with_margins(polytope, objective, margins, options.solver)
    models = polytope.vertices if robust else polytope.nominal[None]
    problem = objective.problem(polytope, models, scaled=not paper)
    if options.method == "lqr":
        S = lqr(problem)
        result = release(problem, S, certificate.certify([problem], S), "riccati")
    else:
        result = solve(problem, "lmi" if paper and options.solver == "auto" else options.solver)
    return Certified(problem, result, margins)


def _ranked(contenders: list[Contender]) -> list[Contender]:
    """Return the few dictionaries that are worth certifying, best first."""
    fewest = min(contender.diverged for contender in contenders)
    running = [contender for contender in contenders if contender.diverged <= fewest + 0.25]
    if fewest == 1:  # the simulations tell nothing: trust what predicts best, with the fewest terms
        running.sort(key=lambda t: (len(t.polytope.dictionary.terms), t.polytope.log_error))
    ranked: list[Contender] = []
    while running and len(ranked) < _ATTEMPTS:
        ranked.append(best_candidate(running))
        running.remove(ranked[-1])
    return ranked


def _stabilisable(polytope: Polytope, objective: Objective) -> bool:
    with suppress(SynthesisError):
        lqr(objective.problem(polytope, polytope.nominal[None]))
        return True
    return False


def _refusal(polytope: Polytope, objective: Objective, error: SynthesisError) -> SynthesisError:
    """Name the cause, for a dictionary that has no gain even without margins."""
    d = polytope.dictionary
    if str(error).startswith("too large"):
        return error
    if _stabilisable(polytope, objective):
        return diagnosis(objective.problem(polytope, polytope.vertices), str(error))
    if objective.integral and _stabilisable(polytope, objective.without_integrals()):
        names = ", ".join(d.state_names[i] for i in objective.integral)
        return SynthesisError(
            f"no constant input holds {names} at a set-point, so integral action on it cannot "
            "settle; list other states in `integral`"
        )
    if d.size > d.depth and _stabilisable(polytope.linearised(), objective):
        return SynthesisError(
            f"no input reaches an unstable mode of the nonlinear terms ({d.describe()}), though "
            "the plant's own states can be stabilised; use fewer terms"
        )
    return error


def _choose(
    candidates: Candidates, contenders: list[Contender], objective: Objective, options: GainOptions
) -> tuple[Contender, Certified]:
    """Certify the best dictionary that can have the margins; failing that, shrink them."""
    wanted, ranked = wanted_margins(options, candidates.preset), _ranked(contenders)
    # Margins on a model that controls far worse would be empty. But needless observables can bring
    # modes that no input reaches, so the simplest dictionary has the last turn.
    rivals = [t for t in ranked if t.score.mean() <= _RIVAL * ranked[0].score.mean()]
    ranked += [contenders[0]] * (contenders[0] not in ranked)
    if objective.stiff:  # it has all the margins, or gives way to a gentle one
        return ranked[0], with_margins(ranked[0].polytope, objective, wanted, options.solver)
    for margins, field in {wanted: rivals, Margins(): ranked}.items():
        errors: list[SynthesisError] = []
        for contender in field:
            polytope, validation = contender.polytope, candidates.validation
            try:
                found = _certify(polytope, objective, options, candidates.preset, margins)
            except SynthesisError as error:
                errors.append(error)
                contender.refusal = error
                contender.fate = "no certified gain" + " with the margins" * (margins != Margins())
                continue
            if (
                errors
                and validation
                and not soundness_of(validation, polytope, found.result.gain, objective).sound
            ):
                contender.fate = "certified, but fails on the validation models"
            elif margins == wanted:
                return contender, found
            else:
                return contender, with_largest_margins(polytope, objective, options, found)
    if wanted == Margins() and (options.method != "robust" or candidates.preset == "paper"):
        raise errors[0]
    failed = [(t.polytope, t.refusal) for t in ranked if t.refusal]
    polytope, first = next((f for f in failed if _stabilisable(f[0], objective)), failed[0])
    raise _refusal(polytope, objective, first)


def _reason(
    candidates: Candidates, contenders: list[Contender], polytope: Polytope, method: str
) -> str:
    d = polytope.dictionary
    reason = f"The options and the data leave one dictionary: {d.describe()}."
    if len(contenders) > 1:
        reason = (
            f"Closed-loop simulations of {len(contenders)} dictionaries on held-out data chose: "
            f"{d.describe()}. A larger one is taken only where it controls clearly better."
        )
    reason += f" The gain is {method}."
    if d.u0.any():
        reason += f" The operating input is {', '.join(f'{u:.5g}' for u in d.u0)}."
    if candidates.outliers:
        reason += (
            f" {candidates.outliers} samples around wild steps, such as spikes, were left out."
        )
    return reason


def _kind(options: GainOptions, preset: str) -> str:
    if options.method != "robust":
        return f"the {'LQR' if options.method == 'lqr' else 'H2 optimum'} of one model"
    if preset == "paper" or options.solver == "lmi":
        return "the worst-case optimum"
    return (
        "the one of least mean cost on the models, also with stronger, weaker and later actuators"
    )


def _planning(
    candidates: Candidates,
    d: Dictionary,
    S: Array,
    margins: Margins,
    objective: Objective,
    options: GainOptions,
) -> Setup | None:
    if candidates.planning is None:
        return None
    return Setup(
        candidates.planning,
        d.linear(),
        S[:, : d.size] @ d.slope(),
        objective.integral,
        objective.state,
        objective.input,
        np.hstack([candidates.region, candidates.input_region]),
        objective.periods,
        pace=(options.response_time or 0.0) / candidates.dt / _TIME_CONSTANTS,
        margins=(margins.gain, margins.delay),
    )


def _design(candidates: Candidates, options: GainOptions, preamble: str = "") -> Design:
    """Design with the user's weights; or, without any, as stiffly as proves sound."""
    objective, validation = Objective.of(options, candidates), candidates.validation
    if not validation:
        return _weighted(candidates, options, preamble, objective)
    objective = on_time_scale(objective, candidates.polytopes, options)
    plain = candidates.deviations
    ours = objective.integral and not (
        options.state_weights or options.input_weights or options.response_time
    )
    if (
        ours
        and plain
        and options.method == "robust"
        and (stiff := stiffened(plain, objective, options, validation))
    ):
        with suppress(SynthesisError):
            found = _weighted(
                replace(candidates, polytopes=[plain]), options, preamble, stiff, objective
            )
            if found.soundness.sound:
                return replace(found, candidates=candidates)
    return _weighted(candidates, options, preamble, objective)


def _weighted(
    candidates: Candidates,
    options: GainOptions,
    preamble: str,
    objective: Objective,
    moves: Objective | None = None,
) -> Design:
    """Design for an objective. If that is a stiff one, the `moves` have another."""
    validation, wanted = candidates.validation, wanted_margins(options, candidates.preset)
    contenders = [Contender(candidates.polytopes[0], np.ones(2))]
    if validation and len(candidates.polytopes) > 1:
        contenders = cross_validate(candidates.polytopes, validation, objective, wanted)
    if validation and not moves:
        objective = calmed(_ranked(contenders)[0].polytope, objective, options, validation.noise)
    chosen, (problem, result, margins, everywhere) = _choose(
        candidates, contenders, objective, options
    )
    chosen.fate = "chosen"
    polytope, d = chosen.polytope, chosen.polytope.dictionary
    # The paper's polytope need not hold a model of the data, so its centre stands for them.
    centre = polytope.vertices.mean(axis=0) if len(problem.A) > 1 and not validation else None
    nominal = objective.problem(polytope, (polytope.nominal if centre is None else centre)[None])
    margins = replace(margins, disk=float(disk_margins(nominal, d, result.gain).min()))
    reason = preamble + _reason(candidates, contenders, polytope, _kind(options, candidates.preset))
    share, soundness = 0.0, Soundness()
    if validation:
        share = float(chatters(polytope, objective, result.gain, validation.noise)[0].max())
        # Within limits the gain meets only small deviations: the reference model gives way.
        near_only = objective.stiff or np.isfinite(objective.limits.states).all()
        judge = local_soundness if near_only else soundness_of
        soundness = judge(validation, polytope, result.gain, objective)
    if candidates.local and (near := candidates.local.validation) and soundness.sound:
        soundness = local_soundness(near, polytope, result.gain, objective)
    evidence = {
        "preset": candidates.preset,
        "method": options.method,
        "solver": result.solver,
        "samples": candidates.samples,
        "reason": reason,
        "command_interface": options.command_interface,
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
        margins=margins,
        planning=_planning(candidates, d, result.gain, margins, moves or objective, options),
    )
    return Design(
        law,
        candidates,
        polytope,
        objective,
        problem,
        contenders,
        reason,
        share,
        everywhere,
        soundness,
    )


def _merit(design: Design) -> tuple[bool, int, float]:
    return design.soundness.sound, design.law.margins.delay, design.law.margins.gain


def select_design(candidates: Candidates, options: GainOptions) -> Design:
    """Choose a dictionary and a gain for the given weights and margins.

    Where all the data gives no sound design, its part near the operating point gets a turn.
    """
    if candidates.local is None:
        return _design(candidates, options)
    wanted, found = wanted_margins(options, candidates.preset), []
    preamble = (
        f"Only the {candidates.local.samples} samples nearest to the operating point were used, "
        "because no dictionary explains the others as well. "
    )
    for source in ((candidates, options), (candidates.local, options, preamble)):
        try:
            found.append(_design(*source))
        except SynthesisError as error:
            refusal = error
            continue
        if _merit(found[-1]) == (True, wanted.delay, wanted.gain):
            break
    if not found:
        raise refusal
    return max(found, key=_merit)
