"""An arm is never thrown and never dropped: by a `Loop`, or by the exported C."""

import numpy as np
import pytest
from arms_for_tests import DRIVES, Bench, arm, controller, off_the_line, speeds

from koopman_h2_ros import Loop

WAY = np.array([1.2, -0.7, -1.0])


def under_way(bench, *arguments, **options):
    made = bench(*arguments, **options)
    made.move_to(made.arm.home + WAY)
    made.run(0.2)
    return made


def rests_on_its_line(made, within=0.02):
    q, home = made.run(2), made.arm.home
    return off_the_line(q, home, home + WAY) < within and np.ptp(q[-50:], axis=0).max() < 0.003


@pytest.mark.parametrize("kind", DRIVES)
def test_a_stop_brakes_along_the_path_and_holds(bench, kind):
    made = under_way(bench, kind)
    made.stop()
    assert rests_on_its_line(made) and np.abs(made.q[-1] - made.arm.home).max() < 1


@pytest.mark.parametrize("kind", DRIVES)
@pytest.mark.parametrize(
    "garble", [lambda y: None, lambda y: y * [1, np.nan, 1, 1, 1, 1], lambda y: 0 * y]
)
def test_lasting_bad_readings_are_a_fault_and_the_model_holds(bench, kind, garble):
    made = under_way(bench, kind)
    made.garble = garble
    made.run(0.5)
    made.garble = lambda y: y
    assert "timeout" in made.fault and rests_on_its_line(made, 0.05)


@pytest.mark.parametrize("kind", DRIVES)
@pytest.mark.parametrize(("index", "value"), [(1, 2.0), (0, -1e9), (2, np.nan), (4, 40.0)])
def test_one_impossible_reading_is_not_acted_on(bench, kind, index, value):
    made = under_way(bench, kind)
    made.garble = lambda y: np.where(np.arange(6) == index, value, y)
    made.run(0.02)
    made.garble = lambda y: y
    assert rests_on_its_line(made, 0.004) and not made.fault
    assert made.q[-1] == pytest.approx(made.arm.home + WAY, abs=0.003)


@pytest.mark.parametrize("kind", DRIVES)
@pytest.mark.parametrize("seconds", [0.4, 5.0])
def test_the_plan_waits_for_a_paused_robot(bench, kind, seconds):
    made = under_way(bench, kind)
    made.arm.paused = True
    made.run(seconds)
    made.arm.paused, left = False, made.q[-1]
    assert ("stall" in made.fault) == (seconds > 1) and rests_on_its_line(made, 0.1)
    assert made.q[-1] == pytest.approx(left if made.fault else made.arm.home + WAY, abs=0.02)
    assert speeds(made.q[-200:]).max() < (0.5 if made.fault else 1.05 * np.pi)


def test_a_long_stop_on_the_brakes_winds_nothing_up(bench):
    made = bench("position")
    made.arm.paused = True
    made.arm.d.qpos[1] += 0.002
    made.run(10)
    made.arm.paused = False
    assert speeds(made.run(1)).max() < 0.4


def test_a_swing_ends_in_a_stop_that_names_it(bench):
    made = bench()
    made.arm.latency = 5, 5
    made.move_to(made.arm.home + 0.05)
    made.run(6)
    assert "oscillation" in made.fault and np.ptp(made.run(6)[-100:], axis=0).max() < 0.01


def test_a_push_under_a_rate_limit_dies_down():
    made = Bench(rate_limits=[100.0])
    made.arm.d.qvel[:] = 0.7
    assert np.ptp(made.run(6)[-100:], axis=0).max() < 0.003
    assert np.abs(np.diff(made.u, axis=0)).max() <= 1.0001


def test_without_hold_the_zeros_stay_and_it_warns():
    made = Bench(safe_command="")
    assert any("will fall" in text for text in made.loop.warnings)
    made.stop()
    assert not made.loop.step(made.arm.sense(), made.now + 0.01).any()


def test_enabled_outside_its_limits_it_is_not_moved():
    robot = arm("position")
    limits = [[-2.9, -0.4], *robot.options()["state_limits"][1:]]
    loop = Loop(controller("position"), **robot.options() | {"state_limits": limits})
    loop.enable()
    assert [loop.step(robot.sense(), 0.01 * k) for k in range(5)] == [None] * 5
    assert "outside state_limits" in loop.fault


@pytest.mark.parametrize("kind", DRIVES)
@pytest.mark.parametrize("seed", range(3))
def test_whatever_happens_it_keeps_its_limits_and_comes_to_rest(bench, kind, seed):
    made, rng = bench(kind, seed), np.random.default_rng(seed)
    robot = made.arm
    for _ in range(25):
        event, seconds, index = rng.integers(7), rng.uniform(0.01, 0.4), rng.integers(6)
        value = rng.choice([np.nan, np.inf, 1e6, -7.0, 9.0])
        if event < 2:
            if made.fault and hasattr(made, "loop"):
                made.loop.enable()
            made.move_to(robot.home + rng.uniform(-1.2, 1.2, 3))
        elif event == 2:
            made.stop()
        elif event == 3:
            robot.paused = True
        elif event == 4:
            robot.d.qvel[:] += rng.uniform(-0.2, 0.2, 3)
        elif event == 5:
            made.garble = lambda y, i=index, v=value: np.where(np.arange(6) == i, v, y)
        else:
            made.garble = lambda y: None
        made.run(seconds)
        robot.paused, made.garble = False, lambda y: y
        made.run(rng.uniform(0.05, 0.3))
    low, high = np.transpose(robot.options()["input_limits"])
    assert ((low <= made.u) & (made.u <= high)).all() and speeds(made.q).max() < 1.3 * np.pi
    assert np.abs(made.q - robot.home).max() < 1.35
    made.stop()
    assert np.ptp(made.run(3)[-50:], axis=0).max() < 0.004
