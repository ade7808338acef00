"""Moves, through the library."""

from dataclasses import replace

import numpy as np
import pytest
from plants_for_tests import STORED, A, B, duffing_data, law, linear_data
from scipy.interpolate import BPoly
from scipy.linalg import solve_discrete_are
from task_plants import NONLINEAR, TASKS

from koopman_h2_ros import Controller, OptionError, design
from koopman_h2_ros.control.path import Path
from koopman_h2_ros.control.references import MAX_POINTS

TASKS = TASKS | NONLINEAR
JOINT = TASKS["joint"]
REST = np.linalg.solve(np.eye(2) - A, B[:, 0])


def changed(law, **setup):
    """Return a controller whose moves are made anew, from another setup."""
    return Controller(replace(law, planning=replace(law.planning, **setup), moves=None))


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


@pytest.mark.parametrize("name", ["joint", "flexible", "tanks", "quadrotor", *NONLINEAR])
def test_steps_keep_the_state_limits_and_do_not_overshoot(name):
    score = TASKS[name].score(Controller(law(name)))
    assert score["beyond"] == 0 and score["overshoot"] < 0.1
    assert score["cost"] < (1.35 if name == "stirred tank" else 1.2)


@pytest.mark.parametrize(
    ("name", "most"), [("joint", 0.003), ("valve", 0.012), ("vanderpol", 0.02), ("reactor", 0.02)]
)
def test_lifting_pays_along_a_trajectory(name, most):
    linear = replace(law(name).planning.models, lifted=None, halves=())
    lifted, plain = map(
        TASKS[name].tracking_error, (Controller(law(name)), changed(law(name), models=linear))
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
    assert abs(y[:, 0] - expected).max() < 0.012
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
    assert lags[1] <= lags[0] + 1 <= 9 and abs(np.diff(u[:, 0])).max() < 0.6


def test_the_way_back_after_a_push_keeps_the_limits():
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


def test_a_slow_state_that_is_still_on_its_way_is_no_shortfall(caplog):
    task = NONLINEAR["stirred tank"]
    assert task.score(task.designed(False))["cost"] < 1.35 and "no input" not in caplog.text


@pytest.mark.parametrize("seed", range(6))
def test_a_model_with_an_offset_names_no_shortfall_at_the_operating_point(seed, caplog):
    design(duffing_data(seed), dt=0.1, state_weights=[10, 1], input_weights=[1]).step([0.5, 0.0])
    assert "no input" not in caplog.text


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


def test_a_lifted_model_that_is_wrong_is_found_out():
    models = law().planning.models
    rows = models.lifted.rows.copy()
    rows[1, 3] += 1.5  # a torque that is not there
    controller = changed(law(), models=replace(models, lifted=replace(models.lifted, rows=rows)))
    y, _ = JOINT.drive(lambda _, y: controller.step(y, [0.4]), 100)
    assert not any(tables.lifted for tables in controller._law.moves) and y[:, 0].max() < 0.44


@pytest.mark.parametrize("name", ["joint", "servo", "tanks"])
def test_outside_the_data_a_move_is_no_worse_than_under_feedback_alone(name):
    task, home = TASKS[name], TASKS[name].setpoints[0][0]
    narrow = replace(task, explore=home + (np.array(task.explore) - home) / 5, dither=0.03)
    made = narrow.designed(integral=True)
    alone = Controller(replace(made._law, planning=None, moves=None))
    ours, theirs = task.score(made), task.score(alone)
    assert ours["overshoot"] <= theirs["overshoot"] and ours["beyond"] <= theirs["beyond"]
    assert ours["cost"] < theirs["cost"] * (1.1 if theirs["beyond"] else 1)  # limits have a price


def test_a_new_set_point_is_answered_in_the_same_step():
    controller = Controller(law())
    _, u = JOINT.drive(lambda k, y: controller.step(y, [float(k >= 20)]), 21)
    assert abs(u[:20]).max() < 0.1 and u[20, 0] > 1


def test_a_state_that_is_not_held_reaches_its_goal_too():
    task, controller = TASKS["tanks"], Controller(law("tanks"))
    controller.follow([1000], [0.8], states=[0])
    y, _ = task.drive(lambda _, y: controller.step(y), 400)
    assert y[-50:, 0] == pytest.approx(0.8, abs=0.02) and y[125, 0] == pytest.approx(0.65, abs=0.05)


def test_an_input_that_cannot_hold_its_goal_does_not_keep_the_other_back(caplog):
    plant = {"A": np.diag([0.9, 0.8]), "B": np.diag([0.1, 0.2])}
    controller, x = design(linear_data(**plant), input_limits=[1, 1], integral=[0, 1]), np.zeros(2)
    for _ in range(300):
        x = plant["A"] @ x + plant["B"] @ controller.step(x, [3, 0.5])
    assert x == pytest.approx([0.98, 0.5], abs=0.015) and "x1 = 0.9" in caplog.text


def test_a_trajectory_that_starts_elsewhere_is_joined_gently():
    controller = Controller(law(response_time=1))
    controller.follow([0, 2], [0.5, 0.5], states=[0])
    y, u = JOINT.drive(lambda _, y: controller.step(y), 150)
    assert abs(np.diff(u[:, 0], prepend=0)).max() < 0.2 and y[-1, 0] == pytest.approx(0.5, abs=0.01)


def test_one_wild_measurement_does_not_carry_the_model_away():
    controller, planned = Controller(law()), []

    def policy(k, y):
        u = controller.step(np.add(y, [50 * (k == 100), 0]), [0.5])
        planned.append(controller._regulator.planned[0])
        return u

    JOINT.drive(policy, 102)
    assert planned[-4:] == pytest.approx([0.5] * 4, abs=1e-3)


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
    at = rng.uniform(times[0], times[-1], 50)
    np.testing.assert_allclose(Path.through(times, knots).at(at), expected(at), atol=1e-9)


def test_a_path_merges_smoothly_into_another():
    rng = np.random.default_rng(0)
    path, knot = Path.through(np.arange(5.0), rng.normal(size=(5, 3, 2))), rng.normal(size=(3, 2))
    joined, times = path.since(0.5).joined_from(knot, 2.0), np.linspace(0.5, 5, 4501)
    np.testing.assert_allclose(joined.knot(0.5)[:2], knot[:2])
    np.testing.assert_allclose(joined.at(times[2000:]), path.at(times[2000:]), atol=1e-12)
    assert abs(np.diff(joined.at(times[:3400]), 2, axis=0)).max() < 1e-4


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["cartpole", "quadrotor"])
def test_the_limits_hold_along_any_trajectory_that_is_too_fast(name, seed):
    task, controller, rng = TASKS[name], Controller(law(name)), np.random.default_rng(seed)
    low, high = np.transpose(task.state_limits)
    points = 0.8 * rng.uniform(low, high, (4, len(low)))[:, task.tracked]
    controller.follow(np.cumsum(rng.uniform(0.05, 1, 4)), points)
    y, _ = task.drive(lambda _, y: controller.step(y), 500)
    assert ((low < y) & (y < high)).all() and y[-1, task.tracked] == pytest.approx(
        points[-1], abs=0.03
    )


def test_a_rate_limit_slows_a_move_no_more_than_it_must():
    controller = Controller(law(rate_limits=3))
    y, u = JOINT.drive(lambda _, y: controller.step(y, [1]), 100)
    assert y[40:, 0] == pytest.approx(1, abs=0.1) and abs(np.diff(u[:, 0])).max() < 0.06 + 1e-9
