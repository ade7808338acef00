"""An arm whose measurements come late, in bursts or not at all, as they do on a busy computer."""

import numpy as np
import pytest
from arms_for_tests import DRIVES, Bench, arm, cell, controller, off_the_line

from koopman_h2_ros.control.goals import Code, Goal, sample
from koopman_h2_ros.control.references import Trajectory
from koopman_h2_ros.tuning.sequence import Phase

WAY = np.array([1.5, -0.9, -1.4])


class Link:
    """Carries stamped measurements to a loop, which is also called by its timer in each period."""

    def __init__(self, robot, loop):
        self.robot, self.loop, self.now, self._queue = robot, loop, 0.0, []
        self.q, self.u = [], []

    def run(self, periods, late=0, lost=False):
        """Deliver each measurement so many periods `late`."""
        for _ in range(periods):
            self.now += self.robot.dt
            self._queue += [] if lost else [(self.robot.sense(), 1000 + self.now)]
            sent = []
            while (
                self._queue and self._queue[0][1] < 1000 + self.now - (late - 0.5) * self.robot.dt
            ):
                x, stamp = self._queue.pop(0)
                sent.append(self.loop.step(x, self.now + 1e-4 * len(sent), stamp))
            sent.append(self.loop.step(None, self.now + 0.98 * self.robot.dt))
            self.robot.step(next((u for u in sent[::-1] if u is not None), None))
            self.q.append(self.robot.link)
            self.u.append(self.robot.u)

    def run_unevenly(self, periods, rng):
        """Now and then lose some measurements, or hold them up and deliver them at once."""
        end = len(self.q) + periods
        while len(self.q) < end:
            self.run(rng.integers(20, 120))
            self.run(count := rng.integers(1, 5), *[(count, False), (0, True)][rng.integers(2)])


def holding(kind="effort"):
    link = Link(robot := arm(kind), cell.loop_for(robot, controller(kind)))
    link.loop.enable()
    link.run(50)
    return link


@pytest.mark.parametrize("late", [1, 2, 3])
def test_measurements_that_stay_late_are_still_used(late):
    link = holding()
    link.run(50, late)
    link.robot.carry(0.3)
    link.run(300, late)
    assert link.loop.fault or link.q[-1] == pytest.approx(link.robot.home, abs=0.003)
    assert np.abs(link.q - link.robot.home).max() < 0.1 and not (late == 1 and link.loop.fault)


@pytest.mark.parametrize("kind", DRIVES)
@pytest.mark.parametrize("seed", range(3))
def test_moves_keep_their_line_through_hiccups(kind, seed):
    link, rng = holding(kind), np.random.default_rng(seed)
    home = link.robot.home
    for goal in (home + WAY, home, home + WAY):
        link.loop.move_to(goal)
        link.run_unevenly(200, rng)
    link.run(100)
    assert not link.loop.fault and link.q[-1] == pytest.approx(home + WAY, abs=0.003)
    assert off_the_line(np.array(link.q), home, home + WAY) < 0.06


@pytest.mark.parametrize("kind", DRIVES)
def test_a_tuning_passes_through_hiccups(kind):
    link, rng = Link(robot := arm(kind), cell.loop_for(robot)), np.random.default_rng(0)
    link.loop.tune()
    while link.loop.state == "tuning":
        link.run_unevenly(100, rng)
    assert link.loop.tuning.passed, link.loop.tuning.reason
    assert np.abs(link.q - robot.home).max() < 0.5
    if kind == "effort":
        assert link.loop.controller._law.least_force < 2 * controller()._law.least_force


def test_lost_periods_do_not_kick_an_arm_under_stiff_holding_gains():
    robot = arm(latency=(0, 0), bits=20)
    stiff = {"hold_p": (400 * robot.inertia).tolist(), "hold_d": (35 * robot.inertia).tolist()}
    link = Link(robot, cell.loop_for(robot, **stiff))
    link.loop.tune()
    link.run(2000)
    for _ in range(10):
        link.run(3, lost=True)
        link.run(97)
    steps = np.abs(np.diff(link.u[1500:], axis=0)) / robot.torque
    assert link.loop.tuning.phase is Phase.EXPLORING and steps.max() < 0.4


def started(bench, **tolerances):
    plan = Trajectory.checked([1.2], [bench.arm.home + WAY], [0, 1, 2], np.zeros((1, 2, 3)))
    return Goal(bench.loop._supervisor, plan, bench.now, **tolerances)


@pytest.mark.parametrize("seconds", [0.15, 1.5])
def test_a_goal_is_not_judged_by_an_old_measurement(seconds):
    bench, results = Bench(), []
    goal, home = started(bench), bench.arm.home
    for length, garble in ((0.5, lambda y: y), (seconds, lambda y: None), (2, lambda y: y)):
        bench.garble = garble
        bench.run(length, lambda: any(results) or results.append(goal.result(bench.now)))
    assert results[-1].code is (Code.SUCCESSFUL if seconds < 0.25 else Code.INVALID_GOAL)
    assert off_the_line(np.array(bench.q), home, home + WAY) < 0.1


def test_a_goal_that_breaks_a_tolerance_at_speed_brakes_along_its_path():
    bench = Bench()
    goal, home = started(bench, path={0: (1e-9, 0)}), bench.arm.home
    bench.run(0.6)
    assert goal.result(bench.now).code is Code.PATH_TOLERANCE_VIOLATED
    q = bench.run(2)
    assert off_the_line(q, home, home + WAY) < 0.005 and np.ptp(q[-50:], axis=0).max() < 0.003
    assert (np.abs(bench.u) < 0.95 * bench.arm.torque).all()


def test_a_measurement_between_two_steps_is_not_compared_with_the_last_ones_reference():
    robot = arm(dt=0.002, latency=(5, 5))
    loop, errors = cell.loop_for(arm(), controller()), []
    loop.enable()
    for k in range(700):
        if k == 200:
            loop.follow([1.0], [robot.home + WAY], np.zeros((1, 3)), [0, 1, 2])
        robot.step(loop.step(robot.sense(), k * robot.dt, 1000 + k * robot.dt))
        supervisor = loop._supervisor
        errors.append(sample(supervisor, [0, 1, 2]).error[0] + supervisor.regulator.error)
    assert np.abs(errors[210:]).max() < 1e-9
