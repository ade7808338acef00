"""The default design: from candidate polytopes to one certified law.

Each attempt chooses a dictionary by closed-loop simulations, certifies it, and judges the result on
the validation models. The first sound attempt with all the margins is the design.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import SynthesisError
from ..identification.candidates import Candidates, Polytope
from ..law.law import Law
from ..law.margins import Margins
from ..law.setup import Setup
from ..options import GainOptions
from .chatter import calmed, chatters
from .comparison import best_candidate, cross_validate, local_soundness, soundness_of
from .design import Certified, Contender, Design, baseline, design_of
from .objective import Objective
from .riccati import lqr
from .robust import wanted_margins, with_largest_margins, with_margins
from .solve import diagnosis
from .stiffness import stiffened
from .time_scale import on_time_scale

_ATTEMPTS = 3
"""How many dictionaries are tried with the margins, and then without."""
_RIVAL = 1.25
_TIME_CONSTANTS = 2.6
"""In a response time: 2.3 of them take a step to 90%, and getting going takes the rest."""


class _Attempt(NamedTuple):
    """Some polytopes of some data, with the weights of the gain and those of the moves."""

    candidates: Candidates
    polytopes: list[Polytope]
    objective: Objective
    moves: Objective | None = None
    """None where they are the gain's."""


def _certify(
    polytope: Polytope, objective: Objective, options: GainOptions, margins: Margins
) -> Certified:
    if options.method == "robust":
        return with_margins(polytope, objective, margins, options.solver)
    problem = objective.problem(polytope, polytope.nominal[None])
    return Certified(problem, baseline(problem, options.method, options.solver), margins)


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
    wanted, ranked, validation = wanted_margins(options), _ranked(contenders), candidates.validation
    assert validation
    if objective.stiff:  # it has all the margins, or gives way to a gentle one
        return ranked[0], with_margins(ranked[0].polytope, objective, wanted, options.solver)
    # Margins on a model that controls far worse would be empty. But needless observables can bring
    # modes that no input reaches, so the simplest dictionary has the last turn.
    rivals = [t for t in ranked if t.score.mean() <= _RIVAL * ranked[0].score.mean()]
    ranked += [contenders[0]] * (contenders[0] not in ranked)
    for margins, field in {wanted: rivals, Margins(): ranked}.items():
        refused: list[tuple[Polytope, SynthesisError]] = []
        for contender in field:
            polytope = contender.polytope
            try:
                found = _certify(polytope, objective, options, margins)
            except SynthesisError as error:
                refused.append((polytope, error))
                contender.fate = "no certified gain" + " with the margins" * (margins != Margins())
                continue
            S = found.result.gain
            if refused and not soundness_of(validation, polytope, S, objective).sound:
                contender.fate = "certified, but fails on the validation models"
            elif margins == wanted:
                return contender, found
            else:
                return contender, with_largest_margins(polytope, objective, options, found)
    if options.method != "robust":
        raise refused[0][1]
    polytope, first = next((r for r in refused if _stabilisable(r[0], objective)), refused[0])
    raise _refusal(polytope, objective, first)


def _with_moves(law: Law, candidates: Candidates, weights: Objective, options: GainOptions) -> Law:
    """Give a law what its moves are made from. A polytope of version 1 has no model for them."""
    if candidates.planning is None:
        return law
    d = law.dictionary
    setup = Setup(
        candidates.planning,
        d.linear(),
        law.gain[:, : d.size] @ d.slope(),
        weights.integral,
        weights.state,
        weights.input,
        np.hstack([candidates.region, candidates.input_region]),
        weights.periods,
        pace=(options.response_time or 0.0) / candidates.dt / _TIME_CONSTANTS,
        margins=(law.margins.gain, law.margins.delay),
    )
    return replace(law, planning=setup)


def _designed(attempt: _Attempt, options: GainOptions) -> Design:
    """Choose, certify and judge."""
    candidates, polytopes, objective, moves = attempt
    validation = candidates.validation
    assert validation
    contenders = [Contender(polytopes[0])]
    if len(polytopes) > 1:
        contenders = cross_validate(polytopes, validation, objective, wanted_margins(options))
    if not objective.stiff:
        objective = calmed(_ranked(contenders)[0].polytope, objective, options, validation.noise)
    chosen, certified = _choose(candidates, contenders, objective, options)
    chosen.fate, polytope, S = "chosen", chosen.polytope, certified.result.gain
    design = design_of(candidates, polytope, objective, certified, options, contenders)
    # Within limits the gain meets only small deviations: the reference model gives way.
    is_near = objective.stiff or np.isfinite(objective.limits.states).all()
    soundness = (local_soundness if is_near else soundness_of)(validation, polytope, S, objective)
    if soundness.sound and candidates.local and candidates.local.validation:
        soundness = local_soundness(candidates.local.validation, polytope, S, objective)
    return replace(
        design,
        law=_with_moves(design.law, candidates, moves or objective, options),
        chatter=float(chatters(polytope, objective, S, validation.noise)[0].max()),
        soundness=soundness,
    )


def _attempts(whole: Candidates, options: GainOptions) -> Iterator[_Attempt]:
    """Yield a stiff gain's, then a gentle one's; for all the data, then for its near part."""
    has_weights = options.state_weights or options.input_weights or options.response_time
    for candidates in filter(None, (whole, whole.local)):
        assert candidates.validation
        polytopes, plain = candidates.polytopes, candidates.deviations
        gentle = on_time_scale(Objective.of(options, candidates), polytopes, options)
        may_be_stiff = gentle.integral and options.method == "robust" and not has_weights
        if plain and may_be_stiff:
            stiff = stiffened(plain, gentle, options, candidates.validation.noise)
            yield from [_Attempt(candidates, [plain], stiff, gentle)] if stiff else []
        yield _Attempt(candidates, polytopes, gentle)


def _merit(design: Design) -> tuple[bool, int, float]:
    return design.soundness.sound, design.law.margins.delay, design.law.margins.gain


def select_design(candidates: Candidates, options: GainOptions) -> Design:
    """Choose a dictionary and a gain for the given weights and margins."""
    wanted, found = wanted_margins(options), []
    for attempt in _attempts(candidates, options):
        try:
            design = _designed(attempt, options)
        except SynthesisError as error:
            refusal = error
            continue
        if design.soundness.sound or not attempt.objective.stiff:
            found.append(design)
        if _merit(design) == (True, wanted.delay, wanted.gain):
            break
    if not found:
        raise refusal
    best = max(found, key=_merit)
    if best.candidates is candidates:
        return best
    reason = (
        f"Only the {best.candidates.samples} samples nearest to the operating point were used, "
        f"because no dictionary explains the others as well. {best.law.certificate['reason']}"
    )
    return replace(best, law=best.law.noting(reason=reason))
