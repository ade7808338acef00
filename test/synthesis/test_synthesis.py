from dataclasses import replace

import cvxpy
import numpy as np
import pytest
from plants_for_tests import h2_cost, polytope, worst_inside
from scipy.linalg import solve_discrete_are

from koopman_h2_ros import OptionError, SynthesisError, h2_bound, synthesize
from koopman_h2_ros.synthesis import certificate, lmi, simplex
from koopman_h2_ros.synthesis.problem import Problem

SOLVERS = ("lmi", "direct")
SCALAR = (1, [[1], [0]], [[0], [1]])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(5))
def test_one_vertex_gives_the_riccati_optimum(seed, solver):
    [(A, B)], Bw, Cz, Dzu = case = polytope(seed, vertices=1)
    P = solve_discrete_are(A, B, Cz.T @ Cz, Dzu.T @ Dzu)
    optimum = np.trace(Bw.T @ P @ Bw)
    assert optimum <= synthesize(*case, solver=solver).bound <= optimum * (1 + 1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_gain_and_norm_agree_with_python_control(solver):
    control = pytest.importorskip("control")
    [(A, B)], _, Cz, Dzu = polytope(1, vertices=1)
    Bw = np.eye(len(A))
    result = synthesize([(A, B)], Bw, Cz, Dzu, solver=solver)
    np.testing.assert_allclose(result.gain, -control.dlqr(A, B, Bw, Dzu.T @ Dzu)[0], atol=2e-3)
    loop = control.ss(A + B @ result.gain, Bw, Cz + Dzu @ result.gain, 0, dt=1)
    assert result.bound == pytest.approx(control.norm(loop, 2) ** 2, rel=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(4))
def test_problem_2_is_the_lyapunov_norm(seed, solver):
    case = polytope(seed, vertices=1)
    S = 0.9 * synthesize(*case, solver="direct").gain
    exact = h2_cost(*case[0][0], *case[1:], S)
    assert exact <= h2_bound(*case, S, solver=solver) <= exact * (1 + 1e-4)


@pytest.mark.parametrize("seed", range(16))
def test_bounds_hold_inside_the_polytope(seed):
    case = polytope(seed, vertices=2 + seed % 3, spread=(0.02, 0.06)[seed % 2])
    reference, direct = (synthesize(*case, solver=solver) for solver in SOLVERS)
    for result in (reference, direct):
        assert worst_inside(*case, result.gain) <= result.bound
    assert direct.bound <= 1.15 * reference.bound
    assert h2_bound(*case, reference.gain, solver="lmi") <= reference.bound * (1 + 1e-3)


@pytest.mark.parametrize("seed", range(30))
def test_wide_polytopes_are_refused_or_truly_bounded(seed):
    models, Bw, Cz, Dzu = polytope(seed, spread=0.5)
    models = [(A, B, Bw * (1 + index)) for index, (A, B) in enumerate(models)]
    try:
        result = synthesize(models, Bw, Cz, Dzu, solver="direct")
    except SynthesisError as error:
        assert "too far apart" in str(error)
    else:
        assert worst_inside(models, Bw, Cz, Dzu, result.gain) <= result.bound


@pytest.mark.parametrize("solver", SOLVERS)
def test_stable_vertices_around_an_unstable_middle_get_no_bound(solver):
    upper, B = np.array([[0.0, 3.0], [0.0, 0.0]]), np.zeros((2, 1))
    with pytest.raises(SynthesisError):
        h2_bound([(upper, B), (upper.T, B)], np.eye(2), np.eye(2), B, B.T, solver=solver)


@pytest.mark.parametrize("solver", [*SOLVERS, "auto"])
def test_infeasible_and_unstabilisable(solver):
    with pytest.raises(SynthesisError, match="too far apart.*infeasible"):
        synthesize([(1.1, 1), (1.1, -1)], *SCALAR, solver=solver)
    with pytest.raises(SynthesisError, match="unstabilisable"):
        synthesize([(1.1, 0)], *SCALAR, solver=solver)


def test_a_crashed_solver_gives_no_gain(monkeypatch):
    def panic(*_, **__):
        raise BaseException("panic")

    monkeypatch.setattr(cvxpy.Problem, "solve", panic)
    with pytest.raises(SynthesisError, match="crashed"):
        synthesize(*polytope(0), solver="lmi")


def test_a_solver_that_claims_too_much_is_caught(monkeypatch):
    honest = cvxpy.Problem.solve

    def shrink(programme, **how):
        honest(programme, **how)
        for variable in programme.variables():
            variable.value = 0.9 * variable.value

    monkeypatch.setattr(cvxpy.Problem, "solve", shrink)
    with pytest.raises(SynthesisError, match="inaccurate"):
        synthesize(*polytope(0), solver="lmi")


def test_a_bound_below_a_vertex_is_caught(monkeypatch):
    monkeypatch.setattr(lmi, "solve_lmi", lambda _: (np.array([[-0.5]]), 1.0))
    with pytest.raises(SynthesisError, match="inaccurate"):
        synthesize([(1.0, 1.0)], *SCALAR, solver="lmi")


def test_verify_rejects_a_cost_to_go_that_is_too_low():
    problem, S = Problem.checked([(1.0, 1.0)], *SCALAR), np.array([[-0.5]])
    exact = 1.25 / 0.75
    assert certificate.verify(problem, S, np.full((1, 1, 1), exact * 1.001), 1) > exact
    assert certificate.verify(problem, S, np.full((1, 1, 1), exact * 0.999), 1) is None


@pytest.mark.parametrize("shape", [(3,), (2, 2), (2, 3, 2)], ids=str)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_bernstein_products_are_exact(shape, degree):
    rng = np.random.default_rng(degree)
    P, M = (rng.standard_normal((simplex.count(shape, k), 2, 2)) for k in (degree, 1))
    P += P.transpose(0, 2, 1)
    at = np.linalg.inv(simplex.interpolator(shape, degree + 2))
    values = np.tensordot(at, simplex.congruence(P, shape, degree, M), 1)
    inner = np.tensordot(at, simplex.congruence(P, shape, degree), 1)
    outer = np.tensordot(simplex.lattice(shape, degree + 2), M, 1)
    np.testing.assert_allclose(values, outer.transpose(0, 2, 1) @ inner @ outer, atol=1e-8)


def test_a_box_with_stable_corners_around_an_unstable_middle_gets_no_bound():
    upper, B = np.array([[0.0, 5.0], [0.0, 0.0]]), np.zeros((2, 1))
    corners = [(A, B) for A in (upper, 0 * upper, 0 * upper, upper.T)]
    box = replace(Problem.checked(corners, np.eye(2), np.eye(2), B), box=(2, 2))
    assert certificate.certify([box], B.T, certificate.Budget(1e6)) is None


@pytest.mark.parametrize("solver", SOLVERS)
def test_units_do_not_matter(solver):
    models, Bw, Cz, Dzu = case = polytope(2)
    T = np.diag(np.geomspace(1e-3, 1e3, len(Bw)))
    scaled = [(T @ A @ np.linalg.inv(T), T @ B) for A, B in models]
    result = synthesize(scaled, T @ Bw, Cz @ np.linalg.inv(T), Dzu, solver=solver)
    assert result.bound == pytest.approx(synthesize(*case, solver=solver).bound, rel=0.03)


def test_oversized_problems_are_refused():
    n = 60
    case = [(np.eye(n) / 2, np.ones((n, 1)))] * 1024, np.ones(n), np.eye(n), np.ones(n)
    for solver in [*SOLVERS, "auto"]:
        with pytest.raises(SynthesisError, match="too large"):
            synthesize(*case, solver=solver)


@pytest.mark.parametrize(
    ("vertices", "message"),
    [([], "non-empty"), ([(np.nan, 1)], "NaN"), ([(1, 1), (1, [[1, 2]])], "shape"), (3, "list")],
)
def test_bad_matrices_are_named(vertices, message):
    with pytest.raises(OptionError, match=message):
        synthesize(vertices, *SCALAR)
