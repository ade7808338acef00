"""The exported C of `joints`, beside the Python step and on the arm."""

import math
import shutil

import numpy as np
import pytest
from arms_for_tests import DRIVES, BenchInC, arm, cell, controller
from compiled import STRICT, Compiled, Original, export, replay, run
from trees_for_tests import tree_controller

from koopman_h2_ros import Episode, design

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
SANITIZERS = ("-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
LAGGING = -1


def differences(python, folder, *flags):
    tuned = python.loop.controller
    status, _, commands = replay(export(tuned, folder, *flags), python.calls, *SANITIZERS)
    return status, np.abs(commands - python.commands) / np.ptp(python.commands, axis=0)


@pytest.mark.parametrize("kind", DRIVES)
def test_the_commands_are_pythons(kind, tmp_path):
    robot, python = arm(kind), Original(controller(kind))
    for k in range(900):
        if k in (30, 60, 250, 420):
            python.move_to(robot.home + np.random.default_rng(k).uniform(-1.3, 1.3, 3))
        if k == 290:
            python.hold()
        y, robot.paused = robot.sense(), 100 <= k < 130 or 450 <= k < 650
        y[1] += {70: np.nan, 71: np.nan, 270: 1.0}.get(k, 0)
        robot.step(python.step(y))
    status, errors = differences(python, tmp_path)
    assert errors.max() < 1e-6 and status[70] == status[270] == 2 and status[-1] == 5


def test_a_load_is_weighed_alike(tmp_path):
    robot, python = arm(), Original(controller(), max_payload=1.5, contact_force=40.0)
    python.move_to(robot.home + 1)
    for k in range(100):
        robot.carry(1.0 * (k > 20))
        robot.step(python.step(robot.sense()))
    errors = differences(python, tmp_path, "--max-payload=1.5", "--contact-force=40")[1]
    assert errors.max() < 1e-6 and python.loop.payload > 0.8


@pytest.mark.parametrize("urdf", [True, False], ids=["rigid bodies", "polynomial"])
def test_its_own_dynamics_are_pinocchios_on_a_tree(urdf, tmp_path):
    """The tree branches, slides, turns without end, and has its joints out of order."""
    loads = {"max_payload": 1.0} if urdf else {}
    python, rng = Original(tree_controller(urdf), **loads), np.random.default_rng(0)
    x = python.loop.controller._law.dictionary.x0
    for k in range(120):
        if not k % 40:
            python.move_to(rng.uniform(-0.9, 0.9, 4) * [1, 0.2, 3, 1])
        python.step(x)
        rows = python.loop._supervisor.regulator.motion.reference.rows
        x = rows[-2].ravel() + 1e-3 * rng.normal(size=8)
    assert differences(python, tmp_path, *["--max-payload=1"] * urdf)[1].max() < 1e-6


@pytest.mark.parametrize("flags", [(), ("--float",)], ids=["double", "float"])
def test_it_is_clean_c_and_cpp(flags, tmp_path):
    export(controller(), tmp_path, "--max-payload=1", "--contact-force=50", *flags)
    run(tmp_path, "cc", "-std=c99", "-O2", *STRICT, "-Wdouble-promotion", "-c", "koopman.c")
    if shutil.which("c++"):
        run(tmp_path, "c++", "-x", "c++", *STRICT, "-fsyntax-only", "koopman.c")


@pytest.mark.parametrize("real", [np.float64, np.float32])
@pytest.mark.parametrize(("kind", "w"), [("effort", 15), ("position", 8), ("velocity", 20)])
def test_it_tracks_a_fast_far_plan_about_as_an_expert_does(kind, w, real, tmp_path):
    robot, flags = arm(kind), ["--float"] * (real is np.float32)
    path = cell.planned(robot, cell.poses(robot, 1.5, 3, 0), 0.9)[0]
    step = Compiled(export(controller(kind), tmp_path, *flags), 3, real)
    ours, theirs = (
        cell.run(robot, law, path) for law in (cell.tracked(robot, step), cell.expert(robot, w))
    )
    assert ours.rms < 1.2 * theirs.rms and step.status == 0


def track(made, scale, hook=lambda k: None):
    """Tell it a plan, and then its last point for ever, with an acceleration that is not zero."""
    path = cell.planned(
        made.arm, [made.arm.home, made.arm.home + np.array([2, -1, -1.5])], scale, 0.02
    )[0]
    v, a = cell.slopes(made.arm, path)
    v[-1], a[-1] = 0, -4
    for k in range(len(path) + 300):
        row = min(k, len(path) - 1)
        hook(k)
        made.c.call("track", path[row], v[row], a[row])
        made.run(0.01)
    return path[-1]


@pytest.mark.parametrize("single", [False, True])
def test_it_comes_to_rest_on_the_last_point(single, tmp_path):
    made = BenchInC(tmp_path, "position", single=single)
    end = track(made, 0.9)
    assert np.mean(made.q[-50:], axis=0) == pytest.approx(end, abs=2e-4) and not any(made.statuses)


def test_it_says_when_it_lags_and_refuses_a_reference_outside_the_limits(tmp_path):
    made = BenchInC(tmp_path, "position")
    assert made.c.call("track", [3.0, 0, 0], np.zeros(3), np.zeros(3)) == 1
    end = track(made, 1.6)
    assert set(made.statuses) == {0, LAGGING} and made.statuses[-1] == 0
    assert made.q[-1] == pytest.approx(end, abs=0.001)


def test_it_does_not_cut_across_to_a_plan_that_has_gone_on_without_it(tmp_path):
    made = BenchInC(tmp_path)
    track(made, 0.5, lambda k: setattr(made.arm, "paused", 50 <= k < 100))
    assert made.fault == "stall" and np.abs(made.q[-1] - made.q[110]).max() < 0.1


SMOOTHED = r"""
#include <cstdio>
#include <cstdlib>
#include "smoother.hpp"
int main(int, char **words) {
  koopman_controller::Smoother<1> smoother(atoi(words[1]), atoi(words[2]));
  printf("%.17g\n", smoother.delay());
  for (double u; scanf("%lf", &u) == 1;) {
    smoother.take({u});
    for (int k = 0; k < smoother.cycles(); k++) printf("%.17g\n", smoother.at(k, 0));
  }
}
"""


@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_the_plugin_smooths_by_moving_means(tmp_path):
    export(controller(), tmp_path, "--ros2-control")
    (tmp_path / "main.cpp").write_text(SMOOTHED)
    run(tmp_path, "c++", "-std=c++17", *STRICT, "main.cpp")
    steps = np.random.default_rng(0).normal(size=30)
    for cycles, means in ((1, 1), (1, 2), (5, 1), (10, 2)):
        text = run(tmp_path, "./a.out", str(cycles), str(means - 1), text=" ".join(map(str, steps)))
        delay, *smooth = map(float, text.split())
        expected = np.repeat(steps, cycles)
        for _ in range(means):
            expected = np.convolve(expected, np.ones(cycles) / cycles)[: len(expected)]
        assert smooth == pytest.approx(expected) and delay == means * (cycles - 1) / cycles / 2
        most = np.abs(np.diff([0, 0, *steps], means)).max() / cycles**means
        assert np.abs(np.diff(smooth, means)).max() <= most * 1.000001


@pytest.mark.parametrize("kind", DRIVES)
def test_it_allows_for_commands_that_act_later(kind, tmp_path):
    robot = arm(kind)
    robot.latency = tuple(np.add(robot.latency, 1))
    path = cell.planned(robot, cell.poses(robot, 1.5, 3, 0), 0.9)[0]
    step = Compiled(export(controller(kind), tmp_path), 3)
    unaware = cell.run(robot, cell.tracked(robot, step), path).rms
    step.late = robot.dt
    assert cell.run(robot, cell.tracked(robot, step), path).rms < 0.9 * unaware and not step.status


def test_an_endless_joint_in_single_precision_is_as_exact_after_ten_thousand_turns(tmp_path):
    """A wheel behind a speed loop turns at 60 rad/s. Its angles are given within a turn."""
    dt, times = 0.01, 0.01 * np.arange(3000)
    speeds = 3 * np.sin(times) * np.sin(2.3 * times)
    angles = np.cumsum(dt * speeds) - dt * speeds + np.random.default_rng(0).normal(0, 1e-5, 3000)
    wheel = {"joints": ["w"], "command_interface": "velocity", "command_topic": "/c"}
    data = [[Episode(angles[:, None] + 2e4 * np.pi, speeds[:, None], dt=dt)]]
    tuned = design(data, angles=["w"], input_limits=[80], **wheel)
    step, q, errors = Compiled(export(tuned, tmp_path, "--float"), 1, np.float32), 0.0, []
    asked = 60 * np.logaddexp(0, dt * np.arange(106_000) - 12)
    for target, speed in zip(asked, np.gradient(asked, dt), strict=True):
        step.call("track", [math.remainder(target, math.tau)], [speed], [0.0])
        errors.append(abs(target - q))
        q += dt * step.step([math.remainder(q, math.tau)])[0]
    assert q > 2e4 * np.pi and max(errors[-500:]) < max(2 * max(errors[2500:3000]), 2e-5)
