"""The default way from data to candidate polytopes, with the models that will judge them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..data.episodes import Data, Episode, count_pairs
from ..errors import DataError, OptionError
from ..numerics import Array
from ..options import ModelOptions, ranges
from ..options.design import PolytopeOptions
from . import checks
from .candidates import Candidates, Polytope, ValidationModels
from .edmd import factorise, fit
from .forward.deviations import deviation_polytope, input_maps
from .forward.fit import forward_models
from .forward.sticking import without_sticking
from .holding import holding_input, needs_holding
from .locality import near_operating_point
from .observables import Dictionary
from .outliers import without_outliers
from .polytope import enclose
from .screening import Path, Screen, base_dictionary, delay_ladder, term_pool, terms_are_free
from .terms import Term
from .windows import sample, thin

MOST_OBSERVABLES = 64
"""No delay or term is added past this size."""
MAX_DATASETS = 16
_SCREENED_TERMS = 12
_STARTS = 32
_BEYOND = 0.15
"""Samples count up to this share of their range beyond `state_limits`."""


def merged(datasets: list[list[Episode]]) -> list[list[Episode]]:
    """Deal data sets into as many as a design can take; one with an idle input joins another."""

    def excited(group: list[Episode]) -> bool:
        ends = [end for e in group for end in (e.u.min(axis=0), e.u.max(axis=0))]
        return bool(np.ptp(ends, axis=0).all())

    ordered = sorted(datasets, key=excited, reverse=True)
    count = min(MAX_DATASETS, max(1, sum(map(excited, datasets))))
    return [[e for group in ordered[first::count] for e in group] for first in range(count)]


def relevant(data: Data, options: PolytopeOptions) -> Data:
    """Leave out where the plant ran far beyond its limits. A model would bend to explain that."""
    first, limits = data.episodes[0], options.state_limits
    if not limits:
        return data
    n = len(first.state_names)
    low, high = ranges("state_limits", limits[:n] if options.joints else limits, n)
    spare = _BEYOND * (high - low)
    spare[list(options.angle_indices(first.state_names))] = np.inf
    return data.within(low - spare, high + spare)


def _with_regions(polytope: Polytope, maps: list[Array]) -> Polytope:
    """Add the nominal model with each of the matrices `maps` in front of its inputs."""
    d, regional = polytope.dictionary, np.tile(polytope.nominal, (len(maps), 1, 1))
    for first in (*range(d.past_inputs, d.depth, d.p), d.size):
        regional[:, :, first : first + d.p] = polytope.nominal[:, first : first + d.p] @ maps
    return replace(polytope, regional=regional)


def _validation_models(data: Data, d: Dictionary, constant: bool, seed: int) -> ValidationModels:
    """Fit the richest dictionary to each half of the data, by plain EDMD.

    A stiff gain is designed on the forward model, so that one could not show the gain's faults.
    """
    rng, halves = np.random.default_rng(seed), [thin(half, 100_000) for half in data.halves]
    fits = [fit(factorise(half, d), d, constant=constant) for half in halves]
    # White noise on a state enters its own residual once, and again through each delay.
    own = np.array([fits[0].rows[i, i : d.past_inputs : d.n] for i in range(d.n)])
    noise = np.linalg.norm(fits[0].noise[: d.n], axis=1) / np.sqrt(1 + (own**2).sum(axis=1))
    histories = [sample(half, d).history for half in halves]
    starts = [history[:, rng.integers(history.shape[1], size=_STARTS)] for history in histories]
    seen = np.hstack([*histories, np.zeros((d.depth, 1))])
    box = np.array([seen.min(axis=1), seen.max(axis=1)])
    return ValidationModels(
        d, np.array([each.rows[: d.n] for each in fits]), np.array(starts), box, noise
    )


def _term_sets(terms: tuple[Term, ...]) -> list[tuple[Term, ...]]:
    """Return the leading terms alone and together."""
    leading = terms[:4]
    sets = [(term,) for term in leading] + [leading[:count] for count in range(2, 5)]
    return [chosen for chosen in dict.fromkeys(sets) if chosen]


def _screen(data: Data, base: Dictionary, ladder: list[int]) -> tuple[list[Path], Path, Dictionary]:
    """Return the path of each depth, the shallowest of the best, and that one's dictionary."""
    screen = Screen(data, base, ladder[-1], term_pool(base))
    paths = [screen.path(delays, _SCREENED_TERMS) for delays in ladder]
    best = next(path for path in paths if path.score <= min(p.score for p in paths) + 0.03)
    return paths, best, replace(base, delays=best.delays, terms=base.terms + best.terms)


def _dictionaries(
    data: Data, base: Dictionary, options: ModelOptions
) -> tuple[Data, list[Dictionary], Dictionary, bool]:
    """Return the data to use, the candidates, the best predictor, and whether it has an offset."""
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
        found = [base]  # a row for each observable fixes the dictionary
    else:
        found = [replace(base, delays=delays) for delays in ladder if delays <= best.delays]
        if terms_are_free(options):
            found += [
                replace(base, delays=path.delays, terms=base.terms + terms)
                for path in dict.fromkeys([paths[0], best])
                for terms in _term_sets(path.terms)
            ]
    found.sort(key=lambda d: (len(d.terms), d.delays))
    return data, found, richest, best.constant


def _gathered(data: Data, base: Dictionary, options: ModelOptions) -> tuple[Data, Candidates]:
    """Return the data that was used, and all that a design needs of it."""
    used, dictionaries, richest, constant = _dictionaries(data, base, options)
    polytopes = [enclose(used, d, options.Bw, constant) for d in dictionaries]
    moving = without_sticking(used)
    models = forward_models(moving, richest, sorted({d.delays for d in dictionaries}))
    size = models.best.signals.size
    plain = (p for p in polytopes if p.dictionary.size == size == p.dictionary.depth)
    deviations = next((deviation_polytope(moving, models.best, p) for p in plain), None)
    if maps := input_maps(moving, models.best):
        polytopes = [_with_regions(polytope, maps) for polytope in polytopes]
        deviations = deviations and _with_regions(deviations, maps)
    return used, Candidates(
        data.dt,
        "default",
        polytopes,
        _validation_models(used, richest, constant, options.seed),
        data.extent("x"),
        data.extent("u"),
        count_pairs(used.spans),
        count_pairs(data.spans) - count_pairs(used.spans),
        planning=models,
        deviations=deviations,
    )


def candidates(data: Data, options: ModelOptions) -> Candidates:
    """Run the identification of a default design."""
    base = base_dictionary(data, options)
    if len(data.parts) > MAX_DATASETS:
        raise OptionError(
            f"too large: {len(data.parts)} data sets, and the limit is {MAX_DATASETS}; group the "
            "episodes into fewer, or pass them all as one, which is then split"
        )
    used, found = _gathered(data, base, options)
    assert found.validation
    if near := near_operating_point(used, found.validation.dictionary):
        with suppress(DataError):
            checks.require_variation(near, base)
            return replace(found, local=_gathered(near, base, options)[1])
    return found
