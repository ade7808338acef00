"""The gain of the default design: certified on the data's models and on the margins' corners."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import SynthesisError
from ..identification.candidates import Polytope
from ..identification.observables import Dictionary
from ..law.margins import Margins
from ..numerics import Array, spectral_radius
from ..options.design import DELAY_MARGIN, GAIN_MARGIN, GainOptions
from . import certificate, corners, direct, lmi
from .design import Certified, refuse_margins
from .objective import Objective
from .problem import Problem
from .riccati import lqr, vertex_costs
from .solve import release

_MOST_CORNERS, _MOST_WORK = 16, 1_500_000
"""Past these, in gains' corners and in entries of a box's certificate, the inputs share a gain."""
_OFFENDERS, _OFFENDER_SHARE = 8, 0.02
"""How many other corners join the mean at a time, and the weight of each."""
_RANGE_PRICE = 3.0
"""The nominal cost may rise by this factor, to keep the margins in every region of the data."""
_CORNER_SHARE, _SCATTER_SHARE = 0.25, 0.05
"""The weights in the mean cost of all the corners, and of all the single data sets' models."""
_USEFUL_GAIN = 1.2
"""Where the default margins must shrink, latency is given up before the gain falls below this."""
_SLIGHT = 3e-6, 1e-4, 4e-4
"""Weights on every mode, for a stiff gain. A larger one gives a softer gain, which leans less on
the details of the model and is easier to certify."""
_BISECTIONS = 5
_EFFORT = 14_000_000


def wanted_margins(options: GainOptions) -> Margins:
    """Return the margins to aim for; refuse those that the method cannot give."""
    if options.method != "robust":
        refuse_margins(options)
        return Margins()
    delay = DELAY_MARGIN if options.delay_margin is None else options.delay_margin
    return Margins(options.gain_margin or GAIN_MARGIN, delay)


def _weights(models: int, vertices: int) -> Array:
    """Weigh the vertices: the data sets' models, then the pooled one, then its corners."""
    weights = np.full(vertices, _CORNER_SHARE / max(1, vertices - models))
    weights[:models] = _SCATTER_SHARE / max(1, models - 1)
    weights[models - 1] = 1 - _CORNER_SHARE - _SCATTER_SHARE
    return weights


def quick_gain(polytope: Polytope, rows: Array, objective: Objective, margins: Margins) -> Array:
    """Return a quick, uncertified gain for one model and its corners, or failing that its LQR."""
    d, problem = polytope.dictionary, objective.problem(polytope, rows[None])
    S = lqr(problem)
    problem = corners.with_older_commands(problem, d, margins.delay)
    if around := corners.boxes(problem, 0, d, replace(margins, independent=False)):
        problem = Problem.joined([problem, *around])
        with suppress(SynthesisError):
            return direct.minimise(problem, S, _weights(1, len(problem.A)), 8)
    return S


def certified_sets(scatter: Problem, d: Dictionary, margins: Margins) -> list[Problem]:
    """Return the hull of the data's models, then the boxes around each, the pooled one's first."""
    hull = corners.with_older_commands(scatter, d, margins.delay)
    order = reversed(range(len(hull.A)))
    return [hull, *(box for vertex in order for box in corners.boxes(hull, vertex, d, margins))]


def _with_offenders(
    active: Problem, weights: Array, S: Array, others: Problem
) -> tuple[Problem, Array, Array]:
    """Add to the mean those of `others` that fare far worse than all in it; minimise again."""
    for _ in range(3):
        costs = vertex_costs(others, S)
        worst = np.argsort(-costs)[:_OFFENDERS]
        worst = worst[costs[worst] > 2 * vertex_costs(active, S).max()]
        if not len(worst):
            break
        active = Problem.joined([active, others.at(np.eye(len(costs))[worst])])
        weights = np.append(weights, np.full(len(worst), _OFFENDER_SHARE))
        S = direct.minimise(active, S, weights, 30)
    return active, weights, S


def _gains(sets: list[Problem], regional: Problem | None, S: Array) -> Iterator[Array]:
    """Yield the gain of least mean cost; then one that cares more for the worst corners."""
    models = len(sets[0].A)
    active = Problem.joined(sets[: 1 + (len(sets) - 1) // models])
    weights = _weights(models, len(active.A))
    S = direct.minimise(active, S, weights, 40)
    active, weights, S = _with_offenders(active, weights, S, Problem.joined(sets))
    if regional:
        with suppress(SynthesisError):
            wider = _with_offenders(active, weights, S, regional)
            before, after = (vertex_costs(sets[0], gain)[-1] for gain in (S, wider[2]))
            if after < _RANGE_PRICE * before:
                active, weights, S = wider
    yield S
    yield direct.minimise(active, S, np.ones(len(weights)), 30, power=4.0, slight=1e-3)


def _stiff_gains(
    polytope: Polytope, objective: Objective, sets: list[Problem], regional: Problem | None
) -> Iterator[Array]:
    """Yield the gain of least mean cost under loads, and then ever softer ones.

    The search goes uphill in stiffness, from an LQR that is gentle enough for every model.
    """
    assert objective.stiff
    everything = Problem.joined(sets)
    weights = _weights(len(sets[0].A), len(everything.A))
    if regional:
        everything = Problem.joined([everything, regional])
        weights = np.append(weights, np.full(len(regional.A), _OFFENDER_SHARE))
    for factor in 1.6 ** np.arange(1, 10):
        eased = replace(
            objective, input=objective.input * factor, integrals=objective.integrals / factor**0.5
        )
        gentle = lqr(eased.problem(polytope, polytope.nominal[None]))
        if spectral_radius(everything.closed(gentle)[0]).max() < 1 and objective.stiff(gentle):
            optimised = (
                direct.minimise(everything, gentle, weights, 30, slight=s) for s in _SLIGHT
            )
            yield from filter(objective.stiff, optimised)
            yield gentle
            return


def with_margins(
    polytope: Polytope, objective: Objective, margins: Margins, solver: str
) -> Certified:
    """Return the gain of least mean cost on the polytope and the margins' corners, or raise."""
    d, scatter = polytope.dictionary, objective.problem(polytope, polytope.vertices)
    apart = 2**d.p <= _MOST_CORNERS and 4 ** (d.p + 1) * scatter.size**2 <= _MOST_WORK
    margins = replace(margins, independent=apart or d.p == 1)
    if solver != "lmi":
        certificate.require_fit(scatter)
    sets = certified_sets(scatter, d, margins)
    everything = Problem.joined(sets)
    if solver == "lmi":
        return Certified(scatter, release(everything, *lmi.solve_lmi(everything), solver), margins)
    regional = None
    if polytope.regional is not None and len(sets) > 1:
        places = objective.loaded(polytope, objective.problem(polytope, polytope.regional))
        regional = Problem.joined(certified_sets(places, d, replace(margins, independent=False)))
    if objective.stiff:
        loaded = certified_sets(objective.loaded(polytope, scatter), d, margins)
        gains = _stiff_gains(polytope, objective, loaded, regional)
    else:
        gains = _gains(sets, regional, lqr(objective.problem(polytope, polytope.nominal[None])))
    for S in gains:
        if (bound := certificate.certify(sets, S, certificate.Budget(_EFFORT))) is not None:
            everywhere = regional is None or bool(np.isfinite(vertex_costs(regional, S)).all())
            return Certified(scatter, release(everything, S, bound, "direct"), margins, everywhere)
    raise SynthesisError("a gain stabilises the vertices, but no certificate covers the rest")


def with_largest_margins(
    polytope: Polytope, objective: Objective, options: GainOptions, plain: Certified
) -> Certified:
    """Shrink margins that cannot be had, given the design without any.

    One that was left unset gives way. If one that was asked for must, refuse.
    """
    wanted = wanted_margins(options)
    tried: dict[tuple[float, int], Certified | None] = {
        (1, 0): plain,
        (wanted.gain, wanted.delay): None,
    }

    def attempt(gain: float, delay: int) -> Certified | None:
        if (gain, delay) not in tried:
            tried[gain, delay] = None
            with suppress(SynthesisError):
                margins = Margins(gain, delay)
                tried[gain, delay] = with_margins(polytope, objective, margins, options.solver)
        return tried[gain, delay]

    def widest(best: Certified) -> Certified:
        if found := attempt(wanted.gain, best.margins.delay):
            return found
        high = wanted.gain
        for _ in range(_BISECTIONS + int(math.log2(high))):
            middle = round(math.sqrt(best.margins.gain * high), 2)
            found = attempt(middle, best.margins.delay)
            best, high = (found, high) if found else (best, middle)
        return best

    def latest(gain: float) -> Certified | None:
        best, high = attempt(gain, 0), wanted.delay + 1
        while best and high > best.margins.delay + 1:
            found = attempt(gain, middle := (best.margins.delay + high) // 2)
            best, high = (found, high) if found else (best, middle)
        return best

    if options.gain_margin is not None:
        best = latest(wanted.gain) or widest((options.delay_margin and latest(1.0)) or plain)
    elif options.delay_margin is not None:
        best = widest(latest(1.0) or plain)
    else:
        best = widest(attempt(_USEFUL_GAIN, wanted.delay) or plain)
    had = best.margins
    if had.gain < (options.gain_margin or 1) or had.delay < (options.delay_margin or 0):
        asked = {"gain_margin": options.gain_margin, "delay_margin": options.delay_margin}
        raise SynthesisError(
            f"{' with '.join(f'{k} = {v:g}' for k, v in asked.items() if v is not None)} cannot "
            f"be certified for this plant; the largest possible are gain_margin = {had.gain:g} "
            f"with delay_margin = {had.delay}. A shorter dt, or more data, may allow more"
        )
    return best
