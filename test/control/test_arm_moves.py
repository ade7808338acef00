"""The reference of `joints`: plans, set-points and streams, on an arm in MuJoCo."""

from dataclasses import replace

import numpy as np
import pytest
from arms_for_tests import DRIVES, Bench, arm, cell, controller, off_the_line, speeds

from koopman_h2_ros import Controller, OptionError
from koopman_h2_ros.control.goals import Code, Goal
from koopman_h2_ros.control.references import Trajectory

FAR = np.array([1.5, -0.9, -1.4])


@pytest.mark.parametrize(("kind", "w"), [("effort", 15), ("position", 8), ("velocity", 20)])
def test_a_fast_far_plan_is_followed_as_tightly_as_by_an_expert(kind, w):
    robot = arm(kind)
    path = cell.planned(robot, cell.poses(robot, 1.5, 3, 0), 0.9)[0]
    ours, theirs = (cell.run(robot, who, path) for who in (controller(kind), cell.expert(robot, w)))
    assert ours.rms < theirs.rms and not ours.fault and not ours.loop.warnings


def test_a_round_trip_is_not_held_back_by_the_acceleration_of_the_worst_pose():
    robot, law = arm(), controller()._law
    weak = replace(law, pace=replace(law.pace, accelerations=np.full(3, 0.2)))
    path = cell.planned(robot, [robot.home, robot.home + FAR, robot.home], 0.9)[0]
    assert cell.run(robot, Controller(weak), path).rms < 2


def test_a_plan_at_the_limits_themselves_is_not_slowed():
    robot = arm()
    path = cell.planned(robot, [robot.home - FAR, robot.home + FAR], 1.0)[0]
    path = np.vstack([[path[0]] * 10, path])
    assert cell.run(robot, controller(), path, acceleration_limits=[5.0]).rms < 1


@pytest.mark.parametrize("kind", DRIVES)
def test_a_plan_that_is_too_fast_keeps_its_corner_and_says_so(kind):
    bench, said = Bench(kind), set()
    home = bench.arm.home
    corner, end = home + FAR, home + FAR * [-0.5, 1, 0]
    bench.loop.follow([0.3, 0.6], [corner, end], np.zeros((2, 3)), [0, 1, 2])
    q = bench.run(4, lambda: said.update(bench.loop.warnings))
    turn = np.abs(q - corner).max(axis=1).argmin()
    assert max(off_the_line(q[:turn], home, corner), off_the_line(q[turn:], corner, end)) < 0.03
    assert speeds(q).max() < 1.1 * np.pi and q[-1] == pytest.approx(end, abs=0.002)
    assert any("too fast" in text for text in said) and not bench.fault


def test_the_goal_of_a_slowed_plan_waits_for_it():
    bench = Bench()
    plan = Trajectory.checked([0.4], [bench.arm.home + FAR], [0, 1, 2], np.zeros((1, 2, 3)))
    goal = Goal(bench.loop._supervisor, plan, bench.now)
    while not (result := goal.result(bench.now)):
        bench.run(0.01)
    assert result.code is Code.SUCCESSFUL and bench.q[-1] == pytest.approx(
        plan.knots[0, 0], abs=0.01
    )


@pytest.mark.parametrize("kind", DRIVES)
def test_a_set_point_is_straight_and_near_the_least_time(kind):
    bench = Bench(kind, acceleration_limits=[4.0])
    bench.move_to(goal := bench.arm.home + FAR)
    q, least = bench.run(3), 2 * np.sqrt(1.5 / 4)
    assert off_the_line(q, bench.arm.home, goal) < (0.05 if kind == "position" else 0.004)
    assert least < 0.01 * np.flatnonzero(np.abs(q - goal).max(axis=1) > 0.01)[-1] < 1.6 * least
    if kind != "effort":
        order = 2 if kind == "position" else 1
        assert np.abs(np.diff(bench.u, order, axis=0)).max() / 0.01**order <= 4.0001


@pytest.mark.parametrize("kind", DRIVES)
@pytest.mark.parametrize(("period", "due"), [(0.01, 0.0), (0.02, 0.02), (0.1, 0.01), (0.05, 0.2)])
def test_a_streamed_point_never_rings(kind, period, due):
    bench = Bench(kind)
    point = bench.arm.home + 0.3
    for _ in range(round(2 / period)):
        bench.loop.follow([due], [point], states=[0, 1, 2])
        bench.run(period)
    assert (np.array(bench.q) - point).max() < 0.004 and np.abs(bench.q[-50:] - point).max() < 0.002


@pytest.mark.parametrize("kind", DRIVES)
def test_a_jog_runs_at_its_speed_and_stops_with_its_stream(kind):
    bench = Bench(kind)
    for _ in range(40):
        bench.loop.follow([0.04], [[bench.arm.sense()[0] + 0.04 * 0.5]], [[0.5]], [0])
        q = bench.run(0.04)
    after = bench.run(1)
    assert speeds(q) == pytest.approx(0.5, rel=0.15) and np.abs(after - q[-1]).max() < 0.07
    assert np.ptp(after[-40:], axis=0).max() < 0.002


def test_a_goal_on_a_limit_is_reached_and_one_beyond_is_refused():
    bench = Bench()
    with pytest.raises(OptionError, match="outside state_limits"):
        bench.loop.follow([3], [[2.95]], states=[0])
    bench.move_to([2.9, *bench.arm.home[1:]])
    assert bench.run(3)[-1, 0] == pytest.approx(2.9, abs=0.003) and not bench.fault


def test_another_gain_takes_over_in_mid_move_without_a_jump():
    runs = []
    for swaps in (False, True):
        bench = Bench()
        bench.move_to(bench.arm.home + FAR)
        bench.run(0.4)
        if swaps:
            bench.loop.load(controller())
        runs.append(bench.run(1.5))
    assert np.abs(runs[0] - runs[1]).max() < 0.001
