"""The LQR gain, and the exact H2 cost of a gain on single models."""

import warnings

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from ..errors import SynthesisError
from ..numerics import Array, spectral_radius
from .problem import Problem

UNSTABILISABLE = (
    "the model is unstabilisable: {}. Record data in which the inputs visibly move every "
    "unstable state, or drop the states and terms that they cannot reach"
)


def stuck_pole(A: Array, B: Array) -> float | None:
    """Return the magnitude of an unstable pole that no input reaches, if there is one."""
    for pole in np.linalg.eigvals(A):
        if abs(pole) >= 1 - 1e-9:
            pencil = np.hstack([A - pole * np.eye(len(A)), B])
            if np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-8 * np.linalg.norm(A):
                return float(abs(pole))
    return None


def lqr(problem: Problem) -> Array:
    """Return the stabilising S, for ``u = S g``, that is optimal on the first vertex."""
    scaled = problem.normalised()
    A, B, C, D = scaled.problem.A[0], scaled.problem.B[0], scaled.problem.Cz, scaled.problem.Dzu
    if (pole := stuck_pole(A, B)) is not None:
        raise SynthesisError(UNSTABILISABLE.format(f"no input reaches a pole of size {pole:.4g}"))
    # A mode on the unit circle that z does not see has no optimum: weigh it slightly.
    for slight in (0.0, 1e-8):
        Q, R = C.T @ C + slight * np.eye(len(A)), D.T @ D + slight * np.eye(B.shape[1])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                P = solve_discrete_are(A, B, Q, R, s=C.T @ D)
            S = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + D.T @ C)
            if spectral_radius(A + B @ S) < 1 - 1e-9:
                return S * scaled.gain
        except (np.linalg.LinAlgError, ValueError):
            continue
    raise SynthesisError(UNSTABILISABLE.format("its Riccati equation has no stabilising solution"))


def vertex_costs(problem: Problem, S: Array) -> Array:
    """Return each vertex's squared H2 norm under `S`; infinite where it is unstable.

    This goes through SciPy, and shares no arithmetic with the solvers that it checks.
    """
    scaled = problem.normalised()
    closed, Z = scaled.problem.closed(S / scaled.gain)
    costs = np.full(len(closed), np.inf)
    for index, (F, Bw) in enumerate(zip(closed, scaled.problem.Bw, strict=True)):
        if np.isfinite(F).all() and spectral_radius(F) < 1:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                P = solve_discrete_lyapunov(F.T, Z.T @ Z)
            costs[index] = np.trace(Bw.T @ P @ Bw) * scaled.cost
    return costs
