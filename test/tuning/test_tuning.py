"""The tuning sequence, and each way out of it, on plants in simulated time."""

import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
import tuning
from task_plants import TASKS

from koopman_h2_ros import Controller, Loop, OptionError, SynthesisError, read_log
from koopman_h2_ros.control.states import IDLE, TRANSITIONS, Event, State
from koopman_h2_ros.tuning.designers import SimulatedDesigner
from koopman_h2_ros.tuning.sequence import Phase
from koopman_h2_ros.tuning.worker import Worker

JOINT = TASKS["joint"]
SAFE = [0.015625]
MOVING = [Phase.LISTENING, Phase.EXCITING, Phase.EXPLORING, Phase.DESIGNING, Phase.TRYING]


class Bench(tuning.Bench):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, work_time=1.0, **options)
        self.inner, self.trouble = self.loop._supervisor, ""

    def tune(self, *arguments, **options):
        if self.loop.state != "tuning":
            designer = SimulatedDesigner(self.loop._given, 1.0, lambda: self.now)
            self.loop._tune(designer, lambda: self.trouble)
        return super().tune(*arguments, **options)


@pytest.fixture(scope="module")
def old():
    return JOINT.designed(True, degree=1)


def samples(run):
    return sum(chunk.steps for chunk in run.chunks)


def test_every_state_can_be_left_and_only_a_request_starts_one():
    for state in State:
        assert TRANSITIONS[state, Event.STOP] is State.DISABLED
        assert TRANSITIONS[state, Event.FAULT] is State.FAULT
    starts = {event for (state, event), new in TRANSITIONS.items() if state in IDLE - {new}}
    assert not starts & {Event.GAIN, Event.RESUME}


@pytest.mark.parametrize("name", ["arm", "servo", "heater", "cartpole"])
def test_a_plant_is_tuned_inside_its_limits(name):
    task, options = tuning.ROBOTS[name]
    bench = Bench(task, seed=11, **options)
    run = bench.tune()
    assert run.passed, run.reason
    assert bench.nearest < 1 and len(bench.commands) < 7500
    if options.get("excitation_gain"):
        assert bench.loop.state == "controlling"
    else:
        assert bench.loop.state == "disabled" and not any(bench.commands[-1])
    for condition in ("as recorded", "late"):
        score = task.score(bench.loop.controller, condition)
        assert score["offset"] < 0.02 and score["chatter"] < 0.06


@pytest.mark.parametrize("phase", MOVING, ids=str)
@pytest.mark.parametrize("way", ["disable", "silence", "limit", "wiring"])
def test_each_way_out_is_safe_and_keeps_the_old_gain_and_the_data(old, phase, way, monkeypatch):
    new = replace(old._law, bound=2 * old.bound)
    monkeypatch.setattr(Worker, "design", lambda *_: new)
    bench = Bench(JOINT, safe_command=SAFE)
    bench.loop.load(old)
    run = bench.tune(until=lambda: bench.loop.tuning.phase is phase)
    for _ in range(20):
        bench.step()
    assert run.phase is phase, run.reason
    loop, recorded = bench.inner, samples(run)
    bench.trouble = "another node publishes" * (way == "wiring")
    last = {
        "disable": loop.disable,
        "silence": lambda: loop.watch(bench.now + 1),
        "limit": lambda: loop.measure([1.6, 0.0], bench.now + JOINT.dt),
        "wiring": lambda: loop.watch(bench.now),
    }[way]()
    assert last.tolist() == SAFE and not loop.enabled and loop.regulator.law is old._law
    assert not run.passed and str(phase) in run.reason and run.law is old._law
    assert samples(run) >= recorded + 15 * (phase not in (Phase.LISTENING, Phase.DESIGNING))
    assert loop.measure([0.0, 0.0], bench.now + 2) is None


def test_nothing_is_sent_while_the_wiring_is_wrong():
    bench = Bench(JOINT)
    bench.trouble = "nothing subscribes to /command"
    assert "nothing subscribes" in bench.tune().reason and not bench.commands


def test_an_input_that_moves_nothing_is_named_within_a_minute():
    bench = Bench(tuning.ROBOTS["arm"][0])
    bench.gains = np.array([1.0, 0.0])
    assert "the input u2 moves nothing" in bench.tune().reason and bench.now < 60


def test_an_unstable_plant_is_told_what_would_hold_it():
    bench = Bench(TASKS["cartpole"], start=[0, 0.002, 0, 0])
    reason = bench.tune().reason
    assert "excitation_gain" in reason and "hold_p" in reason and not np.any(bench.commands)


@pytest.mark.parametrize(("result", "words"), [(None, "no end after"), ("raise", "no controller")])
def test_a_design_that_hangs_or_fails_ends_the_tuning(result, words, monkeypatch):
    def failing(*_):
        if result:
            raise SynthesisError("no gain")

    monkeypatch.setattr(Worker, "design", failing)
    bench = Bench(replace(JOINT, substeps=1), safe_command=SAFE)
    run = bench.tune()
    assert words in run.reason and bench.commands[-1] == SAFE and samples(run) > 500


def test_a_plant_that_changes_before_the_trial_fails_it():
    bench = Bench(JOINT, degree=1)
    bench.tune(until=lambda: bench.loop.tuning.phase is Phase.TRYING)
    bench.gains = np.array([0.1])
    run = bench.tune()
    assert "stopped answering u1" in run.reason and bench.loop.controller is None


def test_tuning_needs_limits():
    with pytest.raises(OptionError, match="state_limits"):
        Bench(JOINT, state_limits=None).tune()


@pytest.mark.parametrize(
    ("gain", "load", "words"), [(1, 0, ""), (9, 0, "oscillates"), (1, -2.3, "stays saturated")]
)
def test_a_restless_or_saturated_loop_warns(old, gain, load, words):
    def pushed(x, u):
        return JOINT.rate(x, [u[0] + load])

    bench = Bench(replace(JOINT, rate=pushed, state_limits=[(-9, 9), (-99, 99)]), start=[0, 0])
    bench.gains = np.array([gain])
    limits = replace(old._law.limits, states=9 * old._law.limits.states)
    bench.loop.load(Controller(replace(old._law, limits=limits)))
    bench.loop.enable()
    for _ in range(600):
        bench.step()
    said = [text for text in bench.inner.monitor.warnings() if "u1" in text]
    assert len(said) == bool(words) and words in "".join(said) and not bench.loop.fault


def test_a_dead_sensor_latches_a_fault_unless_enabling_was_automatic(old):
    for patient in (False, True):
        loop = Loop(old, safe_command=SAFE, auto_enable=patient)
        loop.enable()
        assert loop.step(None, 0.0) is None and (loop.step(None, 3.0) is None) == patient
        assert (loop.step([0.1, 0.0], 3600.0) is not None) == patient


def test_a_timeout_shorter_than_the_period_is_refused(old):
    with pytest.raises(OptionError, match="shorter than the period"):
        Bench(JOINT, timeout=0.01)
    with pytest.raises(OptionError, match="shorter than the period"):
        Bench(JOINT, dt=None, timeout=0.01).loop.load(old)


def test_a_tuning_that_interrupts_control_starts_where_the_plant_is(old):
    bench = Bench(JOINT)
    bench.loop.load(old)
    bench.loop.enable()
    bench.loop.move_to([0.9])
    for _ in range(150):
        bench.step()
    places = []
    bench.tune(lambda: places.append(bench.x[0]) or bench.loop.tuning.phase is Phase.EXPLORING)
    assert len(places) > 40 and places == pytest.approx([0.9] * len(places), abs=0.01)
    assert bench.tune().passed and bench.loop.state == "controlling"
    assert bench.x[0] == pytest.approx(0.9, abs=0.02)


def test_a_tuning_that_fails_hands_the_plant_back_to_the_controller_before(old, monkeypatch):
    def failing(*_):
        raise OptionError("terms: no state 'y'")

    monkeypatch.setattr(Worker, "design", failing)
    bench = Bench(JOINT, safe_command=SAFE)
    bench.loop.load(old)
    bench.loop.enable()
    bench.loop.move_to([0.5])
    for _ in range(150):
        bench.step()
    assert "no state 'y'" in bench.tune().reason and bench.loop.state == "controlling"
    for _ in range(100):
        bench.step()
    assert bench.x[0] == pytest.approx(0.5, abs=0.02) and SAFE not in bench.commands


def test_a_simulated_tuning_repeats_and_leaves_its_files(tmp_path):
    files = {"save_to": tmp_path / "c.json", "data_dir": tmp_path / "data"}
    first, second = tuning.Bench(JOINT, **files), tuning.Bench(JOINT)
    assert first.tune().passed and second.tune().passed and first.commands == second.commands
    assert Loop(**files).controller.bound == first.loop.controller.bound
    assert sum(episode.pairs for episode in read_log(files["data_dir"])) > 2000


def test_without_a_work_time_another_process_designs():
    bench, deadline = tuning.Bench(JOINT, work_time=None), time.monotonic() + 120

    def overdue():
        time.sleep(JOINT.dt * (bench.loop.tuning.phase is Phase.DESIGNING))
        return time.monotonic() > deadline

    before = set(psutil.Process().children())
    bench.loop.tune()
    (child,) = set(psutil.Process().children()) - before
    assert bench.tune(overdue).passed, bench.loop.tuning.reason
    assert not psutil.wait_procs([child], timeout=10)[1]
