"""The logic of the FollowJointTrajectory action, in simulated time."""

import numpy as np
import pytest
from servos_for_tests import START, running

from koopman_h2_ros import OptionError
from koopman_h2_ros.control.goals import Code, Goal, sample
from koopman_h2_ros.control.references import Trajectory


def send(robot, to=0.8, seconds=1.0, **more):
    trajectory = Trajectory.checked([seconds], [[to]], [0], np.zeros((1, 2, 1)))
    return Goal(robot.loop._supervisor, trajectory, robot.now, **more)


def ended(robot, goal, seconds=5):
    return robot.run(seconds, lambda: goal.result(robot.now))


def test_a_goal_succeeds_when_its_time_is_up_and_the_plant_is_there():
    robot = running()
    begun, goal = robot.now, send(robot)
    assert not ended(robot, goal, 0.5)
    seen = sample(robot.loop._supervisor, [0])
    assert seen.desired[:, 0] == pytest.approx([0.6, 0.75], abs=0.03) and abs(seen.error[0]) < 0.003
    assert ended(robot, goal).code is Code.SUCCESSFUL and 1 <= robot.now - begun < 1.1
    assert robot.q == pytest.approx([0.8, *START[1:]], abs=0.01)


def test_a_goal_waits_for_its_stamp():
    robot = running()
    begun, goal = robot.now, send(robot, start=robot.now + 1)
    assert not ended(robot, goal, 0.9) and robot.q == pytest.approx(START, abs=0.01)
    assert ended(robot, goal).code is Code.SUCCESSFUL and robot.now - begun >= 2


@pytest.mark.parametrize(
    ("more", "code", "seconds"),
    [
        ({}, Code.PATH_TOLERANCE_VIOLATED, (0.2, 0.6)),
        ({"path": {0: (0.3, 0)}}, Code.PATH_TOLERANCE_VIOLATED, (0.6, 0.8)),
        ({"path": {0: (-1, 0.3)}}, Code.PATH_TOLERANCE_VIOLATED, (0.1, 0.3)),
        ({"path": {0: (-1, 0)}, "overtime": 0.2}, Code.GOAL_TOLERANCE_VIOLATED, (1.19, 1.25)),
        ({"path": {0: (-1, 0)}, "goal": {0: (-1, 0)}}, Code.SUCCESSFUL, (1.0, 1.1)),
    ],
)
def test_the_tolerances_decide_for_a_blocked_joint(more, code, seconds):
    robot = running(detect_stalls=False)
    robot.free[0], begun = 0, robot.now
    result = ended(robot, send(robot, **more))
    assert result.code is code and seconds[0] <= robot.now - begun <= seconds[1]
    assert ("pan" in result.reason) == bool(code)
    robot.run(2)
    assert not code or robot.u[0] == pytest.approx(robot.q[0], abs=0.15)


def test_a_goal_that_ends_just_inside_a_limit_succeeds():
    robot = running()
    assert ended(robot, send(robot, to=2.9999, seconds=3.0)).code is Code.SUCCESSFUL
    robot.run(2)
    assert robot.q[0] == pytest.approx(3, abs=0.002) and not robot.loop.fault


def test_a_goal_is_given_up_before_moveit_does_so():
    robot = running(detect_stalls=False)
    robot.free[0], begun = 0, robot.now
    assert ended(robot, send(robot, to=0.43, seconds=2.0)).code is Code.GOAL_TOLERANCE_VIOLATED
    assert 2.4 < robot.now - begun < 1.1 * 2 + 0.5


def test_the_nodes_own_default_tolerance_counts():
    robot = running(path_tolerance=1e-6)
    assert ended(robot, send(robot)).code is Code.PATH_TOLERANCE_VIOLATED


def test_a_cancel_brakes_and_holds():
    robot = running()
    goal = send(robot, 2.0, 3.0)
    ended(robot, goal, 1.4)
    here = robot.q[0]
    goal.cancel()
    robot.run(3)
    path = np.array(robot.path[-150:])[:, 0]
    assert (
        here < path[-1] < here + 0.3 and np.ptp(path[-60:]) < 0.003 and np.diff(path).min() > -1e-3
    )


@pytest.mark.parametrize("way", ["goal", "topic", "reference", "disable", "fault", "bounce"])
def test_whatever_takes_over_aborts_the_goal(way):
    robot = running()
    loop, goal = robot.loop, send(robot)
    ended(robot, goal, 0.3)
    {
        "goal": lambda: send(robot, 0.2),
        "topic": lambda: loop.follow([1.0], [[0.2]], states=[0]),
        "reference": lambda: loop.move_to([0.2, *START[1:]]),
        "disable": loop.disable,
        "fault": lambda: loop.step(None, robot.now + 9),
        "bounce": lambda: (loop.disable(), loop.enable()),
    }[way]()
    result = goal.result(robot.now)
    assert result.code is Code.INVALID_GOAL and ("timeout" in result.reason) == (way == "fault")
    goal.cancel()  # which comes too late, and must not stop what came after
    if way in ("goal", "topic", "reference"):
        robot.run(3)
        assert robot.q[0] == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"to": 3.5}, "outside state_limits"),
        ({"path": {0: (-2, 0)}}, "tolerance"),
        ({"start": -9}, "ended"),
    ],
)
def test_a_rejected_goal_leaves_the_one_before(more, words):
    robot = running()
    goal = send(robot)
    with pytest.raises(OptionError, match=words):
        send(robot, **more)
    assert ended(robot, goal).code is Code.SUCCESSFUL
