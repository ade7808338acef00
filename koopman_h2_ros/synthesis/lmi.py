"""Problems 1, 2 and 3 of the paper, in cvxpy on Clarabel.

Problem 3 is Problem 1 on one vertex, and Problem 2 is Problem 1 with ``L = S X`` for a given S.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import SynthesisError
from ..numerics import Array, symmetric
from .problem import Problem

MAX_WORK = 12_000_000
"""The largest `work` accepted: about 28 observables on 4 vertices, 1 GB and some minutes."""
MAX_VERTICES = 256

MARGINS = (1e-8, 1e-6, 1e-4)
"""The strict ``M > 0`` is posed as ``M >= margin * I`` on the normalised problem. The solver
may miss that by its tolerance, so a larger margin is tried where the result is not positive."""


def work(problem: Problem) -> int:
    """Count the entries of the dense blocks that the solver factors at each iteration."""
    orders = (2 * problem.size + problem.Bw.shape[2], problem.size + len(problem.Cz))
    return len(problem.A) * sum((order * (order + 1) // 2) ** 2 for order in orders)


def fits(problem: Problem) -> bool:
    """Tell whether the problem is within the LMI's limit of size."""
    return work(problem) <= MAX_WORK and len(problem.A) <= MAX_VERTICES


def _inequalities(
    problem: Problem, X: Any, L: Any, P: list[Any], W: list[Any], block: Callable[..., Any]
) -> list[Any]:
    """Return M1 and M2 of every vertex, from variables or from numbers."""
    output = problem.Cz @ X + problem.Dzu @ L
    zero, identity = np.zeros(problem.Bw.shape[1:]), np.eye(problem.Bw.shape[2])
    matrices = []
    for A, B, Bw, P_i, W_i in zip(problem.A, problem.B, problem.Bw, P, W, strict=True):
        step, slack = A @ X + B @ L, X + X.T - P_i
        matrices.append(block([[W_i, output], [output.T, slack]]))
        matrices.append(block([[P_i, step, Bw], [step.T, slack, zero], [Bw.T, zero.T, identity]]))
    return matrices


def _positive(M: Array) -> bool:
    """Tell whether `M` is positive definite by more than rounding could fake."""
    if not np.isfinite(M).all() or M.diagonal().min() <= 0:
        return False
    root = np.sqrt(M.diagonal())
    return bool(np.linalg.eigvalsh(symmetric(M) / np.outer(root, root))[0] > 1e-13 * len(M))


def _attempt(problem: Problem, margin: float, S: Array | None) -> tuple[Array, float] | str:
    """Return a verified gain and bound, or what went wrong."""
    import cvxpy as cp

    size, outputs = problem.size, len(problem.Cz)
    seen, hidden, bound = problem.seen, problem.hidden, cp.Variable()
    # With this block of X zero, and of L, the gain L X^-1 is zero on the hidden entries.
    X_seen, zero = cp.Variable((seen, seen)), np.zeros((seen, hidden))
    X = cp.vstack([cp.hstack([X_seen, zero]), cp.Variable((hidden, size))]) if hidden else X_seen
    L_seen = cp.Variable((problem.B.shape[2], seen)) if S is None else S @ X_seen
    L = L_seen @ np.eye(seen, size) if hidden else L_seen
    P = [cp.Variable((size, size), symmetric=True) for _ in problem.A]
    W = [cp.Variable((outputs, outputs), symmetric=True) for _ in problem.A]
    constraints = [cp.trace(W_i) <= bound for W_i in W] + [
        M >> margin * np.eye(M.shape[0]) for M in _inequalities(problem, X, L, P, W, cp.bmat)
    ]
    programme = cp.Problem(cp.Minimize(bound), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            programme.solve(solver=cp.CLARABEL)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Clarabel is not an Exception
        return f"the solver crashed ({type(error).__name__})"
    if programme.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return "infeasible"
    if X.value is None:
        return f"the solver ended as {programme.status}"
    try:
        gain = np.linalg.solve(X_seen.value.T, L_seen.value.T).T if S is None else S
    except np.linalg.LinAlgError:
        return "the solver's answer is singular"
    # L is rebuilt from the gain, so that the check is of the gain that is released.
    P_found, W_found = [P_i.value for P_i in P], [np.asarray(W_i.value) for W_i in W]
    L_found = problem.padded(gain) @ X.value
    found = _inequalities(problem, X.value, L_found, P_found, W_found, np.block)
    if not all(map(_positive, found)):
        return "the solver's answer is inaccurate: its matrices are not positive definite"
    return gain, max(float(np.trace(W_i)) for W_i in W_found)


def solve_lmi(problem: Problem, S: Array | None = None) -> tuple[Array, float]:
    """Return the gain and bound of Problem 1, or of Problem 2 if `S` is given."""
    if not fits(problem):
        raise SynthesisError(
            f"too large for the LMI: {problem.size} observables on {len(problem.A)} vertices; "
            f"its limit is about 28 observables on 4 vertices, 14 on 64, and {MAX_VERTICES} "
            'vertices. Use solver="direct", or lower degree, delays or h'
        )
    # The problem as given comes first: with a rank-deficient Bw, the margin picks the gain.
    orders = (True,) if problem.scale is not None else (False, True)
    outcome: tuple[Array, float] | str = ""
    for margin in MARGINS:
        verdicts = []
        for states in orders:
            scaled = problem.normalised(states=states)
            outcome = _attempt(scaled.problem, margin, None if S is None else S / scaled.gain)
            if not isinstance(outcome, str):
                return outcome[0] * scaled.gain, outcome[1] * scaled.cost
            verdicts.append(outcome)
        if "infeasible" in verdicts:
            raise SynthesisError("the LMIs are infeasible")
    raise SynthesisError(f"the LMIs are infeasible or ill-conditioned: {outcome}")
