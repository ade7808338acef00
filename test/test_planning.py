"""Planned moves, through the library."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from plants_for_tests import A, B, linear_data
from scipy.interpolate import BPoly
from scipy.linalg import solve_discrete_are
from task_plants import TASKS
from test_stored import STORED

from koopman_h2_ros import Controller, OptionError, design
from koopman_h2_ros.errors import PlanningError
from koopman_h2_ros.planning import planner
from koopman_h2_ros.planning.goals import MAX_POINTS, Trajectory

JOINT = TASKS["joint"]
REST = np.linalg.solve(np.eye(2) - A, B[:, 0])


@cache
def law(name="joint", integral=True, **options):
    return TASKS[name].designed(integral, **options)._law


def run(controller, references, x=(0, 0), pushes=None):
    """Drive the exact linear plant; return the states and the inputs."""
    states, inputs = [np.array(x, dtype=float)], []
    for k, reference in enumerate(references):
        inputs.append(controller.step(states[-1], reference))
        states.append(A @ states[-1] + B @ inputs[-1] + (pushes or {}).get(k, 0))
    return np.array(states), np.array(inputs)


def test_without_limits_a_move_costs_what_the_riccati_equation_says():
    weights, target = np.array([3.0, 2.0]), 0.5 * REST
    x, u = run(design(linear_data(), state_weights=weights), [target] * 200)
    optimum = target @ solve_discrete_are(A, B, np.diag(weights**2), np.eye(1)) @ target
    cost = (((x - target) * weights) ** 2).sum() + ((u - 0.5) ** 2).sum()
    assert optimum <= cost < 1.03 * optimum
    np.testing.assert_allclose(x[-1], target, atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_every_limit_holds_through_references_that_change_in_mid_move(seed):
    rng = np.random.default_rng(seed)
    most, rate, speed = rng.uniform(0.8, 2), rng.uniform(0.5, 5), rng.uniform(0.35, 0.6)
    limits = {"input_limits": [most], "rate_limits": [rate], "state_limits": [[-1, 1], speed]}
    controller = design(linear_data(), state_weights=[30, 1], integral=[0], **limits)
    levels = rng.uniform(-0.5, 0.5, 6)
    references = np.repeat(levels, [*rng.integers(2, 30, 5), 250])[:, None]
    x, u = run(controller, references)
    assert abs(u).max() <= most and abs(np.diff(u[:, 0], prepend=0)).max() <= rate * 0.1 + 1e-12
    assert abs(x[:, 1]).max() <= speed and x[-1, 0] == pytest.approx(levels[-1], abs=1e-4)


@pytest.mark.parametrize("name", ["joint", "flexible", "tanks", "quadrotor"])
def test_steps_keep_the_state_limits_and_do_not_overshoot(name):
    score = TASKS[name].score(Controller(law(name)))
    assert score["beyond"] == 0 and score["overshoot"] < 0.1 and score["cost"] < 1.2


@pytest.mark.parametrize(("name", "most"), [("joint", 0.003), ("valve", 0.012)])
def test_lifting_pays_along_a_trajectory(name, most):
    setup = law(name).planning
    linear = replace(setup, models=replace(setup.models, lifted=None, halves=()))
    lifted, plain = (
        TASKS[name].tracking_error(Controller(replace(law(name), planning=each)))
        for each in (setup, linear)
    )
    assert lifted < most and lifted < plain / 3


def test_the_same_calls_give_the_same_commands_also_from_the_file(tmp_path):
    made = Controller(law())
    made.save(tmp_path / "c.json")
    runs = []
    for controller in (made, made, Controller.load(tmp_path / "c.json")):
        controller.reset()
        controller.follow([0.2, 0.6], [0.5, -0.3], states=["x1"])
        runs.append(JOINT.drive(lambda k, y, c=controller: c.step(y, [1] if k > 40 else None), 90))
    assert all(np.array_equal(runs[0][1], u) for _, u in runs)


def test_at_the_operating_point_the_law_is_the_gain_alone():
    controller = Controller(law(integral=False))
    JOINT.drive(lambda k, y: controller.step(y, [0.5, 0] if k < 50 else None), 200)
    x, d = np.array([0.01, -0.02]), controller._law.dictionary
    np.testing.assert_allclose(controller.step(x), d.u0 + controller.gain @ x)


def test_a_trajectory_ends_in_a_hold_and_reset_drops_it():
    controller = Controller(law())
    controller.follow([1.0, 9.0], [[0.4], [1.2]])
    y, _ = JOINT.drive(lambda _, y: controller.step(y), 600)
    expected = np.interp(0.02 * np.arange(600), [0, 1, 9], [0, 0.4, 1.2])
    assert abs(y[:, 0] - expected).max() < 0.01
    controller.follow([1.0], [[0.4]])
    controller.reset()
    assert abs(JOINT.drive(lambda _, y: controller.step(y), 100)[0][:, 0]).max() < 0.01


def test_a_state_that_a_trajectory_leaves_out_stays_where_it_is():
    task, controller = TASKS["quadrotor"], Controller(law("quadrotor"))

    def policy(k, y):
        if k == 150:
            controller.follow([2.0], [1.0], states=[0])
        return controller.step(y, [0, 0.5] if k < 150 else None)

    y, _ = task.drive(policy, 350)
    assert abs(y[150:, 1] - 0.5).max() < 0.03 and y[-1, 0] == pytest.approx(1, abs=0.02)


def test_a_joystick_is_followed_without_lag_building_up():
    controller, wanted = Controller(law()), 0.8 * np.sin(2 * np.pi * np.arange(400) / 100)
    y, u = JOINT.drive(lambda k, y: controller.step(y, [wanted[k]]), 400)
    lags = [
        min(range(30), key=lambda lag: np.ptp(y[a : a + 100, 0] - wanted[a - lag : a + 100 - lag]))
        for a in (100, 300)
    ]
    assert lags[0] == lags[1] <= 8 and abs(np.diff(u[:, 0])).max() < 0.6


def test_a_push_gets_a_new_plan_that_keeps_the_limits():
    task, controller = TASKS["quadrotor"], Controller(law("quadrotor"))
    x, tilts = task.home[0], []
    for k in range(400):
        x = task.advance(
            x + np.array([-1.8, 0, 0, 0, 0, 0]) * (k == 30), controller.step(x, [1, 0])
        )
        tilts.append(abs(x[2]))
    assert max(tilts) < 0.5 and x[0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("limits", "reached"), [({"input_limits": (0.6,)}, 0.63), ({"state_limits": (0.8, 10)}, 0.784)]
)
def test_a_set_point_that_cannot_be_held_is_named_and_neared(limits, reached, caplog):
    controller = Controller(law(**limits))
    y, u = JOINT.drive(lambda _, y: controller.step(y, [1.2, 0]), 500)
    assert caplog.text.count("no input can hold the set-point") == 1
    assert y[-50:, 0] == pytest.approx(reached, abs=0.02) and u[-50:].std() < 0.05


def test_a_trajectory_that_is_too_fast_is_named_and_slowed(caplog):
    controller = Controller(law())
    controller.follow([0.1, 0.2], [1.2, -1.2], states=[0])
    y, _ = JOINT.drive(lambda _, y: controller.step(y), 200)
    assert "too fast" in caplog.text and (abs(y).max(axis=0) < [1.5, 10]).all()
    assert y[-1, 0] == pytest.approx(-1.2, abs=0.01)


@pytest.mark.parametrize(
    ("times", "points", "states", "message"),
    [
        ([1, 1], [0, 0], [0], "must rise"),
        ([-1], [0], [0], "must rise"),
        ([1], [np.nan], [0], "finite"),
        ([np.inf], [0], [0], "finite"),
        ([1], [1.6], [0], "outside state_limits"),
        ([1], [0], ["x9"], "no state"),
        ([1], [[0, 0]], [0, "x1"], "each once"),
        ([1, 2], [0], [0], "a row for each time"),
        ([], [], None, "at least one"),
        ([1, 2], [[0], [0, 1]], None, "real numbers"),
        (np.arange(MAX_POINTS + 1), np.zeros(MAX_POINTS + 1), [0], "too long"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_trajectory_is_refused_and_the_motion_goes_on(times, points, states, message):
    controller = Controller(law())
    controller.follow([0.4], [0.5], states=[0])
    with pytest.raises(OptionError, match=message):
        controller.follow(times, points, states)
    assert JOINT.drive(lambda _, y: controller.step(y), 60)[0][-1, 0] == pytest.approx(
        0.5, abs=0.01
    )


def test_a_lifted_model_that_is_wrong_is_found_out(caplog):
    setup = law().planning
    rows = setup.models.lifted.rows.copy()
    rows[1, 3] += 0.6  # a torque that is not there
    wrong = replace(setup.models, lifted=replace(setup.models.lifted, rows=rows))
    controller = Controller(replace(law(), planning=replace(setup, models=wrong)))
    y, _ = JOINT.drive(lambda _, y: controller.step(y, [0.4]), 100)
    assert "planned on the linear model" in caplog.text and y[:, 0].max() < 0.44


def test_a_goal_far_outside_the_data_is_left_to_the_linear_model(caplog):
    setup = law().planning
    controller = Controller(replace(law(), planning=replace(setup, region=setup.region / 5)))
    y, _ = JOINT.drive(lambda _, y: controller.step(y, [1.0]), 200)
    assert "far outside the data" in caplog.text and y[-1, 0] == pytest.approx(1, abs=0.02)


def test_a_plan_that_stalls_beside_its_rest_is_not_renewed_for_ever(monkeypatch):
    honest, controller = planner.nearest_rest, Controller(law())
    monkeypatch.setattr(planner, "nearest_rest", lambda *a: honest(*a) + np.array([0, 0.02, 0]))
    y, _ = JOINT.drive(lambda _, y: controller.step(y, [0.5]), 300)
    assert controller._regulator.guidance.phase == "holding"
    assert y[-1, 0] == pytest.approx(0.5, abs=0.01)


def test_a_planner_that_fails_leaves_a_hold(monkeypatch, caplog):
    controller, honest = Controller(law()), planner.make_plan

    def once(setup, request):
        if request.start:
            raise PlanningError("the solver crashed")
        return honest(setup, request)

    monkeypatch.setattr(planner, "make_plan", once)
    y, _ = JOINT.drive(lambda k, y: controller.step(y, [0.5 if k < 5 else -1]), 150)
    assert "holds: the solver crashed" in caplog.text and y[-1, 0] == pytest.approx(0.5, abs=0.01)


def test_an_angle_goes_the_short_way():
    controller = Controller(law(angles=(0,), state_limits=None))
    y, _ = JOINT.drive(lambda _, y: controller.step(y, [2 * np.pi - 0.5]), 100)
    assert y[:, 0].max() < 0.01 and y[-1, 0] == pytest.approx(-0.5, abs=0.01)


@pytest.mark.parametrize("source", ["paper", "file"])
def test_a_law_without_a_planning_model_follows_a_trajectory_too(source):
    controller = Controller.load(STORED / "controller-1.json")
    if source == "paper":
        controller = design(linear_data(), preset="paper", degree=1)
    path = 0.1 * (1 - np.cos(np.linspace(0, np.pi, 40)))
    controller.follow(0.1 * np.arange(40), path, states=[0])
    x, _ = run(controller, [None] * 150)
    assert abs(x[:40, 0] - path).max() < 0.02 and x[-1, 0] == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize("known", [0, 1, 2])
def test_points_are_joined_as_scipy_joins_them(known):
    rng = np.random.default_rng(known)
    times, knots = np.cumsum(rng.uniform(0.1, 1, 6)), rng.standard_normal((6, 3, 2))
    expected = BPoly.from_derivatives(times, knots[:, : known + 1])
    knots[:, known + 1 :] = np.nan
    found = Trajectory.checked(times, knots[:, 0], [0, 1], 0.05, knots[:, 1:])
    at = rng.uniform(times[0], times[-1], 50)
    np.testing.assert_allclose(found.at(at / 0.05), expected(at), atol=1e-9)
