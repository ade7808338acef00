"""Direct minimisation of the vertices' H2 costs over the gain.

The cost is infinite outside the stabilising gains, which SciPy's line searches do not
allow for; hence the short BFGS loop here.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import SynthesisError
from ..numerics import Array, spectral_radius, transpose
from . import certificate, simplex
from .problem import Lyapunov, Problem
from .riccati import lqr

WORST_CASE = (8.0, 64.0)
"""Powers b of the objective ``log(sum(cost ** b)) / b``, minimised in turn."""
_ROUNDS = ((1, 1e-7), (3, 1e-3), (4, 1e-1))
"""The vertices alone usually do. If the certificate is loose or missing, a finer lattice of
interior models joins the objective, and every mode is given more weight."""


class _Point(NamedTuple):
    value: float
    gradient: Array
    left: Array
    right: Array
    """Near an optimum of one vertex, the Hessian maps a step E to ``left @ E @ right``."""


def _evaluate(problem: Problem, S: Array, power: float, slight: float) -> _Point | None:
    """Evaluate the objective. `slight` weighs every mode, so that none drifts to the edge."""
    F, Z = problem.closed(S)
    lyapunov = Lyapunov(F)
    if not lyapunov.stable:
        return None
    everywhere = slight * np.eye(problem.size)
    noise = problem.Bw @ transpose(problem.Bw) + everywhere
    P, Q = lyapunov.cost_to_go(Z.T @ Z + everywhere), lyapunov.gramian(noise)
    costs = (P * noise).sum(axis=(1, 2))
    if not costs.min() > 0:
        return None
    shares = (costs / costs.max()) ** power
    value = np.log(costs.max()) + np.log(shares.sum()) / power
    shares /= shares.sum()
    BP, D, seen = transpose(problem.B) @ P, problem.Dzu, problem.seen
    return _Point(
        float(value),
        2 * np.tensordot(shares / costs, (D.T @ Z + BP @ F) @ Q[:, :, :seen], 1),
        2 * np.tensordot(shares, D.T @ D + BP @ problem.B, 1),
        np.tensordot(shares / costs, Q[:, :seen, :seen], 1),
    )


def _inverse(M: Array) -> Array:
    return np.linalg.inv(M + (1e-10 * np.trace(M) + 1e-300) * np.eye(len(M)))


def _descend(problem: Problem, S: Array, power: float, steps: int, slight: float) -> Array:
    """Run limited-memory BFGS from a gain that stabilises every vertex."""
    point = _evaluate(problem, S, power, slight)
    memory: list[tuple[Array, Array, float]] = []
    length = 1.0
    for _ in range(steps):
        if point is None:
            break
        direction, weights = point.gradient, []
        for step, change, inner in reversed(memory):
            weights.append(np.vdot(step, direction) / inner)
            direction = direction - weights[-1] * change
        direction = _inverse(point.left) @ direction @ _inverse(point.right)
        for (step, change, inner), weight in zip(memory, reversed(weights), strict=True):
            direction = direction + step * (weight - np.vdot(change, direction) / inner)
        slope = float(np.vdot(direction, point.gradient))
        if slope < 1e-5:
            break
        length = min(1.0, 4 * length)
        for _ in range(20):
            trial = _evaluate(problem, S - length * direction, power, slight)
            if trial is not None and trial.value <= point.value - 1e-4 * length * slope:
                break
            length *= 0.35
        else:
            break
        step, change = -length * direction, trial.gradient - point.gradient
        if (inner := float(np.vdot(step, change))) > 0:
            memory = [*memory[-14:], (step, change, inner)]
        S, point = S + step, trial
    return S


def _stabilise(problem: Problem, S: Array, rounds: int = 40) -> Array:
    """Find a gain that stabilises every vertex, by discounting less and less."""
    previous, slack = np.inf, 0.1
    for _ in range(rounds):
        radius = float(spectral_radius(problem.closed(S)[0]).max())
        if radius < 1 - 1e-8:
            return S
        if radius > previous - 0.1 * slack * (radius - 1) - 1e-7:
            slack /= 4
            if slack < 1e-4:
                break
        previous = radius
        discount = 1 / (radius * (1 + slack))
        discounted = replace(problem, A=problem.A * discount, B=problem.B * discount)
        S = _descend(discounted, S, 2.0, 15, slight=1e-2)
    raise SynthesisError(
        "the problem looks infeasible: no gain was found that stabilises every model "
        f"(the best leaves a pole of size {min(radius, previous):.4g})"
    )


def minimise(
    problem: Problem, S: Array, weights: Array, steps: int, power: float = 1.0, slight: float = 1e-7
) -> Array:
    """Return the gain near `S` of the least weighted mean cost of the vertices.

    `steps` bounds the work. There is no certificate.
    """
    scaled = problem.normalised()
    weighted = replace(scaled.problem, Bw=scaled.problem.Bw * np.sqrt(weights)[:, None, None])
    start = _stabilise(scaled.problem, S / scaled.gain, min(40, steps**2 // 16))
    return _descend(weighted, start, power, steps, slight) * scaled.gain


def solve_direct(problem: Problem) -> tuple[Array, float]:
    """Return a gain of locally least worst-case cost, and its certified bound over the polytope."""
    certificate.require_fit(problem)
    scaled = problem.normalised()
    working, vertices = scaled.problem, len(problem.A)
    try:
        S = lqr(working.centre())
    except SynthesisError:
        raise SynthesisError(
            "the problem is infeasible: no gain stabilises the model at the polytope's centre"
        ) from None
    found: list[tuple[Array, float]] = []
    for degree, slight in _ROUNDS:
        while degree > 1 and simplex.count(problem.shape, degree) * problem.size**2 > 200_000:
            degree -= 1
        points = working.at(simplex.lattice(problem.shape, degree))
        if vertices > 1:
            try:
                S = _stabilise(points, S)
            except SynthesisError:
                if found:
                    break
                raise
            for power in WORST_CASE:
                S = _descend(points, S, power, 40, slight)
        gain = S * scaled.gain
        if (bound := certificate.certify([problem], gain)) is not None:
            found.append((gain, bound))
            seen = _evaluate(points, S, 1e3, 0.0)
            if seen is None or degree > 1 or bound <= 1.1 * np.exp(seen.value) * scaled.cost:
                break
    if not found:
        raise SynthesisError("a gain stabilises the vertices, but no certificate covers the rest")
    return min(found, key=lambda result: result[1])
