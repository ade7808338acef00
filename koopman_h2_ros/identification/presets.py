"""From data to candidate polytopes, by the paper's recipe or the default one."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..data.episodes import Data, Episode, count_pairs
from ..errors import DataError, OptionError
from ..numerics import Array, nonzero, square_root
from ..options import ModelOptions
from . import checks
from .candidates import Candidates, Polytope, ValidationModels
from .deviations import deviation_polytope
from .edmd import Factor, Fit, factorise, fit
from .holding import holding_input, needs_holding
from .locality import near_operating_point
from .observables import Dictionary
from .outliers import without_outliers
from .planning_fit import input_maps, planning_models
from .polytope import threshold_vertices
from .screening import Path, Screen, base_dictionary, delay_ladder, term_pool, terms_are_free
from .sticking import without_sticking
from .terms import Term
from .windows import sample, thin

MOST_OBSERVABLES = 64
"""The default preset adds no delay past this size."""
MAX_DATASETS = 16
_MAX_ENTRIES = 1_000_000
_VALIDATION_TERMS = 12
_MANY_STATES = 8
"""With more, the gain is on the history alone, and the terms serve only the reference model."""
_STARTS = 32
_KNOCK_INTERVAL, _ACTUATOR_NOISE = 200, 0.3
"""The default disturbance is the residuals, a recorded state once in so many steps, and noise on
the inputs of this share of their recorded size."""
_EXACT = 1e-6
"""A residual below this share of its observable is rounding."""


def merged(datasets: list[list[Episode]]) -> list[list[Episode]]:
    """Deal data sets into as many as a design can take; one with an idle input joins another."""

    def excited(group: list[Episode]) -> bool:
        ends = [end for e in group for end in (e.u.min(axis=0), e.u.max(axis=0))]
        return bool(np.ptp(ends, axis=0).all())

    ordered = sorted(datasets, key=excited, reverse=True)
    count = min(MAX_DATASETS, max(1, sum(map(excited, datasets))))
    return [[e for group in ordered[first::count] for e in group] for first in range(count)]


def _disturbance(d: Dictionary, pooled: Fit, whole: Factor, options: ModelOptions) -> Array | None:
    """Return the B_w common to all models, or None where each model's own estimate is used."""
    if options.Bw is not None:
        given = np.array(options.Bw).reshape(len(options.Bw), -1)
        if len(given) not in (d.n, d.size) or not given.any():
            raise OptionError(
                f"Bw has {len(given)} rows; it needs one for each of the {d.n} states or of the "
                f"{d.size} observables, and must not be all zeros"
            )
        return np.pad(given, ((0, d.size - len(given)), (0, 0)))
    if pooled.Bw.size:
        return None
    if options.preset == "paper":
        return np.ones((d.size, 1))
    # The residuals alone would leave the gain free wherever the data is exact.
    noise = np.zeros((d.size, len(d.fitted)))
    noise[d.fitted] = pooled.noise
    recorded = whole.R[:, : d.size].T / np.sqrt(whole.count * _KNOCK_INTERVAL)
    actuators = np.zeros((d.size, d.p))
    sizes = whole.rms[d.size : d.size + d.p]
    actuators[: d.n] = _ACTUATOR_NOISE * sizes * d.held_input_effect(pooled.rows)
    return square_root(np.hstack([noise, recorded, actuators]))


def enclose(data: Data, d: Dictionary, options: ModelOptions, constant: bool = False) -> Polytope:
    """Fit a model to each part of the data, and enclose the models."""
    factors = [factorise(part, d) for part in data.parts]
    whole = Factor.pool(factors)
    halves = [Factor.pool(factors[i::2]) for i in (0, 1)]
    fits = [fit(factor, d, constant=constant) for factor in (*factors, whole, *halves)]
    pooled, scale = fits[-3], nonzero(whole.rms[: d.size])
    Bw = _disturbance(d, pooled, whole, options)
    models = np.array([np.hstack([f.rows, f.Bw if Bw is None else Bw[d.fitted]]) for f in fits])
    shifted = np.zeros((d.depth - d.n, pooled.Bw.shape[1])) if Bw is None else Bw[d.n : d.depth]
    vertices, nominal = models[:-2], models[-3]
    if options.preset == "paper":
        blocks = ["A"] * d.size + ["B"] * d.p + ["Bw"] * shifted.shape[1]
        columns = [index for index, block in enumerate(blocks) if block in options.vary]
        vertices, nominal = threshold_vertices(models[:-3], options.h, columns), models[0]
    error = np.maximum(np.linalg.norm(pooled.noise[: d.n], axis=1), _EXACT * scale[: d.n])
    return Polytope(d, vertices, nominal, models[-2:], shifted, scale, error)


def _with_regions(polytope: Polytope, maps: list[Array]) -> Polytope:
    """Add the nominal model with each of the matrices `maps` in front of its inputs."""
    d, regional = polytope.dictionary, np.tile(polytope.nominal, (len(maps), 1, 1))
    for first in (*range(d.past_inputs, d.depth, d.p), d.size):
        regional[:, :, first : first + d.p] = polytope.nominal[:, first : first + d.p] @ maps
    return replace(polytope, regional=regional)


def _validation_models(data: Data, d: Dictionary, constant: bool, seed: int) -> ValidationModels:
    rng = np.random.default_rng(seed)
    halves = [thin(half, 100_000) for half in data.halves]
    fits = [fit(factorise(half, d), d, constant=constant) for half in halves]
    rows = [each.rows[: d.n] for each in fits]
    # White noise on a state enters its own residual once, and again through each delay.
    own = np.array([rows[0][i, i : d.past_inputs : d.n] for i in range(d.n)])
    noise = np.linalg.norm(fits[0].noise[: d.n], axis=1) / np.sqrt(1 + (own**2).sum(axis=1))
    histories = [sample(half, d).history for half in halves]
    starts = [history[:, rng.integers(history.shape[1], size=_STARTS)] for history in histories]
    seen = np.hstack([*histories, np.zeros((d.depth, 1))])
    return ValidationModels(
        d, np.array(rows), np.array(starts), np.array([seen.min(1), seen.max(1)]), noise
    )


def _term_sets(terms: tuple[Term, ...]) -> list[tuple[Term, ...]]:
    """Return the leading terms alone and together."""
    leading = terms[:4]
    sets = [(term,) for term in leading] + [leading[:count] for count in range(2, 5)]
    return [chosen for chosen in dict.fromkeys(sets) if chosen]


def _screen(data: Data, base: Dictionary, ladder: list[int]) -> tuple[list[Path], Path, Dictionary]:
    """Return the path of each depth, the shallowest of the best, and that one's dictionary."""
    screen = Screen(data, base, ladder[-1], term_pool(base))
    paths = [screen.path(delays, _VALIDATION_TERMS) for delays in ladder]
    best = next(path for path in paths if path.score <= min(p.score for p in paths) + 0.03)
    return paths, best, replace(base, delays=best.delays, terms=base.terms + best.terms)


def _default(
    data: Data, base: Dictionary, options: ModelOptions
) -> tuple[Data, list[Polytope], ValidationModels]:
    """Return the data that was used, the candidate polytopes and their validation models."""
    if len(data.parts) > MAX_DATASETS:
        raise OptionError(
            f"too large: {len(data.parts)} data sets, and the limit is {MAX_DATASETS}; group the "
            "episodes into fewer, or pass them all as one, which is then split"
        )
    ladder = delay_ladder(data, base, options, MOST_OBSERVABLES)
    paths, best, richest = _screen(data, base, ladder)
    cleaned = without_outliers(data, replace(richest, delays=ladder[-1]))
    trim = options.operating_input is None and (
        options.operating_point is not None
        or (best.constant and terms_are_free(options) and needs_holding(cleaned, richest))
    )
    if trim:
        base = replace(base, u0=holding_input(cleaned.spans, cleaned, richest))
    if trim or cleaned is not data:
        data = cleaned
        paths, best, richest = _screen(data, base, ladder)
    if options.Bw is not None and len(options.Bw) != base.n:
        candidates = [base]  # a row for each observable fixes the dictionary
    else:
        candidates = [replace(base, delays=delays) for delays in ladder if delays <= best.delays]
        if terms_are_free(options) and base.n <= _MANY_STATES:
            candidates += [
                replace(base, delays=path.delays, terms=base.terms + terms)
                for path in dict.fromkeys([paths[0], best])
                for terms in _term_sets(path.terms)
            ]
    candidates.sort(key=lambda d: (len(d.terms), d.delays))
    polytopes = [enclose(data, d, options, best.constant) for d in candidates]
    return data, polytopes, _validation_models(data, richest, best.constant, options.seed)


def _sustained_rates(data: Data) -> Array:
    far, rates = np.ptp(data.extent("u"), axis=0) / 2, np.zeros(data.episodes[0].u.shape[1])
    for e, start, stop in thin(data.spans, 20_000):
        u = e.u[start:stop]
        for steps in 2 ** np.arange((len(u) - 1).bit_length()):
            change = np.abs(u[steps:] - u[:-steps]).max(axis=0)
            rates = np.maximum(rates, (change >= far) * change / (steps * data.dt))
    return rates


def _default_candidates(data: Data, base: Dictionary, options: ModelOptions) -> Candidates:
    def gathered(data: Data) -> tuple[Data, Candidates]:
        used, polytopes, validation = _default(data, base, options)
        d, samples = validation.dictionary, count_pairs(used.spans)
        ladder = sorted({polytope.dictionary.delays for polytope in polytopes})
        moving = without_sticking(used)
        planning = planning_models(moving, d, ladder)
        model, maps = planning.lifted or planning.linear, input_maps(moving, planning)
        plain = (
            p for p in polytopes if p.dictionary.size == model.signals.size == p.dictionary.depth
        )
        deviations = next((deviation_polytope(moving, model, p) for p in plain), None)
        if maps:
            polytopes = [_with_regions(polytope, maps) for polytope in polytopes]
            deviations = deviations and _with_regions(deviations, maps)
        return used, Candidates(
            data.dt,
            "default",
            polytopes,
            validation,
            data.extent("x"),
            data.extent("u"),
            samples,
            count_pairs(data.spans) - samples,
            planning=planning,
            deviations=deviations,
            input_rates=_sustained_rates(data),
        )

    used, found = gathered(data)
    assert found.validation
    richest = found.validation.dictionary
    if near := near_operating_point(used, richest):
        with suppress(DataError):
            checks.require_variation(near, base)
            return replace(found, local=gathered(near)[1])
    return found


def identify_candidates(data: Data, options: ModelOptions) -> Candidates:
    """Run the identification stage of a design."""
    base = base_dictionary(data, options)
    if options.preset != "paper":
        return _default_candidates(data, base, options)
    if 2**options.h * base.size**2 > _MAX_ENTRIES:
        raise OptionError(
            f"too large: h = {options.h} gives {2**options.h} vertices of {base.size} "
            f"observables, past the limit of {_MAX_ENTRIES:,} entries; lower h, degree or delays"
        )
    polytopes, extents = [enclose(data, base, options)], (data.extent("x"), data.extent("u"))
    return Candidates(data.dt, "paper", polytopes, None, *extents, count_pairs(data.spans), 0)
