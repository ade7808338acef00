"""Tunings of plants that fall, stick, drift, run hot or lose a sensor, in simulated time."""

import numpy as np
import pytest

from koopman_h2_ros import Loop, OptionError

JOINT = {"dt": 0.02, "input_limits": [2.0], "state_limits": [1.5, 10.0], "integral": [0]}
LIFT = JOINT | {"input_limits": [12.0], "state_limits": [[-0.02, 1.2], [-2, 2]]}
HOT_END = {"dt": 0.5, "input_limits": [[0, 1]], "state_limits": [[5, 260]], "integral": [0]}


class Rig:
    """The first states are measured, one for each entry of `noise`."""

    def __init__(self, rate, x, noise, seed=0, floor=None, substeps=8, **options):
        self.loop, self.dt = Loop(work_time=2.0, seed=seed, **options), options["dt"]
        self.rate, self.noise, self.floor, self.substeps = rate, noise, floor, substeps
        self.xs, self.us = [np.array(x, float)], [np.zeros(len(options["input_limits"]))]
        self.rng, self.sense = np.random.default_rng(seed), lambda y: y

    def step(self):
        x, h = self.xs[-1], self.dt / self.substeps
        y = self.sense(x[: len(self.noise)]) + self.rng.normal(0, self.noise)
        u = self.loop.step(y, self.dt * len(self.xs))
        self.us.append(u := self.us[-1] if u is None else u)
        for _ in range(self.substeps):
            x = x + h * np.array(self.rate(x + h / 2 * np.array(self.rate(x, u)), u))
            if self.floor is not None and x[0] < self.floor:
                x = np.array([self.floor, max(x[1], 0)])
        self.xs.append(x)

    def tune(self):
        self.loop.tune()
        while self.loop.state == "tuning":
            self.step()
        assert "record" not in self.loop.tuning.reason.lower().replace("recorded", "")
        return self.loop.tuning

    def ends_at(self, goal, seconds):
        self.loop.enable()
        self.loop.move_to([goal])
        for _ in range(round(seconds / self.dt)):
            self.step()
        assert not self.loop.fault
        return self.xs[-1][0]


def link(x, u):
    return [x[1], (u[0] - np.sin(x[0]) - 0.1 * x[1]) / 0.05]


def wheel(x, u):
    return [x[1], (u[0] - 0.2 * x[1]) / 0.05]


def lift(x, u):
    return [x[1], (u[0] - 1.5 - 6 * x[1]) / 0.6]


def hot_end(x, u):
    return [(x[1] - x[0]) / 4, (40 * u[0] - 0.13 * (x[1] - 22)) / 12]


def test_a_lift_is_raised_from_its_stop_and_stays_held():
    rig = Rig(lift, [0, 0], [2e-4, 5e-3], floor=0, hold_p=[20.0], hold_d=[1.0], **LIFT)
    assert rig.tune().passed and rig.loop.state == "controlling" and abs(rig.xs[-1][0]) < 0.03
    assert np.max(rig.xs, axis=0)[0] > 0.8 and rig.ends_at(0.9, 5) == pytest.approx(0.9, abs=0.01)


def test_a_lift_without_gains_serves_its_range_or_names_them():
    rig = Rig(lift, [0, 0], [2e-4, 5e-3], floor=0, **LIFT)
    run = rig.tune()
    assert "hold_p" in run.reason or rig.ends_at(0.9, 5) == pytest.approx(0.9, abs=0.01)


def test_a_joint_near_its_limit_moves_away_from_it_and_comes_home():
    rig = Rig(wheel, [1.45, 0], [1e-3, 2e-2], **JOINT)
    assert rig.tune().passed and np.max(rig.xs, axis=0)[0] < 1.5
    assert rig.xs[-1][0] == pytest.approx(1.45, abs=0.03)


def test_a_tuning_stays_within_its_range():
    rig = Rig(wheel, [0.7, 0], [1e-3, 2e-2], tuning_range=0.3, **JOINT)
    assert rig.tune().passed and 0.15 < np.abs(np.array(rig.xs)[:, 0] - 0.7).max() < 0.3


def test_a_hot_end_that_is_still_cooling_is_tuned_within_the_hour():
    rig = Rig(hot_end, [120, 120], [0.1], substeps=1, **HOT_END)
    assert rig.tune().passed and len(rig.xs) * rig.dt < 3600
    assert rig.ends_at(240, 600) == pytest.approx(240, abs=2)


def test_a_thermistor_that_falls_out_stops_the_heating():
    rig, reading = Rig(hot_end, [22, 22], [0.1], substeps=1, **HOT_END), []

    def sense(y):
        if reading or y[0] > 120:
            reading.append(30 + 90 * np.exp(-len(reading) / 120))
        return reading[-1:] or y

    rig.sense = sense
    assert "sensor" in rig.tune().reason and np.max(rig.xs) < 260 and not rig.us[-1].any()


def test_a_motors_current_stays_in_its_limit():
    def motor(x, u):
        return [6.6 * x[1] - 0.4 * x[0], (60 * u[0] - 0.165 * x[0] - 0.016 * x[1]) / 1.9e-5]

    limits = {"input_limits": [1.0], "state_limits": [300, 210]}
    rig = Rig(motor, [0, 0], [0.4, 0.2], substeps=4, dt=1e-3, integral=[0], **limits)
    assert rig.tune().passed and np.abs(rig.xs)[:, 1].max() < 210


def test_the_units_do_not_matter():
    gains = []
    for unit in (1.0, 2.0**-27):
        limits = {"state_limits": [1.5 * unit, 10 * unit]}
        rig = Rig(link, [0, 0], [1e-3 * unit, 2e-2 * unit], **JOINT | limits)
        rig.sense = lambda y, unit=unit: unit * y
        assert rig.tune().passed
        gains.append(unit * rig.loop.controller.gain[0, :2])
    assert gains[1] == pytest.approx(gains[0], rel=0.05)


def test_an_input_too_weak_for_the_range_does_not_pass():
    rig = Rig(link, [0, 0], [2e-4, 5e-3], **JOINT | {"input_limits": [0.15]})
    assert "little of its range" in rig.tune().reason and rig.loop.controller is None


def test_a_wheeled_bases_pose_is_refused():
    loop = Loop(dt=0.05, input_limits=[[-1, 1], [-2, 2]], state_limits=[2] * 3, integral=[0, 1, 2])
    with pytest.raises(OptionError, match="No smooth feedback"):
        loop.tune()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hold_d": [1.0]}, "hold_d needs hold_p"),
        ({"hold_p": [1.0, 2.0]}, "hold_p"),
        ({"tuning_range": [-1.0]}, "positive"),
        ({"hold_p": [1.0], "integral": None}, "a state in `integral` for each input"),
    ],
)
def test_bad_options_are_refused_before_anything_moves(options, words):
    with pytest.raises(OptionError, match=words):
        Loop(**JOINT | options).tune()


@pytest.mark.parametrize("name", ["three joints, effort", "joint that sticks", "wheeled base"])
def test_a_robot_tracks_tighter_than_under_its_usual_controller(name):
    pytest.importorskip("mujoco", reason="MuJoCo is not installed")
    import arms

    run = arms.Run(robot := arms.ROBOTS[name](), 0)
    tuning = run.tune()
    assert tuning.passed, tuning.reason
    found = arms.score(robot, run.loop.controller, 0)
    assert run.now < 180 and max(run.used, found.used) < 1
    assert found.ratio > robot.goal and found.wait <= 0.05 and found.settled < 1.5
    rates, errors = run.loop.controller._law.setup.rates, tuning.trial.tracking
    assert (rates is not None) >= (name == "wheeled base")
    assert next(iter(errors)) == "the new controller" and "hold_p and hold_d" not in errors


def two_heaters(noise, seed=0):
    def rate(x, u):
        blocks = x[2:]
        heat = np.array([0.035, 0.017]) * u - (blocks - 21) / 20 + (blocks[::-1] - blocks) / 100
        return [*(blocks - x[:2]) / 140, *heat]

    limits = {"input_limits": [[0, 100]] * 2, "state_limits": [[15, 85]] * 2}
    return Rig(rate, [21] * 4, [noise] * 2, seed, substeps=1, dt=2.0, integral=[0, 1], **limits)


@pytest.mark.parametrize("seed", range(3))
def test_a_trial_asks_no_heater_to_rest_where_its_neighbour_alone_would_warm_it(seed):
    rig = two_heaters(0.1, seed)
    assert rig.tune().passed, rig.loop.tuning.reason
    assert min(move.predicted[-1][2:].min() for move in rig.loop.tuning.trial.moves) > 5


def test_two_heaters_with_coarse_sensors_are_tuned_in_a_few_hours():
    """The first sensor rests between two counts, and the second shows no noise at all."""
    rig = two_heaters(0.0)
    rig.sense = lambda y: np.round(3 * y + [0.5, 0] + rig.rng.normal(0, 0.1, 2)) / 3
    assert rig.tune().passed, rig.loop.tuning.reason
    assert len(rig.xs) * rig.dt < 3 * 3600 and np.max(rig.xs, axis=0)[:2].max() < 85


def autopilot(x, u):
    """The speed follows its command through a tilt, which takes time."""
    return [x[1], x[2], 60 * (u[0] - x[1]) - 12 * x[2]]


@pytest.mark.parametrize(
    ("rate", "states", "noise", "is_servo"),
    [
        (autopilot, 3, [2e-3, 1e-2], True),
        (lambda x, u: [60 * (u[0] - x[0])], 1, [2e-4], True),
        (lambda x, u: [x[1], 30 * u[0]], 2, [1e-3, 2e-2], False),
    ],
)
def test_only_a_servos_moves_get_a_rate_limit_and_the_feedback_none(rate, states, noise, is_servo):
    limits = {"state_limits": [1.5, 2.5 if is_servo else 10][: len(noise)]}
    rig = Rig(rate, [0] * states, noise, **JOINT | limits)
    assert rig.tune().passed, rig.loop.tuning.reason
    law = rig.loop.controller._law
    assert (law.setup.rates is not None) == is_servo and law.limits.rates == [np.inf]


@pytest.mark.parametrize("is_running", [False, True])
def test_a_plant_is_tuned_again_with_wider_limits(is_running):
    narrow = Rig(link, [0, 0], [1e-3, 2e-2], **JOINT | {"state_limits": [0.5, 10.0]})
    assert narrow.tune().passed
    rig = Rig(link, [0, 0], [1e-3, 2e-2], controller=narrow.loop.controller, **JOINT)
    if is_running:
        rig.ends_at(0.0, 1)
    assert rig.tune().passed, rig.loop.tuning.reason
    assert rig.ends_at(1.2, 4) == pytest.approx(1.2, abs=0.01)


def test_a_heated_bed_is_tuned_in_two_hours():
    def bed(x, u):
        return [(x[1] - x[0]) / 15, (150 * u[0] - 2.2 * (x[1] - 22)) / 600]

    rig = Rig(
        bed, [22, 22], [0.05], substeps=1, **HOT_END | {"dt": 2.0, "state_limits": [[5, 130]]}
    )
    assert rig.tune().passed and len(rig.xs) * rig.dt < 7200
