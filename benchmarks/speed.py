"""Speed of certified synthesis and of EDMD, as ratios to plain cvxpy and to pykoop."""

import tracemalloc
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
import scenarios
from measuring import Targets, timed
from task_plants import TASKS

from koopman_h2_ros import Episode, SynthesisError, synthesize
from koopman_h2_ros.data.episodes import Data, Span
from koopman_h2_ros.identification import default
from koopman_h2_ros.identification.candidates import Polytope
from koopman_h2_ros.identification.edmd import factorise, fit
from koopman_h2_ros.identification.observables import Dictionary
from koopman_h2_ros.identification.terms import monomials
from koopman_h2_ros.law.margins import Margins
from koopman_h2_ros.numerics import Array, single_threaded, spectral_radius
from koopman_h2_ros.options import DesignOptions
from koopman_h2_ros.pipeline import explain
from koopman_h2_ros.synthesis.objective import Objective
from koopman_h2_ros.synthesis.problem import Problem
from koopman_h2_ros.synthesis.robust import certified_sets, with_margins

Case = tuple[list[tuple[Array, Array]], Array, Array, Array]


def plain_cvxpy(vertices: list[tuple[Array, Array]], Bw: Array, Cz: Array, Dzu: Array) -> float:
    """Solve Problem 1 as one would type it from the paper."""
    (n, q), p = Bw.shape, Dzu.shape[1]
    X, L, bound = cp.Variable((n, n)), cp.Variable((p, n)), cp.Variable()
    constraints = []
    for A, B in vertices:
        P, W = cp.Variable((n, n), symmetric=True), cp.Variable((len(Cz),) * 2, symmetric=True)
        z, step, slack, zero = Cz @ X + Dzu @ L, A @ X + B @ L, X + X.T - P, np.zeros((n, q))
        M1 = cp.bmat([[W, z], [z.T, slack]])
        M2 = cp.bmat([[P, step, Bw], [step.T, slack, zero], [Bw.T, zero.T, np.eye(q)]])
        constraints += [cp.trace(W) <= bound, *(M >> 1e-8 * np.eye(M.shape[0]) for M in (M1, M2))]
    return float(cp.Problem(cp.Minimize(bound), constraints).solve(solver=cp.CLARABEL))


def random_case(seed: int, n: int, spread: float = 0.05) -> Case:
    """Return four vertices around a slightly unstable model with three inputs."""
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((n, n)), rng.standard_normal((n, 3))
    A *= 1.05 / spectral_radius(A)
    vertices = [
        (
            A + spread * rng.standard_normal(A.shape) / n**0.5,
            B + spread * rng.standard_normal(B.shape),
        )
        for _ in range(4)
    ]
    return vertices, rng.standard_normal((n, 2)), np.eye(n + 3, n), np.eye(n + 3, 3, -n)


def _kdv(delays: int) -> tuple[Polytope, Objective]:
    options = DesignOptions(delays=delays, degree=1, state_weights=[1.0])
    candidates = default.candidates(Data.gather(scenarios.kdv().datasets(0), 0.01), options)
    return candidates.polytopes[0], Objective.of(options, candidates)


def _case(problem: Problem) -> Case:
    Bw = problem.Bw[0] / np.abs(problem.Bw[0]).max()
    return list(zip(problem.A, problem.B, strict=True)), Bw, problem.Cz, problem.Dzu


def kdv_case(delays: int) -> Case:
    """Return the four models of KdV's data sets, with B_w from the residuals."""
    polytope, objective = _kdv(delays)
    problem = objective.problem(polytope, polytope.vertices[:4])
    return _case(replace(problem, Bw=problem.Bw[:, :, : polytope.dictionary.n]))


def margins(targets: Targets) -> None:
    """Compare the default design's synthesis with the LMI on the same models and corners."""
    task = TASKS["flexible"]
    options = DesignOptions.parse(task.options(integral=True) | {"delays": 2, "degree": 1})
    found = explain(Data.gather([[Episode(*task.record())]], task.dt), options)
    wanted, d = Margins(1.5, 1), found.polytope.dictionary
    problem = Problem.joined(certified_sets(found.problem, d, wanted))
    slow = timed(partial(plain_cvxpy, *_case(problem.normalised().problem)))[0]
    fast = timed(partial(with_margins, found.polytope, found.objective, wanted, "auto"), 3)[0]
    name = f"{problem.size} states, {len(problem.A)} vertices"
    targets.show(f"{name}: plain cvxpy, s", slow)
    targets.show(f"{name}: times faster, certified with margins", slow / fast, least=50)


def synthesis(targets: Targets) -> None:
    """Compare the direct solver with the LMI."""
    direct = partial(synthesize, solver="direct")
    for name, case in (("random", random_case(0, 17)), ("KdV", kdv_case(1))):
        slow, reference = timed(partial(plain_cvxpy, *case))
        fast, result = timed(partial(direct, *case), 3)
        targets.show(f"17 observables, {name}: plain cvxpy, s", slow)
        targets.show(f"17 observables, {name}: times faster, certified", slow / fast, least=50)
        targets.show(f"17 observables, {name}: bound / the LMI's", result.bound / reference, 1.15)
        large = random_case(0, 50) if name == "random" else kdv_case(4)
        ratio = timed(partial(direct, *large))[0] / slow
        targets.show(f"{len(large[1])} observables, {name}: time / plain cvxpy's at 17", ratio, 1)
    ratios = []
    for seed in range(40):
        case = random_case(seed, 2 + seed % 8, (0.02, 0.05, 0.1, 0.2, 0.3)[seed % 5])
        try:
            reference = synthesize(*case, solver="lmi").bound
        except SynthesisError:
            continue
        ratios.append(direct(*case).bound / reference)
    targets.show(f"{len(ratios)} random polytopes: median bound / the LMI's", np.median(ratios))
    targets.show(f"{len(ratios)} random polytopes: largest bound / the LMI's", max(ratios), 1.15)


def _record(samples: int, offset: float = 0.0) -> Episode:
    rng = np.random.default_rng(0)
    return Episode(offset + rng.uniform(-1, 1, (samples, 5)), rng.uniform(-1, 1, (samples, 1)))


def _edmd(episode: Episode) -> tuple[Dictionary, Array]:
    terms = tuple(monomials(range(5), 3))
    d = Dictionary(episode.state_names, episode.input_names, np.zeros(5), np.zeros(1), 0, terms)
    with single_threaded():
        return d, fit(factorise([Span(episode, 0, episode.pairs)], d), d).rows


def _peak(episode: Episode) -> float:
    tracemalloc.start()
    _edmd(episode)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def edmd(targets: Targets) -> None:
    """Compare the fit of 55 observables to 200,000 samples with pykoop's, lifting included."""
    import pykoop

    episode, longer = _record(200_000), _record(2_000_000)
    lifting = pykoop.SplitPipeline([("monomials", pykoop.PolynomialLiftingFn(order=3))])
    theirs = pykoop.KoopmanPipeline([("state", lifting)], regressor=pykoop.Edmd())
    slow = timed(partial(theirs.fit, np.hstack([episode.x, episode.u]), n_inputs=1), 3)[0]
    fast = timed(partial(_edmd, episode), 3)[0]
    targets.show("EDMD: pykoop, s", slow)
    targets.show("EDMD: times faster than pykoop", slow / fast, least=3)
    offset = timed(partial(_edmd, _record(200_000, offset=30.0)), 3)[0]
    targets.show("EDMD, ill-conditioned: times faster than pykoop", slow / offset, least=3)
    targets.show("EDMD, 10 x the samples: time ratio", timed(partial(_edmd, longer))[0] / fast, 12)
    targets.show("EDMD, 10 x the samples: memory ratio", _peak(longer) / _peak(episode), 1.1)
    skewed = _record(20_000, offset=30.0)
    d, rows = _edmd(skewed)
    g = d.lift(skewed.x.T)
    given, wanted = np.vstack([g[:, :-1], skewed.u[:-1].T]), g[:, 1:]
    oracle = np.linalg.lstsq(given.T, wanted.T, 0)[0].T
    excess = np.linalg.norm(wanted - rows @ given) / np.linalg.norm(wanted - oracle @ given)
    name = f"EDMD, condition number {np.linalg.cond(given):.0e}: residual / lstsq's"
    targets.show(name, excess, 1 + 1e-9)
