"""Plants whose exact answers are known."""

from functools import cache
from pathlib import Path

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from task_plants import NONLINEAR, TASKS

from koopman_h2_ros import Episode
from koopman_h2_ros.plants import Duffing

STORED = Path(__file__).parents[1] / "stored"
A = np.array([[0.95, 0.1], [-0.2, 0.85]])
B = np.array([[0.02], [0.2]])


def record(steps=400, seed=0, A=A, B=B, noise=0.0):
    """Return x, one row longer than u, and u."""
    rng = np.random.default_rng(seed)
    u, x = rng.uniform(-1, 1, (steps, B.shape[1])), np.zeros((steps + 1, len(A)))
    for k in range(steps):
        x[k + 1] = A @ x[k] + B @ u[k]
    return x + noise * rng.standard_normal(x.shape), u


def linear_data(**how):
    return [[Episode(*record(seed=seed, **how), dt=0.1)] for seed in range(4)]


def duffing_data(seed=0):
    return [Duffing().dataset(seed, index) for index in range(4)]


def law(name="joint", integral=True, **options):
    """Return the law for one of the benchmarks' tasks; it is designed once."""
    return _designed(name, integral, **options)


@cache
def _designed(name, integral, **options):
    return (TASKS | NONLINEAR)[name].designed(integral, **options)._law


def polytope(seed, vertices=3, spread=0.08):
    """Return the arguments of `synthesize`."""
    rng = np.random.default_rng(seed)
    n, p = rng.integers(2, 5), rng.integers(1, 3)
    A, B = rng.standard_normal((n, n)), rng.standard_normal((n, p))
    A *= rng.uniform(0.7, 1.1) / max(abs(np.linalg.eigvals(A)))
    models = [
        (A + spread * rng.standard_normal(A.shape) / n, B + spread * rng.standard_normal(B.shape))
        for _ in range(vertices)
    ]
    return models, rng.standard_normal((n, 2)), np.eye(n + p, n), np.eye(n + p, p, -n)


def h2_cost(A, B, Bw, Cz, Dzu, S):
    F, Z = A + B @ S, Cz + Dzu @ S
    if max(abs(np.linalg.eigvals(F))) >= 1:
        return np.inf
    return np.trace(Z @ solve_discrete_lyapunov(F, Bw @ Bw.T) @ Z.T)


def worst_inside(models, Bw, Cz, Dzu, S, count=150):
    """Attack a bound at the vertices, on the faces and inside."""
    rng = np.random.default_rng(0)
    mixes = [*np.eye(len(models)), *rng.dirichlet([0.4] * len(models), count)]
    stacks = [np.array(each) for each in zip(*[(*model, Bw)[:3] for model in models], strict=True)]
    return max(h2_cost(*(np.tensordot(a, M, 1) for M in stacks), Cz, Dzu, S) for a in mixes)


def close_loop(controller, x, steps, A=A, B=B, load=0.0, reference=None):
    for _ in range(steps):
        x = A @ x + B @ (controller.step(x, reference) + load)
    return x
