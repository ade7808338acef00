import re
import subprocess
import sys

import numpy as np
import pytest
import scenarios
from plants_for_tests import A, B, close_loop, duffing_data, linear_data, record, worst_inside
from scipy.linalg import solve_discrete_are

from koopman_h2_ros import Controller, DataError, Episode, OptionError, SynthesisError, design

NO_MARGINS = {"gain_margin": 1, "delay_margin": 0}


@pytest.mark.parametrize("method", ["robust", "nominal", "lqr"])
def test_exact_data_gives_the_lqr_gain(method):
    P = solve_discrete_are(A, B, np.diag([100.0, 1]), 4 * np.eye(1))
    expected = -np.linalg.solve(4 + B.T @ P @ B, B.T @ P @ A)
    weights = {"state_weights": [10, 1], "input_weights": [2]}
    controller = design(linear_data(), method=method, **weights, **NO_MARGINS)
    np.testing.assert_allclose(controller.gain, expected, rtol=2e-3)


def test_full_weight_matrices_work():
    weights = np.array([[2.0, 1], [0, 1]])
    P = solve_discrete_are(A, B, weights.T @ weights, np.eye(1))
    expected = -np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
    np.testing.assert_allclose(
        design(linear_data(), state_weights=weights, **NO_MARGINS).gain, expected, 2e-3
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"preset": "paper"}, {"integral": [0]}, {"solver": "lmi"}, {"rbf": 3}, {"Bw": [0, 1]}],
    ids=str,
)
@pytest.mark.parametrize("seed", range(2))
def test_every_released_bound_holds_inside_its_polytope(seed, options):
    controller = design(duffing_data(seed), state_weights=[10, 1], **options)
    proof = controller._law.certificate
    models = list(zip(proof["A"], proof["B"], proof["Bw"], strict=True))
    assert (
        worst_inside(models, None, proof["Cz"], proof["Dzu"], controller.gain) <= controller.bound
    )


@pytest.mark.parametrize("seed", range(4))
def test_duffing_is_regulated_from_the_whole_grid(seed):
    scenario = scenarios.duffing()
    assert 223.9 < scenario.cost(design(scenario.datasets(seed), **scenario.options)) < 310


def test_the_slow_manifold_gets_its_one_term():
    scenario = scenarios.slow_manifold()
    controller = design(scenario.datasets(0), **scenario.options)
    assert controller.observables == ["x1", "x2", "x1^2"]
    assert scenario.cost(controller) < 0.25 * scenario.true_lqr_cost()


@pytest.mark.parametrize("plant", [scenarios.CART_POLE, scenarios.RIGID_BODY], ids=["cart", "body"])
def test_unstable_plants_come_near_their_true_lqr(plant):
    scenario = scenarios.unstable(plant)
    controller = design(scenario.datasets(0), **scenario.options)
    assert scenario.cost(controller) < 1.2 * scenario.true_lqr_cost()


def test_units_do_not_matter():
    scale = np.array([1e4, 1e-3])
    data = [[Episode(e.x * scale, e.u * 50) for e in group] for group in duffing_data()]
    scaled = design(data, 0.1, state_weights=[10, 1] / scale, input_weights=[1 / 50])
    plain = design(duffing_data(), state_weights=[10, 1])
    np.testing.assert_allclose(scaled.step([0.3, -0.2] * scale) / 50, plain.step([0.3, -0.2]), 1e-4)


def test_an_operating_point_is_held_with_its_own_input():
    point = np.array([100.0, -7.0])
    data = [[Episode(e.x + point, e.u + 30)] for (e,) in linear_data()]
    np.testing.assert_allclose(design(data, 0.1, operating_point=point).step(point), 30, 1e-6)


def test_a_set_point_is_followed_and_an_integrator_removes_a_load():
    target = np.linalg.solve(np.eye(2) - A, B[:, 0]) * 0.5
    plain, integrating = design(linear_data()), design(linear_data(), integral=["x1"])
    np.testing.assert_allclose(close_loop(plain, np.zeros(2), 300, reference=target), target, 1e-6)
    assert abs(close_loop(plain, np.zeros(2), 500, load=0.3)[0]) > 0.05
    assert abs(close_loop(integrating, np.zeros(2), 500, load=0.3)[0]) < 1e-6


def test_an_integrator_does_not_wind_up():
    controller = design(linear_data(), integral=[0], input_limits=[0.5])
    x = close_loop(controller, np.zeros(2), 3000, load=2.0)
    assert abs(close_loop(controller, x, 150)[0]) < 0.01


def test_step_is_the_gain_on_the_history_of_applied_inputs():
    controller = design(linear_data(noise=0.01), delays=1, degree=1, input_limits=[(-0.1, 0.2)])
    first, second = np.array([5.0, 5.0]), np.array([0.001, 0.0])
    assert controller.step(first) == [-0.1]
    with pytest.raises(DataError, match="finite"):
        controller.step([np.nan, 0])
    wanted = controller.gain @ np.concatenate([second, first, [-0.1]])
    np.testing.assert_allclose(controller.step(second), np.clip(wanted, -0.1, 0.2))
    controller.reset()
    assert controller.step([0, 0]) == [0]


def test_a_users_function_is_needed_again_and_recognised(tmp_path):
    def own(x):
        return [x[0] ** 3]

    made = design(duffing_data(), observables=own)
    made.save(path := tmp_path / "controller.json")
    assert Controller.load(path, own).step([0.5, 0.1]) == made.step([0.5, 0.1])
    for other in (None, lambda x: [x[0] ** 2]):
        with pytest.raises(ValueError, match="observables"):
            Controller.load(path, other)


def _lagging(lag, law, steps, noise=0.0):
    """Run 10 / (s + 2) at 100 Hz, with a dead time of `lag` samples."""
    x, u, rng = [0.5], [0.0] * lag, np.random.default_rng(0)
    for k in range(steps):
        u.append(law(k, x[-1]))
        x.append(0.98 * x[-1] + 0.1 * u[k])
    return Episode(x + noise * rng.standard_normal(steps + 1), u[lag:], dt=0.01)


def test_a_long_dead_time_is_found_or_named():
    levels = np.random.default_rng(1).uniform(-1, 1, 60)
    near, far = (_lagging(lag, lambda k, _: levels[k // 100], 6000, 0.01) for lag in (30, 90))
    controller = design([near])
    assert abs(_lagging(30, lambda _, x: controller.step([x])[0], 1500).x[-100:]).max() < 1e-4
    assert re.search(
        "dead time of (89|9[01]) samples", design([far])._law.certificate["warnings"][0]
    )


def test_an_input_that_must_hold_the_plant_is_estimated_unasked():
    data = [[Episode(e.x, 1500 + 300 * e.u)] for (e,) in linear_data(noise=0.001)]
    np.testing.assert_allclose(design(data, 0.1).step([0, 0]), 1500, atol=1)


def test_models_that_disagree_on_the_sign_of_B_are_refused():
    data = [
        [
            Episode(*record(20, seed + 50 * i, A=1.1 * np.eye(1), B=np.full((1, 1), b)))
            for seed in range(9)
        ]
        for i, b in enumerate((1, -1, 1, -1.5))
    ]
    with pytest.raises(SynthesisError, match="too far apart.*Record"):
        design(data, 0.1)


def test_an_unstabilisable_model_is_refused():
    rng = np.random.default_rng(0)
    starts, u = rng.uniform(-1, 1, (200, 2)), rng.uniform(-1, 1, 200)
    data = [Episode([x, [1.2 * x[0], x[1] / 2 + v]], [v]) for x, v in zip(starts, u, strict=True)]
    with pytest.raises(SynthesisError, match="unstabilisable.*Record"):
        design([data], 0.1)


def test_60_observables_with_h_10_are_refused():
    with pytest.raises(ValueError, match="too large"):
        design(linear_data(noise=0.01), preset="paper", degree=1, delays=20, h=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state_weight": [1]}, "Did you mean 'state_weights'"),
        ({"state_weights": [1, 2, 3]}, "3 entries"),
        ({"state_weights": [-1, 1]}, "negative"),
        ({"input_weights": [0]}, "positive"),
        ({"dt": -1}, "dt"),
        ({"preset": "best"}, "default, paper"),
        ({"input_limits": [(1, -1)]}, "low below"),
        ({"integral": ["x3"]}, "no state"),
        ({"delays": 1.5}, "whole number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(OptionError, match=message):
        design(linear_data(), **options)


def test_the_library_and_the_command_line_import_no_ros():
    code = "from koopman_h2_ros import *; import sys, koopman_h2_ros.cli.logs; print(*sys.modules)"
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"rclpy", "cvxpy", "matplotlib"} & set(found.stdout.split())
