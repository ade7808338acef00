"""The tuning of `joints`: the robot has the last word, and is held however it ends."""

import numpy as np
import pytest
from arms_for_tests import DRIVES, arm, cell, tuning
from servos_for_tests import START, Servos

from koopman_h2_ros.data.samples import Store
from koopman_h2_ros.tuning.sequence import Phase

TICK = 2 * np.pi / 4096


def after(robot, done, seconds):
    """Return the links' positions while the loop of a tuning goes on."""
    rows = []
    for k in range(round(seconds / robot.dt)):
        robot.step(done.loop.step(robot.sense(), (len(done.q) + 1 + k) * robot.dt))
        rows.append(robot.link)
    return np.array(rows)


@pytest.mark.parametrize("kind", DRIVES)
def test_it_passes_near_home_and_a_servo_beats_a_plain_lead(kind):
    done, home = tuning(kind), arm(kind).home
    assert len(done.q) < 12_000 and np.abs(done.q - home).max() < 0.5
    assert np.abs(done.q[:100] - home).max() < 0.04 and done.q[-1] == pytest.approx(home, abs=0.01)
    errors = {name: np.linalg.norm(rms) for name, rms in done.loop.tuning.trial.tracking.items()}
    assert errors["the new controller"] == min(errors.values())
    assert ("a plain lead" in errors) == (kind != "effort")


def test_an_arm_whose_driver_adds_gravity_needs_no_gains():
    done = cell.tune(robot := arm(drive="compensated"))
    assert not done.fault and done.loop.controller._law.model.adds_gravity
    assert np.abs(done.q - robot.home).max() < 0.5


def test_the_gain_backs_off_on_an_arm_that_flexes():
    done, rigid = (
        cell.tune(robot := arm(resonance=15, friction=0, rotors=0.5)),
        tuning().loop.controller,
    )
    law = done.loop.controller._law
    assert not done.loop.tuning.trial.rungs[-1]["calm"]
    assert law.feedback.bandwidth.max() < rigid._law.feedback.bandwidth.min() / 1.5
    done.loop.move_to(robot.home + np.array([1.0, 0.6, -1.0]))
    assert np.ptp(after(robot, done, 6)[-100:], axis=0).max() < 0.003


def test_an_arm_that_a_failed_trial_has_left_ringing_is_still_held_firmly():
    robot, steps = arm(), []
    sense = robot.sense

    def ring(loop, k):
        steps.extend([k] * bool(steps or (loop.tuning.trial and loop.tuning.trial.rungs)))

    robot.sense = lambda: sense() + 0.02 * np.sin(len(steps)) * (len(steps) < 150)
    done = cell.tune(robot, event=ring)
    assert "shakes" in done.fault and np.abs(done.q - robot.home).max() < 0.5
    robot.carry(0.5)
    assert np.abs(after(robot, done, 3) - robot.home).max() < 0.2


def test_friction_under_soft_gains_is_not_taken_for_a_dead_joint():
    robot = arm(friction=0.05)
    soft = {"hold_p": (0.4 * robot.torque).tolist(), "hold_d": (0.08 * robot.torque).tolist()}
    assert not cell.tune(robot, **soft).fault


@pytest.mark.parametrize("phase", [Phase.EXPLORING, Phase.TRYING])
def test_an_aborted_first_tuning_leaves_the_arm_held(phase):
    steps = []

    def abort(loop, k):
        steps.extend([k] * (loop.tuning.phase is phase))
        if len(steps) == 130:
            loop.disable()

    done = cell.tune(robot := arm(), event=abort)
    q = after(robot, done, 3)
    assert done.loop.controller is None and np.abs(q - done.q[-1]).max() < 0.15
    assert np.ptp(q[-100:], axis=0).max() < 0.003


@pytest.mark.parametrize(("kind", "order"), [("position", 2), ("velocity", 1)])
def test_no_command_trips_a_reflex_through_bad_messages_and_an_abort(kind, order):
    robot, commands = arm(kind), []
    loop = cell.loop_for(robot, acceleration_limits=[10.0])
    loop.tune()
    for k in range(1, 2300):
        if k == 2100:
            loop.disable()
        y = {0: np.full(6, np.nan), 50: None, 51: None}.get(k % 100, robot.sense())
        robot.step(u := loop.step(y, k * robot.dt))
        commands += [] if u is None else [u]
    assert 1 < np.abs(np.diff(commands, order, axis=0)).max() / robot.dt**order < 10.001


def test_it_stops_at_its_first_touch_and_its_samples_spoil_no_design():
    robot = arm()
    floor = np.percentile([robot.tip(q)[2] for q in tuning().q[::10]], 3)
    done = cell.tune(
        robot,
        event=lambda *_: setattr(robot, "obstacle", (floor * np.eye(3)[2], np.eye(3)[2], 5e3)),
    )
    assert "contact" in done.fault and len(done.force) - np.argmax(np.array(done.force) > 40) < 200
    after(robot, done, 1)
    store = Store()
    for chunk in tuning().loop.tuning.chunks:
        store.add(chunk)
    sound = sum(episode.pairs for episode in store.datasets()[0])
    for chunk in done.loop.tuning.chunks:
        store.add(chunk)
    assert sum(episode.pairs for episode in store.datasets()[0]) == sound < store.samples
    assert robot.force == 0 and "did not pass" in store.unused


@pytest.mark.parametrize("kind", ["position", "effort"])
def test_a_gap_in_the_measurements_is_no_touch(kind):
    loop, u = cell.loop_for(robot := arm(kind)), None
    robot.reset()
    loop.tune()
    for k in range(3000):
        if k < 1000 or k % 170 > 3:
            u = loop.step(robot.sense(), (k + 1) * robot.dt)
        robot.step(u)
    assert loop.tuning.phase is Phase.EXPLORING and not loop.tuning.reason


def tuned(robot):
    robot.loop.tune()
    robot.run(200, lambda: robot.loop.state != "tuning")
    return robot.loop.tuning


@pytest.mark.parametrize("factors", [[0, 0, 0], [10, -1, np.nan]])
def test_wrong_velocities_are_not_used(factors):
    robot = Servos(state_limits=[-3, 3, -2.5, -1, -2, 2, *[-4, 4] * 3])
    robot.garble = lambda x: x * [1, 1, 1, *factors]
    assert tuned(robot).passed
    robot.loop.enable()
    robot.loop.move_to(START + 0.25)
    robot.run(2)
    assert robot.q == pytest.approx(START + 0.25, abs=0.003)


@pytest.mark.parametrize(
    ("late", "rounded"),
    [(0, np.asarray), (3, np.float32), (1, lambda u: np.round(u / TICK) * TICK)],
)
def test_a_joint_whose_driver_echoes_is_named(late, rounded):
    robot, commands = Servos(measured=3), [START] * late

    def garble(x):
        commands.append(robot.u)
        return [x[0], rounded(commands[-1 - late][1]), x[2]]

    robot.garble = garble
    assert "echoes each command as joint_states/position/lift" in tuned(robot).reason


def test_a_quick_servo_with_a_coarse_encoder_is_no_echo():
    robot = Servos(measured=3)
    robot.bandwidths, robot.garble = np.full(3, 100), lambda x: np.round(robot.q / TICK) * TICK
    assert tuned(robot).passed


@pytest.mark.parametrize("beyond", [0.0, 0.03])
def test_a_joint_that_is_parked_beyond_its_limit_tunes(beyond):
    robot = Servos()
    robot.q[1] = robot.u[1] = -1.0 + beyond
    assert tuned(robot).passed and -1.1 < robot.q[1] < -1.0


def test_a_driver_that_repeats_and_a_blocked_joint_are_named():
    repeats, blocked = Servos(), Servos()
    repeats.garble = lambda x: (
        np.append(repeats.path[len(repeats.path) // 5 * 5 - 1], x[3:]) if repeats.path else x
    )
    blocked.free[2] = 0
    assert "Set dt" in tuned(repeats).reason
    assert "wrist has stopped answering" in tuned(blocked).reason
    blocked.run(0.1)
    assert abs(blocked.u[2] - blocked.q[2]) < 0.02
