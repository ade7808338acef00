"""Synthesis on a given polytope: the choice of solver, and the last check of its answer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import OptionError, SynthesisError
from ..numerics import Array, single_threaded
from ..options import GainOptions
from . import certificate, direct, lmi
from .problem import Problem, as_matrix
from .riccati import UNSTABILISABLE, stuck_pole, vertex_costs

SMALL = 30_000
"""Up to this `lmi.work`, about 5 observables on 4 vertices, ``auto`` starts with the LMI."""
_AFFORDABLE = 1_000_000
"""Up to this, it falls back on the LMI when the direct solver fails."""


@dataclass(frozen=True)
class Synthesis:
    """A gain S, for ``u = S g``, and the certified bound on its squared H2 norm."""

    gain: Array
    bound: float
    solver: str


def release(problem: Problem, gain: Array, bound: float | None, solver: str) -> Synthesis:
    """Pass a gain only if each vertex's exact cost respects its certificate."""
    if bound is None:
        raise SynthesisError("no certificate was found for the gain")
    worst = vertex_costs(problem, gain).max()
    if not worst <= bound < np.inf:
        raise SynthesisError(
            f"the solver's answer is inaccurate: a vertex costs {worst:.6g}, "
            f"above the bound {bound:.6g}"
        )
    return Synthesis(gain, float(bound), solver)


def solve(problem: Problem, solver: str) -> Synthesis:
    """Minimise the worst-case cost with the given solver, or with the one that fits the size."""
    order = [solver]
    if solver == "auto":
        work = lmi.work(problem)
        order = (
            ["lmi", "direct"] if work <= SMALL else ["direct", "lmi"][: 1 + (work < _AFFORDABLE)]
        )
        if not certificate.fits(problem) and lmi.fits(problem):
            order = ["lmi"]
    failures: list[str] = []
    for name in order:
        try:
            gain, bound = lmi.solve_lmi(problem) if name == "lmi" else direct.solve_direct(problem)
            return release(problem, gain, bound, name)
        except SynthesisError as error:
            if str(error).startswith("too large") and not failures:
                raise
            failures.append(str(error))
    raise diagnosis(problem, failures[0])


def diagnosis(problem: Problem, failure: str) -> SynthesisError:
    """Return the refusal of a problem on which a solver ended with `failure`."""
    scaled = problem.normalised().problem
    for A, B in zip(scaled.A, scaled.B, strict=True):
        if (pole := stuck_pole(A, B)) is not None:
            cause = f"no input reaches a pole of size {pole:.4g}, so the problem is infeasible"
            return SynthesisError(UNSTABILISABLE.format(cause))
    if len(problem.A) == 1:
        return SynthesisError(UNSTABILISABLE.format(failure))
    return SynthesisError(
        f"the models are too far apart for one certified gain: {failure}. Record more data, "
        "with stronger excitation and under the same conditions, or use fewer observables"
    )


def synthesize(
    vertices: Any, Bw: ArrayLike, Cz: ArrayLike, Dzu: ArrayLike, solver: str = GainOptions.solver
) -> Synthesis:
    """Find a state-feedback gain with a certified H2 bound over a polytope of models.

    The models are ``g+ = A g + B u + Bw w`` with the output ``z = Cz g + Dzu u``.

    Parameters
    ----------
    vertices : list of (A, B) or (A, B, Bw)
        The polytope's vertices, (N, N) and (N, p); a vertex may have its own `Bw`.
    Bw : (N, q) array
    Cz, Dzu : (d, N) and (d, p) arrays
    solver : {"auto", "lmi", "direct"}

    Returns
    -------
    Synthesis
        ``gain``, (p, N), for ``u = gain @ g``; ``bound``, on the squared H2 norm of every
        fixed model in the vertices' convex hull; and the ``solver`` that found them.

    Examples
    --------
    >>> result = synthesize([(0.9, 1), (1.2, 1)], 1, [[1], [0]], [[0], [1]], solver="direct")
    >>> round(result.bound, 2)
    1.95
    """
    solver = GainOptions.parse({"solver": solver}).solver
    with single_threaded():
        return solve(Problem.checked(vertices, Bw, Cz, Dzu), solver)


def h2_bound(
    vertices: Any,
    Bw: ArrayLike,
    Cz: ArrayLike,
    Dzu: ArrayLike,
    gain: ArrayLike,
    solver: str = GainOptions.solver,
) -> float:
    """Certify a given gain: bound its squared H2 norm over the polytope.

    The arguments are those of `synthesize`. ``solver="lmi"`` is the paper's Problem 2.

    >>> round(h2_bound([(1.0, 1.0)], 1, [[1]], [[0]], gain=[[-0.5]]), 4)
    1.3333
    """
    solver = GainOptions.parse({"solver": solver}).solver
    problem = Problem.checked(vertices, Bw, Cz, Dzu)
    S = as_matrix("gain", gain, problem.B.shape[2])
    if S.shape[1] != problem.size:
        raise OptionError(f"gain has {S.shape[1]} columns; it needs {problem.size}, as A has")
    with single_threaded():
        if not np.isfinite(vertex_costs(problem, S)).all():
            raise SynthesisError("the gain leaves a vertex unstable, so it has no H2 bound")
        bound = (
            lmi.solve_lmi(problem, S)[1] if solver == "lmi" else certificate.certify([problem], S)
        )
        return release(problem, S, bound, solver).bound
