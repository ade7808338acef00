"""What the margins certify, checked on plants that are built here and not by the package."""

import re
from dataclasses import replace

import numpy as np
import pytest
import scenarios
from plants_for_tests import A, B, h2_cost, linear_data, record
from task_plants import TASKS

from koopman_h2_ros import Controller, Episode, OptionError, SynthesisError, design
from koopman_h2_ros.data.episodes import Data
from koopman_h2_ros.options import DesignOptions
from koopman_h2_ros.pipeline import identification_stage, synthesis_stage
from koopman_h2_ros.synthesis import certificate


def altered(proof, vertex, delays, n, factors, late):
    """Return a vertex whose plant gets `factors` times its commands, `late` of a period later."""
    A, B, Bw = (np.array(proof[name][vertex]) for name in ("A", "B", "Bw"))
    size, p, first = len(A), len(factors), n * (delays + 1)
    columns = [size + p + np.arange(p), *(first + p * i + np.arange(p) for i in range(delays))]
    columns.append(size + np.arange(p))
    model = np.zeros((size + p, size + 2 * p))
    model[:size, :size], model[:size, size + p :] = A, B
    model[size + np.arange(p), columns[-2]] = 1
    effects = [model[:n, age] * factors for age in columns[:-1]]
    model[:n, np.concatenate(columns)] = 0
    for effect, now, later in zip(effects, columns, columns[1:], strict=False):
        model[:n, now] += (1 - late) * effect
        model[:n, later] += late * effect
    Cz = np.pad(proof["Cz"], ((0, 0), (0, p)))
    return (
        model[:, : size + p],
        model[:, size + p :],
        np.pad(Bw, ((0, p), (0, 0))),
        Cz,
        proof["Dzu"],
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_holds_anywhere_in_the_margins(seed):
    rng = np.random.default_rng(seed)
    p, delays = 1 + seed % 2, seed % 3
    data = linear_data(B=0.3 * rng.standard_normal((2, p)), noise=0.01)
    options = {"integral": [0]} if seed % 4 > 1 else {}
    controller = design(data, delays=delays, degree=1, state_weights=[8, 1], **options)
    assert (controller.margins.gain, controller.margins.delay) == (1.5, 1)
    proof, S = controller._law.certificate, np.pad(controller.gain, ((0, 0), (0, p)))
    costs = []
    for point in [*rng.uniform(0, 1, (60, p + 1)), *np.ndindex(*[2] * (p + 1))]:
        factors = 1.5 ** (2 * np.array(point[:p]) - 1)
        for vertex in range(5):
            costs.append(h2_cost(*altered(proof, vertex, delays, 2, factors, point[p]), S))
    assert max(costs) <= controller.bound <= 3 * max(costs)


def remaining(controller, gain=1.0, late=0, A=A, B=B, steps=600):
    controller.reset()
    x, queue = np.full(len(A), 0.1), [np.zeros(B.shape[1])] * late
    for _ in range(steps):
        queue.append(controller.step(x))
        x = A @ x + gain * B @ queue.pop(0)
    return abs(x).max()


@pytest.mark.parametrize("solver", ["auto", "lmi"])
def test_margins_hold_a_loop_that_falls_without_them(solver):
    options = {"state_weights": [100, 30], "solver": solver}
    bare = design(linear_data(), gain_margin=1, delay_margin=0, **options)
    assert remaining(bare, 1.5, 1, steps=100) > 1
    wide = design(linear_data(), gain_margin=2, delay_margin=2, **options)
    assert (wide.margins.gain, wide.margins.delay, wide.gain.shape) == (2, 2, (1, 2))
    for controller in (design(linear_data(), **options), wide):
        most = controller.margins
        for gain, late in np.ndindex(2, most.delay + 1):
            assert remaining(controller, most.gain ** (2 * gain - 1), late) < 1e-4


@pytest.mark.parametrize(("delays", "integral"), [(0, []), (0, [0]), (3, [0])])
def test_disk_margins_agree_with_python_control(delays, integral):
    control = pytest.importorskip("control")
    found = design(linear_data(noise=0.01), delays=delays, degree=1, integral=integral)
    S, rows, z = found.gain[0], found._law.predictor, control.tf([1, 0], [1], 0.1)
    first = 2 * delays + 2

    def delayed(coefficients):
        return control.tf(coefficients, [1] + [0] * (len(coefficients) - 1), 0.1)

    # The plant in its observer form, and the law as one transfer function from each state.
    F = np.eye(first, k=2)
    F[:, :2] = rows[:, :first].reshape(2, -1, 2).swapaxes(0, 1).reshape(first, 2)
    G = np.c_[rows[:, -1], rows[:, first:-1]].T.reshape(first, 1)
    laws = [delayed(S[i:first:2]) for i in (0, 1)]
    if integral:
        laws[0] += 0.1 * S[-1] / (z - 1)
    paths = [control.ss(laws[i]) * control.ss(F, G, np.eye(first)[i], 0, 0.1) for i in (0, 1)]
    loop = -control.ss(1 / delayed([1, *-S[first : first + delays]])) * (paths[0] + paths[1])
    disk, decibels, degrees = control.disk_margins(loop, np.geomspace(1e-3, np.pi / 0.1, 4000))
    margins = found.margins
    assert margins.disk == pytest.approx(disk, rel=1e-3)
    assert margins.disk_gain == pytest.approx(10 ** (decibels / 20), rel=0.02)
    assert margins.disk_phase == pytest.approx(degrees, rel=1e-3)


def fast_pole(a):
    how = {"A": np.array([[a]]), "B": np.eye(1)}
    return [[Episode(*record(3, seed, **how), dt=0.1) for seed in range(80)]], how


def test_a_fast_pole_gets_the_largest_margins_that_it_can_and_a_warning():
    data, plant = fast_pole(3.5)
    controller = design(data, delays=0, degree=1)
    most, limit = controller.margins, np.sqrt(4.5 / 2.5)  # |a - g k| < 1 at both ends
    assert most.delay == 0 and 0.96 * limit < most.gain < limit
    assert f"gain_margin = {most.gain:g}" in controller._law.certificate["warnings"][0]
    for gain in (most.gain, 1 / most.gain):
        assert remaining(controller, gain, steps=3000, **plant) < 1e-6


@pytest.mark.parametrize(
    ("pole", "asked"), [(3.5, {"gain_margin": 1.5}), (1.6, {"delay_margin": 3, "gain_margin": 1.1})]
)
def test_a_margin_that_was_asked_for_is_refused_with_the_largest(pole, asked):
    data, _ = fast_pole(pole)
    with pytest.raises(SynthesisError, match="largest possible") as refusal:
        design(data, delays=0, degree=1, **asked)
    gain, delay = re.search(r"are gain_margin = (\S+) with .* = (\d+)", str(refusal.value)).groups()
    had = design(data, delays=0, degree=1, gain_margin=gain, delay_margin=delay).margins
    assert (had.gain, had.delay) == (float(gain), int(delay)) and had.delay == (pole < 2)


@pytest.mark.parametrize("how", [{"preset": "paper"}, {"method": "lqr"}], ids=str)
def test_the_papers_recipe_and_the_baselines_claim_no_margins(how):
    margins = design(linear_data(noise=0.01), **how).margins
    assert (margins.gain, margins.delay) == (1, 0) and margins.disk > 0
    with pytest.raises(OptionError, match="certify no margins"):
        design(linear_data(noise=0.01), gain_margin=1.2, **how)


def test_margins_survive_the_file(tmp_path):
    made = design(linear_data(noise=0.01), gain_margin=1.8)
    made.save(tmp_path / "c.json")
    assert Controller.load(tmp_path / "c.json").margins == made.margins
    assert "0.556 to 1.8 times" in str(made.margins)


@pytest.mark.parametrize("seed", range(4))
def test_the_unit_of_time_does_not_change_the_commands(seed):
    rng, commands = np.random.default_rng(seed), []
    factor, x = 10 ** rng.uniform(-3, 3), 0.1 * rng.standard_normal((30, 2))
    data = [[Episode(*record(1000, seed, noise=0.01))]]
    for dt in (0.1, 0.1 * factor):
        options = {"response_time": 12 * dt} if seed % 2 else {"state_weights": [5, 1]}
        controller = design(data, dt, integral=[0], rate_limits=[0.3 / dt], **options)
        commands.append([controller.step(row, [0.2] * (k > 10) or None) for k, row in enumerate(x)])
    np.testing.assert_allclose(*commands, atol=1e-4)


@pytest.mark.parametrize("limited", [False, True])
def test_without_weights_the_signals_units_do_not_matter(limited):
    commands = []
    for x_unit, u_unit in ((np.ones(2), 1), (np.array([1e3, 1e-2]), 40)):
        data = [[Episode(e.x * x_unit, e.u * u_unit)] for (e,) in linear_data(noise=0.01)]
        limits = {"input_limits": [2 * u_unit], "state_limits": np.c_[-x_unit, x_unit]}
        controller = design(data, 0.1, **limits if limited else {})
        commands.append(controller.step([0.1, 0.1] * x_unit) / u_unit)
    np.testing.assert_allclose(*commands, rtol=1e-4)


@pytest.mark.parametrize("integral", [False, True])
@pytest.mark.parametrize(
    ("name", "seconds"), [("joint", 0.3), ("joint", 3.0), ("heater", 120), ("cartpole", 2.0)]
)
def test_a_step_takes_the_response_time(name, seconds, integral):
    task = TASKS[name]
    unweighted = {"state_weights": None, "input_weights": None, "response_time": seconds}
    controller, (home, goal) = task.designed(integral, **unweighted), task.setpoints[:2]
    reference = task.rest(np.add(home, 0.3 * np.subtract(goal, home)))[0][task.measured]
    y, _ = task.drive(lambda _, y: controller.step(y, reference), round(4 * seconds / task.dt))
    error = (y - reference)[:, task.tracked[0]]
    took = task.dt * (1 + np.flatnonzero(abs(error) > 0.1 * abs(error[0])).max())
    assert 0.7 * seconds < took < 1.4 * seconds


def test_a_response_time_that_cannot_be_had_is_a_warning():
    controller = TASKS["heater"].designed(True, response_time=3.0)
    assert "response_time asks for 3 s" in " ".join(controller._law.certificate["warnings"])


@pytest.mark.parametrize("name", ["servo", "tanks", "cartpole"])
def test_the_loop_stays_calm_on_a_plant_that_differs(name):
    task = TASKS[name]
    controller = task.designed(integral=True, seed=7)
    for condition in ("late", "strong", "weak"):
        score = task.score(controller, condition)
        assert score["cost"] < 1.5 and score["chatter"] < 0.06
    assert task.score(controller, load=0.05)["offset"] < 0.02


def _double_pendulum(x, u):
    """Two rods on a cart whose acceleration is the input; the angles are from upright."""
    sin, cos = np.sin(x[1] - x[2]), np.cos(x[1] - x[2])
    first = 3 * (9.81 * np.sin(x[1]) - u[0] * np.cos(x[1])) / 1.2 - sin * x[5] ** 2 / 2
    second = (9.81 * np.sin(x[2]) - u[0] * np.cos(x[2])) / 1.2 + sin * x[4] ** 2 / 2
    size = 4 / 9 - cos**2 / 4
    turning = (first / 3 - cos * second / 2) / size, (4 * second / 3 - cos * first / 2) / size
    return np.array([x[3], x[4], x[5], u[0], *turning])


@pytest.mark.parametrize("seed", range(4))
def test_nearly_exact_data_of_an_unstable_plant_is_not_refused(seed):
    plant = scenarios.Ode(_double_pendulum, 0.04, [0.05] * 6, [15], 1e-7, 50, 9)
    scenario = scenarios.unstable(plant)
    controller = design(scenario.datasets(seed), **scenario.options)
    assert replace(scenario, starts=scenario.starts / 5).cost(controller) < 1e3


def test_a_refusal_names_the_integrator_or_the_terms():
    speed = [[Episode(*record(A=np.array([[1, 0.1], [-0.2, 0.8]]), B=np.array([[0], [1.0]])))]]
    with pytest.raises(SynthesisError, match="no constant input holds x2"):
        design(speed, 0.1, integral=[1])
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 200))
    data = [Episode([a, 1.5 * a + b], [b]) for a, b in zip(x, u, strict=True)]
    mirrored = [Episode(sign * e.x, sign * e.u) for e in data for sign in (1, -1)]
    with pytest.raises(SynthesisError, match="nonlinear terms"):
        design([mirrored] * 2, 0.1, terms="x1^2")


def test_awkward_data_takes_bounded_work(monkeypatch):
    work, search = [], certificate._search

    def counted(problem, S, degree, budget):
        before, found = budget.left, search(problem, S, degree, budget)
        work.append(before - budget.left)
        return found

    monkeypatch.setattr(certificate, "_search", counted)
    replace(TASKS["servo"], gain=[[-0.2, -0.01]]).designed(integral=True)
    assert 0 < sum(work) < certificate.EFFORT


def test_the_default_integrator_is_eased_until_the_command_is_calm():
    task = TASKS["valve"]
    eased, given = (task.designed(True, 3, integral_weights=each) for each in (None, [40]))
    assert task.score(eased)["chatter"] < 0.04 and not eased._law.certificate["warnings"]
    said = re.search(r"chatter by about (\d+)%", " ".join(given._law.certificate["warnings"]))
    assert task.score(given)["chatter"] == pytest.approx(int(said[1]) / 100, rel=0.4)


def test_the_gain_is_shaped_for_where_the_input_acts_most():
    task = replace(TASKS["valve"], dead_time=3, state_weights=[30])
    options = DesignOptions.parse(task.options(integral=True) | {"degree": 1})
    chatter = []
    for seed in range(5):
        found = identification_stage(Data.gather([Episode(*task.record(seed))], task.dt), options)[
            0
        ]
        blind = replace(found, polytopes=[replace(p, regional=None) for p in found.polytopes])
        laws = (synthesis_stage(each, options).law for each in (found, blind))
        chatter.append([task.score(Controller(law))["chatter"] for law in laws])
    shaped, plain = np.mean(chatter, axis=0)
    assert shaped < 0.8 * plain
