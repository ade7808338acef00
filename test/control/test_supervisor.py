"""The controller's decisions, on a clock that the test turns."""

import math
from contextlib import nullcontext
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from plants_for_tests import A, B, linear_data

from koopman_h2_ros import Controller, OptionError, design
from koopman_h2_ros.control.pacing import Pacer
from koopman_h2_ros.control.references import Trajectory
from koopman_h2_ros.control.supervisor import Supervisor
from koopman_h2_ros.data.samples import Store
from koopman_h2_ros.options import ControllerOptions

SAFE = [0.25]


def listed(command):
    return None if command is None else command.tolist()


@cache
def law(delays=0, **options):
    return design(linear_data(noise=0.01), delays=delays, degree=1, **options)._law


class Loop(Supervisor):
    """Gives commands as lists. Most tests feed it no real plant, which would be a stall."""

    def __init__(self, gain=None, enabled=True, **options):
        given = {"safe_command": SAFE, "timeout": 1, "detect_stalls": False}
        super().__init__(ControllerOptions.parse(given | options))
        self.now = 100.0
        if gain:
            self.offer(gain)
        if enabled:
            self.enable(patient=True)

    def feed(self, x, after=0.1, stamped=False):
        self.now += after
        with np.errstate(all="ignore"):
            command = self.measure(list(x), self.now, self.now if stamped else None)
        return listed(command)

    def recorded(self):
        store = Store()
        store.add(self.recorder.take(0.1, self.signals.names, self.signals.input_names, False))
        return store.datasets()[0]


def assert_true_pairs(episodes):
    for episode in episodes:
        np.testing.assert_allclose(
            episode.x[1:], episode.x[:-1] @ A.T + episode.u @ B.T, atol=1e-12
        )


def test_nothing_is_sent_before_enabling_or_without_a_gain():
    for loop in (Loop(law(), enabled=False), Loop(input_limits=[1])):
        assert [loop.feed([1, 0]), loop.feed([np.nan]), loop.watch(1e6)] == [None] * 3


def test_commands_equal_the_librarys():
    loop, library = Loop(law(2, integral="x1")), Controller(law(2, integral="x1"))
    for x in np.random.default_rng(0).standard_normal((30, 2)):
        np.testing.assert_allclose(loop.feed(x), library.step(x))


@pytest.mark.parametrize("bad", [[np.nan, 0], [0, np.inf], [1], [1, 2, 3], [], [1e308, 1e308]])
def test_a_bad_measurement_gets_the_safe_command_and_the_next_resumes(bad):
    loop = Loop(law())
    good = loop.feed([1, 0])
    assert [loop.feed(bad), loop.feed([1, 0], 0.001)] == [SAFE, good]


def test_an_overflowing_result_gets_the_safe_command():
    cubic = design(linear_data(noise=0.01), delays=0, terms="x1^5", method="lqr")._law
    assert Loop(cubic).feed([1e90, 0]) == SAFE


@pytest.mark.parametrize("options", [{}, {"mode": "excite", "input_limits": [1]}], ids=str)
def test_silence_and_bounds_latch_until_enabled(options):
    loop = Loop(law(), state_limits=[2, 5], **options)
    assert loop.watch(1e6) is None  # the timeout starts with the first good measurement
    loop.feed([1, 0])
    assert [listed(loop.watch(loop.now + wait)) for wait in (0.9, 1.1)] == [None, SAFE]
    assert loop.feed([1, 0], 1.2) is None and "timeout" in loop.fault
    loop.enable()
    assert loop.feed([1, 0]) not in (None, SAFE)
    assert loop.feed([2.1, 0], 0.01) == SAFE and "x1 = 2.1" in loop.fault
    assert loop.feed([0, 0]) is None


def test_bad_or_frozen_measurements_do_not_feed_the_watchdog():
    for x, stamp in (([np.nan, 0], None), ([1.0, 0.0], 5.0)):
        loop = Loop(law())
        loop.measure([1.0, 0.0], 0.0, 5.0)
        for k in range(1, 13):
            loop.measure(x, k / 10, stamp)
        assert "timeout" in loop.fault


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("mode", ["control", "excite"])
def test_limits_hold_whatever_comes(seed, mode):
    rng = np.random.default_rng(seed)
    limits = {"input_limits": [(-0.5, 1)], "rate_limits": [2], "excitation_amplitude": [9]}
    loop, last = Loop(law(1), mode=mode, **limits), SAFE
    for _ in range(200):
        x = rng.standard_normal(2) * 10.0 ** rng.integers(-2, 9) + rng.choice([0] * 9 + [np.nan])
        if (u := loop.feed(x, rng.uniform(0.02, 0.15))) is not None:
            assert -0.5 <= u[0] <= 1 and (u == SAFE or abs(u[0] - last[0]) <= 0.2 + 1e-12)
            last = u
    assert loop.counts.commands > 100


def test_a_fast_sensor_is_thinned_and_a_jittery_one_is_not():
    fast, jittery, rng = Loop(law()), Loop(law()), np.random.default_rng(0)
    assert sum(fast.feed([1, 0], 0.007) is not None for _ in range(1000)) in (70, 71)
    intervals = 0.1 + np.diff(rng.uniform(-0.02, 0.02, 301))
    assert sum(jittery.feed([1, 0], after) is not None for after in intervals) >= 299


def test_a_slow_sensor_is_a_fault_that_names_both_rates():
    loop = Loop(law())
    assert SAFE in [loop.feed([1, 0], 0.25) for _ in range(10)]
    assert "4 Hz" in loop.fault and "10 Hz" in loop.fault


def test_a_new_gain_inherits_the_history():
    loop, x = Loop(law(0)), np.random.default_rng(0).standard_normal((4, 2))
    u = [loop.feed(row) for row in x[:3]]
    loop.offer(law(2))
    assert loop.feed(x[3]) == pytest.approx(u[2])
    history = np.concatenate([*x[:0:-1], u[2], u[1]])
    np.testing.assert_allclose(loop.regulator.deviation, history)


def test_a_gain_that_does_not_fit_is_refused():
    loop = Loop(law())
    before = loop.feed([1, 0])
    others = {
        "1 state": design(linear_data(A=A[:1, :1], B=B[:1])),
        "2 input": design(linear_data(B=np.eye(2))),
        "period": design([[type(e)(e.x, e.u)] for (e,) in linear_data()], dt=0.2),
    }
    for message, other in others.items():
        with pytest.raises(OptionError, match=message):
            loop.offer(other._law)
    assert loop.feed([1, 0]) == before
    with pytest.raises(OptionError, match="states are"):
        Loop(law(), state="x2,x1")


def test_angles_wrap():
    loop = Loop(law(angles="x1"))
    np.testing.assert_allclose(loop.feed([0.1 + 4 * np.pi, 0]), loop.feed([0.1, 0]))


@pytest.mark.parametrize("bad", [[np.nan, 0], [1, 2, 3], [], [9, 0]])
def test_a_bad_reference_is_refused(bad):
    loop = Loop(law(), state_limits=[2])
    with pytest.raises(OptionError, match="reference"):
        loop.move_to(bad)
    assert loop.feed([0, 0]) == [0]


@pytest.mark.parametrize("signal", ["steps", "multisine"])
def test_samples_pair_applied_commands_and_span_no_loss(signal):
    options = {"input_limits": [1], "rate_limits": [3], "excitation_amplitude": [2]}
    loop, x = Loop(mode="excite", dt=0.1, excitation=signal, **options), np.zeros(2)
    for k in range(330):
        if k % 50 == 20:
            loop.now += 0.1
        else:
            loop.feed(x * (np.nan if k % 70 == 30 else 1))
        x = A @ x + B @ loop.applied
    episodes = loop.recorded()
    assert_true_pairs(episodes)
    assert sum(episode.pairs for episode in episodes) > 270 and len(episodes) > 8
    assert not loop.enabled and listed(loop.applied) == SAFE and not loop.fault


def test_excitation_rides_on_a_stabilising_gain():
    loop, x = Loop(mode="excite", dt=0.1, input_limits=[4], excitation_gain=[-0.8], state="x"), 0.0
    for _ in range(290):
        x = 1.3 * x + loop.feed([x])[0]
        assert abs(x) < 2.01


def test_record_listens_to_another_controller_and_sends_nothing():
    loop, x = Loop(mode="record", dt=0.1, input="u"), np.zeros(2)
    for u in np.random.default_rng(0).uniform(-1, 1, (50, 1)):
        assert loop.feed(x) is None
        loop.overheard.hear(loop.now + 0.002, u.tolist())
        x = A @ x + B @ u
    assert loop.disable() is None
    (episode,) = loop.recorded()
    assert episode.pairs == 49
    assert_true_pairs([episode])


def test_warnings_of_a_new_region_and_of_a_changed_plant():
    def warnings(x, plant, steps=60):
        loop = Loop(law())
        for _ in range(steps):
            x = plant @ x + B @ loop.feed(x)
        return " ".join(loop.monitor.warnings())

    assert warnings(np.array([0.2, 0.0]), A) == ""
    assert "outside the region that the data covered: x1" in warnings(np.array([5.0, 0.0]), A, 5)
    assert "prediction error" in warnings(np.array([0.3, 0.0]), -A)


def test_an_angles_reference_may_be_given_in_any_turn():
    commands = []
    for reference in (0.1, 0.1 - 2 * np.pi):
        loop = Loop(law(angles="x1"))
        loop.move_to([reference, 0])
        commands.append(loop.feed([0, 0]))
    np.testing.assert_allclose(*commands)


def test_an_angles_limit_may_span_turns_and_its_gain_must_wrap():
    assert Loop(law(angles="x1"), state_limits=[4]).feed([20, 0]) == SAFE
    with pytest.raises(OptionError, match="wraps"):
        Loop(law(), angles="x1")


@pytest.mark.parametrize(("reference", "followed"), [(0.5, True), (5.0, False)])
def test_a_reference_before_the_gain_is_checked_and_kept(reference, followed):
    loop = Loop(state_limits=[1])
    loop.move_to([reference, 0])
    loop.offer(law())
    assert (loop.feed([0, 0]) != [0]) == followed


def test_bad_samples_of_a_fast_sensor_do_not_speed_up_the_integrator():
    loop = Loop(law(integral="x1"))
    for k in range(1000):
        loop.feed([0.1 if k % 5 else np.nan, 0], 0.005)
    assert loop.regulator.integrals[0] == pytest.approx(0.1 * 5, rel=0.05)


def test_a_backlog_is_not_recorded():
    loop = Loop(mode="excite", dt=0.1, input_limits=[1])
    for k, now in enumerate([0.0, 0.1, 0.48, 0.481, 0.482, 0.5, 0.6, 0.7]):
        loop.measure([float(k)], now, 1 + k / 10)
    assert [episode.x[:, 0].tolist() for episode in loop.recorded()] == [[0, 1, 2], [5, 6, 7]]


def test_a_users_function_that_fails_gives_the_safe_command():
    own = design(linear_data(noise=0.01), observables=lambda x: [math.sqrt(9 + x[0])], delays=1)
    loop = Loop(own._law, enabled=False)
    loop.feed([-20, 0])
    loop.enable()
    assert loop.feed([0, 0]) not in (None, SAFE) and loop.feed([-20, 0]) == SAFE


@pytest.mark.parametrize(
    ("designed", "wired", "fits"),
    [
        ("/effort/commands/data[0]", "/position/commands/data[0]", False),
        ("/cmd_vel/linear/x", "/motor/data", False),
        ("/joints/position/arm/j", "/joints/velocity/arm/j", False),
        ("/left/effort/commands/data[0]", "effort/commands/data[0]", True),
        ("/cmd_vel/linear/x", "/base/cmd/twist/linear/x", True),
        ("/joints/j/effort", "/joint_commands/effort/j", True),
    ],
)
def test_a_gain_for_another_signal_is_refused(designed, wired, fits):
    named = replace(law(), dictionary=replace(law().dictionary, input_names=(designed,)))
    with nullcontext() if fits else pytest.raises(OptionError, match="remap"):
        assert Loop(named, input=[wired]).driving


def test_a_gains_own_limits_hold_on_a_node_that_has_none():
    loop = Loop(law(rate_limits=1, state_limits=2))
    assert abs(loop.feed([1, 0])[0] - SAFE[0]) == pytest.approx(0.1)
    assert loop.feed([2.1, 0]) == SAFE


def test_a_new_gain_takes_over_a_move():
    loop, x = Loop(law(0, integral="x1")), np.zeros(2)
    loop.follow(Trajectory.checked([0, 4], [0, 0.4], [0]))
    for k in range(80):
        if k == 20:
            loop.offer(law(2, integral="x1"))
        assert abs(x[0] - min(0.4, k / 100)) < 0.02
        x = A @ x + B @ loop.feed(x)


def test_one_slow_step_keeps_the_node_from_giving_way_for_a_while():
    pacer = Pacer()
    assert not pacer.unhurried(0.01)
    pacer.work.extend([0.001, 0.006])
    answers = [pacer.work.append(0.001) or pacer.unhurried(0.01) for _ in range(40)]
    assert not any(answers[:30]) and answers[-1]
