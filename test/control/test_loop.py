"""`Loop` on a link under gravity, and on a heater, in situations that call for a wrong command."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from plants_for_tests import law
from task_plants import TASKS
from tuning import Bench

from koopman_h2_ros import Controller, Episode, Loop, design

JOINT, HEATER = TASKS["joint"], replace(TASKS["heater"], state_limits=[(0, 90)])


@cache
def controller(name="joint", **options):
    return HEATER.designed(True) if name == "heater" else Controller(law(name, **options))


class Rig:
    """A plant under a loop. The tests replace `sense`, `stamp`, `disturb` and `period`."""

    def __init__(self, task=JOINT, made=None, x=None, **options):
        self.task, self.loop = task, Loop(made or controller(response_time=0.5), **options)
        self.x, self.u = np.array(task.home[0] if x is None else x, float), task.home[1]
        self.now, self.period, self.rng = 50.0, task.dt, np.random.default_rng(0)
        self.sense = lambda x: task.sense(x, self.rng)
        self.stamp = lambda: self.now + 1000
        self.disturb = lambda x: x
        self.load, self.gain, self.queue = 0.0, 1.0, [self.u] * task.dead_time

    def run(self, seconds):
        """Return the first measured state, and the first command, of each step."""
        rows, task = [], replace(self.task, dt=self.period)
        for _ in range(round(seconds / self.period)):
            self.now += self.period
            sent = self.loop.step(self.sense(self.x), self.now, self.stamp())
            self.u = self.u if sent is None else sent
            self.queue.append(self.u)
            self.x = self.disturb(task.advance(self.x, self.gain * self.queue.pop(0) + self.load))
            rows.append((self.x[task.measured[0]], self.u[0]))
        return np.transpose(rows)

    def send(self, *points, start=None):
        """A point is a time, a position and maybe a velocity."""
        times, *values = np.transpose(points)
        self.loop.follow(times, *values, states=[0], start=start)


def resting(at=0.0, **how):
    rig = Rig(**how)
    rig.loop.enable()
    rig.loop.move_to([at])
    assert rig.run(150 * rig.period)[0, -1] == pytest.approx(at, rel=0.01, abs=0.01)
    return rig


def jump(u):
    return abs(np.diff(u)).max()


def blocked(most):
    return lambda x: np.array([most, 0]) if x[0] > most else x


def test_it_gives_the_controllers_commands():
    loop, alone = Loop(controller()), Controller(controller()._law)
    loop.enable()

    def policy(k, y):
        loop.move_to([0.7 * (k > 20)])
        return loop.step(y, k * JOINT.dt)

    expected = JOINT.drive(lambda k, y: alone.step(y, [0.7 * (k > 20)]), 80)[1]
    np.testing.assert_allclose(JOINT.drive(policy, 80)[1], expected, atol=1e-9)


def test_disabling_gives_the_safe_command_once():
    rig = resting(0.5, safe_command=[0.25])
    rig.loop.disable()
    assert rig.loop.step(None, rig.now).tolist() == [0.25] and rig.loop.state == "disabled"
    assert rig.loop.step([0.5, 0], rig.now + 0.02) is None


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda loop: Loop(on_enable="stay"), "resume, hold"),
        (lambda loop: Loop(work_time=-1), "work_time"),
        (lambda loop: loop.load("controller.json"), "Controller"),
        (lambda loop: loop.step("one", 60), "numbers"),
        (lambda loop: loop.step([0, 0], np.nan), "now"),
        (lambda loop: loop.move_to([2]), "outside state_limits"),
        (lambda loop: loop.move_to("up"), "real numbers"),
        (lambda loop: loop.follow([1], [[0]], [[0, 0]]), "velocities"),
        (lambda loop: loop.follow([1], [[0]], start=10), "ended 42 s ago"),
        (lambda loop: loop.follow([0, 1e-320], [[0], [1]]), "too close"),
        (lambda loop: loop.follow([1e12], [[0]]), "too long"),
        (lambda loop: loop.tune(), "needs dt"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_changes_nothing(call, words):
    rig = resting(0.5)
    with pytest.raises(ValueError, match=words):
        call(rig.loop)
    assert rig.run(1)[0] == pytest.approx(0.5, abs=0.01) and rig.loop.state == "controlling"


def _timed(change):
    """Run a slow ramp, with a change after a second; return the errors and the commands."""
    rig = resting(-0.8)
    rig.send((4, 0.8))
    start = rig.now
    rig.run(1)
    change(rig)
    before = rig.now
    x, u = rig.run(2.5)
    times = before + rig.period * np.arange(1, len(x) + 1) - start
    return rig, x - (0.4 * times - 0.8), u


def _once(rig, offset):
    at = rig.now + 0.5
    rig.stamp = lambda: rig.now + 1000 + offset * (abs(rig.now - at) < 0.01)
    rig.sense = lambda x: np.add(x, [0.4 * min(offset, 0) * (abs(rig.now - at) < 0.01), 0])


def _lossy(rig):
    rig.sense = lambda x: x if rig.rng.random() > 0.2 else None


TIMINGS = {
    "stamps leap": lambda rig: setattr(rig, "stamp", lambda: rig.now + 1002),
    "stamps leap a little": lambda rig: setattr(rig, "stamp", lambda: rig.now + 1000.05),
    "stamps run fast": lambda rig: setattr(
        rig, "stamp", lambda t=rig.now: 1000 + 1.05 * rig.now - 0.05 * t
    ),
    "one stamp is wild": lambda rig: _once(rig, 3600),
    "one message is old": lambda rig: _once(rig, -1),
    "one message is overtaken": lambda rig: _once(rig, -0.05),
    "messages are lost": _lossy,
    "unstamped ones are lost": lambda rig: (_lossy(rig), setattr(rig, "stamp", lambda: None)),
    **{
        f"{rate} Hz": lambda rig, r=rate: setattr(rig, "period", 1 / r)
        for rate in (42, 53, 60, 125)
    },
}


@pytest.mark.parametrize("name", TIMINGS)
def test_a_trajectory_follows_the_time_that_has_passed(name):
    rig, errors, u = _timed(TIMINGS[name])
    assert not rig.loop.fault and abs(errors).max() < 0.02 and jump(u) < 0.3


@pytest.mark.parametrize("age", [0.5, 1000])
def test_messages_that_stay_old_are_a_fault(age):
    rig, _, u = _timed(lambda rig: setattr(rig, "stamp", lambda: rig.now + 1000 - age))
    assert "timeout" in rig.loop.fault and "old" in rig.loop.fault and u[-1] == 0
    rig.loop.enable()
    assert rig.run(0.2)[1].all() and not rig.loop.fault


@pytest.mark.parametrize("speed", [0.5, 20])
def test_a_simulator_may_stamp_by_a_clock_of_its_own(speed):
    loop = Loop(controller())
    loop.enable()
    loop.move_to([1])
    y, _ = JOINT.drive(lambda k, y: loop.step(y, k * JOINT.dt / speed, k * JOINT.dt), 100)
    assert y[:, 0].max() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("ahead", [0, 0.2, 1.0])
def test_a_stream_of_pieces_is_followed_by_their_stamps(ahead):
    rig, x = resting(), []
    for k in range(30):
        rig.send(*[(t, 0.3 * (0.1 * k + t), 0.3) for t in (0, 0.25, 0.5)], start=rig.now + ahead)
        x += list(rig.run(0.1)[0])
    assert x == pytest.approx(np.maximum(0.3 * (0.02 * np.arange(2, 152) - ahead), 0), abs=0.02)
    assert rig.run(4)[0, -50:] == pytest.approx(0.3 * 3.4, abs=0.01)


def test_a_trajectory_replaces_those_that_would_start_after_it():
    rig = resting()
    for start, place in ((1, 0.5), (4, -1), (3, 0.2)):
        rig.send((1, place, 0), start=rig.now + start)
    x = rig.run(7)[0]
    assert x[[45, 120, 220, -1]] == pytest.approx([0, 0.5, 0.2, 0.2], abs=0.01)


def test_a_move_goes_on_until_a_later_trajectory_starts():
    rig = resting()
    rig.loop.move_to([0.8])
    rig.run(0.1)
    rig.send((1, 0, 0), start=rig.now + 3)
    assert rig.run(5)[0, [100, -1]] == pytest.approx([0.8, 0], abs=0.01)


@pytest.mark.parametrize("every", [0.02, 0.04, 0.1])
@pytest.mark.parametrize("velocity", [(0.4,), ()])
def test_a_jog_runs_at_its_speed_and_stops_with_its_stream(every, velocity):
    rig = resting(-0.4)
    for _ in range(round(2 / every)):
        rig.send((every, last := rig.x[0] + 0.4 * every, *velocity))
        rig.run(every)
    assert rig.x[0] == pytest.approx(0.4, abs=0.15)
    x = rig.run(2)[0]
    assert x.max() < last + 0.08 and x[-1] == pytest.approx(last, abs=0.005)


@pytest.mark.parametrize("gain", [0.8, 1, 1.15])
@pytest.mark.parametrize(
    "goal",
    [
        lambda rig: rig.loop.move_to([1.499]),
        lambda rig: rig.send((8, 1.5)),
        lambda rig: rig.send((0.5, 1.49, 0)),
        lambda rig: rig.send((0.1, 1.5)),
        lambda rig: rig.send((2, 1.4, 3), (4, 1.4, -3), (6, 1.45, 0)),
        lambda rig: rig.send((1.5, 1.49, 2)),
    ],
    ids=["set-point", "slow", "fast", "too fast", "bulge", "ends at speed"],
)
def test_an_accepted_goal_trips_no_limit(goal, gain):
    rig = resting(-1.0)
    rig.gain = gain
    rig.run(3)
    goal(rig)
    assert rig.run(10)[0, -1] > 1.42 and not rig.loop.fault


@pytest.mark.parametrize(
    ("on_enable", "end", "words"), [("resume", 0, "x1 = 0"), ("hold", 1.3, "stays")]
)
def test_enabling_is_a_move_from_where_the_plant_is(on_enable, end, words):
    rig = Rig(x=[1.3, 0], on_enable=on_enable, state_limits=[1.5, 1.5])
    assert words in rig.loop.enable()
    x = rig.run(4)[0]
    assert not rig.loop.fault and x[-1] == pytest.approx(end, abs=0.01)
    assert end - 0.03 < x.min() and x.max() < 1.33


@pytest.mark.parametrize(
    ("on_enable", "words"), [("resume", "last reference, x1 = -0.5"), ("hold", "stays")]
)
def test_enabling_says_what_becomes_of_a_reference_sent_during_a_fault(on_enable, words):
    rig = resting(on_enable=on_enable)
    rig.loop.step(None, rig.now + 1)
    rig.now += 1
    rig.loop.move_to([-0.5])
    assert rig.loop.state == "fault" and words in rig.loop.enable()
    assert rig.run(3)[0, -1] == pytest.approx(-0.5 * (on_enable == "resume"), abs=0.02)


@cache
def largest_jump(trajectory, after, new=None):
    rig = resting(-0.8)
    rig.load = 0.3
    rig.run(3)
    rig.send((1, 0.9, 0)) if trajectory else rig.loop.move_to([0.9])
    last = rig.run(after)[1, -1]
    if new:
        rig.loop.load(new)
    x, u = rig.run(6)
    assert x.max() < 1 and x[-1] == pytest.approx(0.9, abs=0.02) and not rig.loop.fault
    return jump([last, *u])


@pytest.mark.parametrize("after", [0.1, 0.3, 3])
@pytest.mark.parametrize("trajectory", [False, True])
@pytest.mark.parametrize(
    "options", [{"response_time": 1.5}, {}, {"operating_point": (0.3, 0), "degree": 1}], ids=str
)
def test_a_new_gain_comes_in_without_a_jump(options, trajectory, after):
    swapped = largest_jump(trajectory, after, controller(**options))
    assert swapped < 0.2 + 1.5 * max(largest_jump(trajectory, after), 0.5)


def test_a_gain_whose_limits_exclude_the_plant_is_refused():
    rig, narrow = resting(1.2), controller(state_limits=(0.8, 10))
    with pytest.raises(ValueError, match=r"x1 = 1.* outside"):
        rig.loop.load(narrow)
    assert rig.run(1)[0] == pytest.approx(1.2, abs=0.01)


@cache
def _turntable(limit):
    task = replace(JOINT, rate=lambda x, u: [x[1], 10 * u[0] - 2 * x[1] - 3 * np.sin(x[0])])
    x, u = replace(task, explore=[(-3, 3)]).record()
    options = task.options(True) | {"angles": [0], "state_limits": [limit, 10]}
    return task, design([[Episode(x, u)]], **options)


@pytest.mark.parametrize(
    ("limit", "start", "goal", "end"),
    [
        (6.29, 3.3, 3.3, 3.3),
        (6.29, -4, 4, 4),
        (np.inf, 20, 20 - 6 * np.pi, 20),
        (np.inf, 3, -3, 2 * np.pi - 3),
    ],
)
def test_an_angle_keeps_its_turn(limit, start, goal, end):
    rig = Rig(*_turntable(limit), x=[start, 0])
    rig.loop.move_to([goal])
    rig.loop.enable()
    x = rig.run(6)[0]
    assert start - 0.1 < x.min() and x.max() < end + 0.1 and x[-1] == pytest.approx(end, abs=0.02)


@pytest.mark.parametrize("seconds", [0.3, 0.8, 5])
@pytest.mark.parametrize("place", [0.2, 0.7, 0.9])
@pytest.mark.parametrize("trajectory", [False, True])
def test_a_blocked_joint_does_not_overshoot_when_it_is_freed(trajectory, place, seconds):
    rig = resting(detect_stalls=False)
    rig.disturb = blocked(place)
    rig.send((1, 1.0)) if trajectory else rig.loop.move_to([1.0])
    rig.run(1 + seconds)
    rig.disturb = lambda x: x
    x = rig.run(4)[0]
    assert x.max() < 1.13 and x[-1] == pytest.approx(1, abs=0.01)


FAILURES = {
    "frozen encoder": lambda rig: setattr(rig, "sense", lambda _, x=rig.x: x),
    "frozen but noisy": lambda rig: setattr(
        rig, "sense", lambda _, x=rig.x: JOINT.sense(x, rig.rng)
    ),
    "frozen position": lambda rig: setattr(rig, "sense", lambda x, at=rig.x[0]: [at, x[1]]),
    "blocked": lambda rig: setattr(rig, "disturb", blocked(rig.x[0])),
}


@pytest.mark.parametrize("name", FAILURES)
@pytest.mark.parametrize("start", [0, 0.8])
def test_a_joint_that_does_not_answer_is_a_fault(name, start):
    rig = resting(start)
    FAILURES[name](rig)
    rig.loop.move_to([start + 0.4])
    assert rig.run(4)[1, -1] == 0 and "x1 stands still" in rig.loop.fault


@pytest.mark.parametrize("load", [-0.5, -1.1, -1.6, 1.5])
def test_a_load_is_no_stall(load):
    rig = resting(0.3, state_limits=[1.5, 10])
    for share in np.linspace(0, 1, 10):
        rig.load = share * load
        rig.run(0.1)
    for goal in (0.3, 0.9, 1.1, 0.0):
        rig.loop.move_to([goal])
        x = rig.run(6)[0]
        reached = min(goal, np.arcsin(min(1, 2 + load)))
        assert not rig.loop.fault and x[-1] == pytest.approx(reached, abs=0.08)


@pytest.mark.parametrize("lag", [1, 20, np.inf], ids=["falls off", "cools", "sticks"])
def test_a_lost_thermistor_is_a_fault(lag):
    rig = resting(60, task=HEATER, made=controller("heater"))
    readings = iter(22 + 38 * np.exp(-np.arange(1000) / lag))
    rig.sense = lambda _: [next(readings)]
    rig.loop.move_to([66])
    assert rig.run(600)[1, -1] == 0 and "sensor" in rig.loop.fault


@pytest.mark.parametrize("gain", [1, 0.6])
def test_a_slow_heater_at_full_power_is_no_stall(gain):
    rig = Rig(HEATER, controller("heater"), x=[22, 22])
    rig.gain = gain
    rig.loop.enable()
    rig.loop.move_to([88])
    assert (rig.run(3000)[1] > 90).mean() > 0.1 and not rig.loop.fault


def test_a_biased_sensor_leaves_no_offset():
    task = TASKS["cartpole"]
    rig = Rig(task, controller("cartpole"))
    rig.sense = lambda x: np.add(task.sense(x, rig.rng), [0, 0.05, 0.2, 0])
    rig.loop.enable()
    assert rig.run(15)[0, -100:] == pytest.approx(0, abs=0.02) and not rig.loop.fault


@pytest.mark.parametrize("push", [-2.0, 3.0])
def test_a_push_under_a_rate_limit_dies_away(push):
    rig = resting(rate_limits=[5.0])
    rig.x = rig.x + np.array([0, push])
    x, u = rig.run(12)
    assert np.ptp(x[-100:]) < 0.02 and jump(u) < 5.001 * rig.period and not rig.loop.fault


@pytest.mark.parametrize(("every", "due"), [(1, 0.02), (1, 0.0), (3, 0.02), (2, 0.1)])
def test_a_point_that_is_streamed_does_not_ring(every, due):
    rig = resting()
    for _ in range(300 // every):
        rig.send((due, 0.3))
        x, _ = rig.run(every * rig.period)
    assert x[-1] == pytest.approx(0.3, abs=0.01) and abs(rig.x[1]) < 0.1


def test_a_trajectory_of_a_speed_is_refused_and_one_with_a_speed_goes_by_its_position():
    rig = resting(0.8)
    with pytest.raises(ValueError, match="no input can hold x2"):
        rig.loop.follow([1], [[0.0]], states=[1])
    assert abs(rig.run(2)[0] - 0.8).max() < 0.02
    rig.loop.follow([1], [[0.2, 1.0]], states=[0, 1])
    assert rig.run(3)[0, -1] == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("goal", [-1.5, 1.5])
@pytest.mark.parametrize("how", ["set-point", "trajectory", "set-point in a trajectory"])
def test_a_goal_exactly_at_a_limit_does_not_trip_it(goal, how):
    rig = resting(made=JOINT.designed(True))
    if "trajectory" in how:
        rig.send((0.2, goal, 0))
        rig.run(0.38)
    if "set-point" in how:
        rig.loop.move_to([goal])
    x, _ = rig.run(8)
    assert not rig.loop.fault and abs(x).max() < 1.5 and abs(x[-1] - goal) < 0.04


@pytest.mark.parametrize("name", ["flexible", "tanks"])
def test_a_plant_that_rings_or_is_noisy_keeps_clear_of_the_limit_that_is_its_goal(name):
    task = TASKS[name]
    rig, (held,) = Rig(task, task.designed(True), safe_command=list(task.home[1])), task.tracked
    rig.loop.enable()
    rig.loop.move_to([limit := task.state_limits[held][1]])
    rig.run(6 * task.hold * task.dt)
    assert not rig.loop.fault and 0.95 * limit < rig.x[task.measured[held]] < limit


def test_a_brisk_move_from_limit_to_limit_does_not_overshoot_the_place_where_it_ends():
    bench = Bench(JOINT)
    assert bench.tune().passed
    rig = resting(made=bench.loop.controller)
    for goal in (1.5, -1.5, 1.5):
        rig.loop.move_to([goal])
        x, _ = rig.run(5)
        assert not rig.loop.fault and abs(x).max() < 1.49 and abs(x[-1] - goal) < 0.04
