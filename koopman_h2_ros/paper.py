"""The recipe of Uchida, Yamashita and Asama, to the letter: ``preset="paper"``.

1. The observables g are the monomials of the state.
2. EDMD fits ``g+ = A g + B u + B_w w`` to each data set.
3. Algorithm 1 makes a polytope of those models.
4. Problem 1 gives the gain of ``u = S g(x)``, and a bound on its H2 norm over the polytope.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .data.episodes import Data, count_pairs
from .errors import OptionError
from .identification.candidates import Candidates
from .identification.model import Model
from .identification.observables import Dictionary
from .identification.polytope import enclose
from .identification.screening import base_dictionary, terms_are_free
from .law.margins import Margins
from .numerics import Array
from .options import GainOptions, ModelOptions
from .synthesis.design import Certified, Design, baseline, design_of, refuse_margins
from .synthesis.objective import Objective

_MAX_ENTRIES = 1_000_000


def dictionary(data: Data, options: ModelOptions) -> Dictionary:
    """Return the observables: those up to degree 2, unless the options choose others."""
    return base_dictionary(data, replace(options, degree=2) if terms_are_free(options) else options)


def model(data: Data, options: ModelOptions) -> Model:
    """Return the EDMD model of all the data."""
    return Model.fitted(data.spans, dictionary(data, options), data.dt, constant=False)


def threshold_vertices(models: Array, h: int, columns: Sequence[int]) -> Array:
    """Algorithm 1: return the corners of the box over the `h` entries that vary most.

    `models` is a stack of ``[A B B_w]``, and only the entries in its `columns` compete. All other
    entries are at their mean.

    >>> threshold_vertices(np.array([[[1.0, 0.0]], [[3.0, 1.0]]]), 1, [0, 1])[:, 0].tolist()
    [[3.0, 0.5], [1.0, 0.5]]
    """
    low, high = models.min(axis=0), models.max(axis=0)
    spread = (high - low)[:, columns]
    vertices = models.mean(axis=0)[None]
    for rank in np.argsort(-spread, axis=None, kind="stable")[:h]:
        row, column = rank // len(columns), columns[rank % len(columns)]
        upper, lower = vertices.copy(), vertices.copy()
        upper[:, row, column], lower[:, row, column] = high[row, column], low[row, column]
        vertices = np.concatenate([upper, lower])
    return vertices


def candidates(data: Data, options: ModelOptions) -> Candidates:
    """Fit a model to each data set, and return their polytope."""
    d = dictionary(data, options)
    if 2**options.h * d.size**2 > _MAX_ENTRIES:
        raise OptionError(
            f"too large: h = {options.h} gives {2**options.h} vertices of {d.size} "
            f"observables, past the limit of {_MAX_ENTRIES:,} entries; lower h, degree or delays"
        )
    is_recorded = data.episodes[0].w is not None
    hull = enclose(data, d, options.Bw or (None if is_recorded else [1.0] * d.size))
    models = hull.vertices[: len(data.parts)]
    matrices = ["A"] * d.size + ["B"] * d.p + ["Bw"] * hull.shifted_Bw.shape[1]
    columns = [index for index, name in enumerate(matrices) if name in options.vary]
    vertices = threshold_vertices(models, options.h, columns)
    polytope = replace(hull, vertices=vertices, nominal=models[0])
    extents = data.extent("x"), data.extent("u")
    return Candidates(data.dt, "paper", [polytope], None, *extents, count_pairs(data.spans), 0)


def check(options: GainOptions) -> None:
    """Refuse what the paper's design does not have."""
    refuse_margins(options)
    if options.response_time:
        raise OptionError("response_time needs the default preset; the paper's takes weights")


def design(found: Candidates, options: GainOptions) -> Design:
    """Solve Problem 1 on the polytope; or, for a baseline, on the first data set's model."""
    check(options)
    objective = Objective.of(replace(options, state_weights=options.state_weights or [1.0]), found)
    objective.require_integral_weights()
    (polytope,) = found.polytopes
    models = polytope.vertices if options.method == "robust" else polytope.nominal[None]
    problem = objective.problem(polytope, models, scaled=False)
    result = baseline(
        problem, options.method, "lmi" if options.solver == "auto" else options.solver
    )
    # The polytope need not hold any model of the data, so its centre stands for them.
    centre = models.mean(axis=0) if len(models) > 1 else polytope.nominal
    certified = Certified(problem, result, Margins())
    return design_of(found, polytope, objective, certified, options, centre=centre)
