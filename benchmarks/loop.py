"""The controller node in the loop: round trip, rate, memory, and idle CPU."""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import mechanics
import numpy as np
import psutil
import rclpy
import scenarios
from cell import poses, tune
from measuring import Targets
from rclpy.executors import SingleThreadedExecutor
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String
from tuning import arm_task
from workcell import ROBOTS

from koopman_h2_ros import Controller, design
from koopman_h2_ros.cli.processes import executable, running
from koopman_h2_ros.data.episodes import Data
from koopman_h2_ros.identification import default
from koopman_h2_ros.isolation import private_environment
from koopman_h2_ros.law.law import Law
from koopman_h2_ros.nodes.qos import LATCHED
from koopman_h2_ros.options import ModelOptions
from koopman_h2_ros.plants.arm import Arm

_QUIET = ["--ros-args", "--log-level", "error"]
_PINGED = "detect_stalls:=false"
"""A probe that always sends the same measurement is a frozen sensor."""


class Probe:
    """Sends a measurement into a namespace, and times the command that comes back."""

    def __init__(self, node: Any, executor: Any, space: str, size: Any) -> None:
        self._executor, self._answered = executor, 0.0
        self.answers = 0
        self._message = Float64MultiArray(data=[0.01] * size if isinstance(size, int) else size)
        self._publisher = node.create_publisher(Float64MultiArray, f"{space}/measurement", 10)
        node.create_subscription(Float64MultiArray, f"{space}/command", self._on_command, 100)
        if not any(self.ping(0.005) < np.inf for _ in range(12_000)):
            raise TimeoutError(f"nothing answers in {space}")

    def _on_command(self, _: Any) -> None:
        self._answered = time.perf_counter()
        self.answers += 1

    def ping(self, patience: float) -> float:
        """Return the round trip, in seconds; infinite past `patience`."""
        start = time.perf_counter()
        self._publisher.publish(self._message)
        while self._answered < start and (left := start + patience - time.perf_counter()) > 0:
            self._executor.spin_once(timeout_sec=left)
        return self._answered - start if self._answered > start else np.inf


class MovingArm(Probe):
    """The two-link arm, which takes a step for each answer and gets ever new set-points."""

    def __init__(self, node: Any, executor: Any, space: str, dt: float) -> None:
        self._references = node.create_publisher(Float64MultiArray, f"{space}/reference", 10)
        self._arm, self._dt, self._torques = Arm(), dt, [0.0, 0.0]
        self._rng = np.random.default_rng(0)
        self.angles = [0.0]
        super().__init__(node, executor, space, 4)

    def _on_command(self, message: Any) -> None:
        super()._on_command(message)
        self._torques = list(message.data)

    def ping(self, patience: float) -> float:
        """Return the round trip. A reference follows the answer, as from another node."""
        if (trip := super().ping(patience)) < np.inf:
            self._message.data = self._arm.advance(self._message.data, self._torques, self._dt)
            self.angles.append(self._message.data[0])
            if len(self.angles) % round(0.25 / self._dt) == 0:
                self._references.publish(Float64MultiArray(data=self._rng.uniform(-0.8, 0.8, 2)))
        return trip


def _paced(probes: list[Probe], rate: float, seconds: float, patience: float) -> Any:
    """Ping each probe at `rate`, in turn, so that all meet the same machine."""
    slot, due, trips = 1 / rate / len(probes), time.perf_counter(), []
    for k in range(int(seconds * rate) * len(probes)):
        due = max(due + slot, time.perf_counter() - slot)
        time.sleep(max(0.0, due - time.perf_counter()))
        trips.append(probes[k % len(probes)].ping(patience))
    return np.reshape(trips, (-1, len(probes))).T


@contextmanager
def _controller(law: Law, dt: float, *more: str, **others: list[str]) -> Iterator[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        Controller(replace(law, dt=dt)).save(file := f"{folder}/controller.json")
        settings = [f"controller_file:={file}", "auto_enable:=true", "timeout:=60.0", *more]
        command = [executable("controller_node"), *_QUIET, "-r", "__ns:=/ours"]
        command += [word for setting in settings for word in ("-p", setting)]
        with running({"controller": command, **others}, os.environ) as children:
            yield {name: psutil.Process(child.pid) for name, child in children.items()}


def _round_trip(targets: Targets, tools: tuple[Any, Any], law: Law) -> None:
    echo = [sys.executable, str(Path(__file__).with_name("echo_node.py")), *_QUIET]
    with _controller(law, 1 / 200, _PINGED, echo=[*echo, "-r", "__ns:=/bare"]):
        probes = [Probe(*tools, space, law.dictionary.n) for space in ("bare", "ours")]
        # Each has the machine to itself for a while. Taking turns evens out what else it does.
        turns = [[_paced([probe], 200, 3, 0.02)[0, 100:] for probe in probes] for _ in range(6)]
    bare, ours = np.hstack(turns)
    name = f"200 Hz, {law.dictionary.size} observables"
    for share, most in ((50, 1.1), (99, 1.5)):
        theirs, mine = (np.percentile(trips, share, method="higher") for trips in (bare, ours))
        targets.show(f"{name}: bare echo, percentile {share}, ms", 1e3 * theirs)
        targets.show(f"{name}: round trip / bare echo's, percentile {share}", mine / theirs, most)


def _under_load(targets: Targets, tools: tuple[Any, Any], law: Law, polytope: str) -> None:
    nodes = {
        name: [executable(f"{name}_node"), *_QUIET] for name in ("synthesis", "identification")
    }
    nodes["synthesis"] += ["-p", "solver:=lmi"]  # a solve that outlasts the measurement
    with _controller(law, 1 / 500, _PINGED, **nodes) as processes:
        probe = Probe(*tools, "ours", law.dictionary.n)
        publisher = tools[0].create_publisher(String, "polytope", LATCHED)
        for name in ("500 Hz", "500 Hz, during a synthesis"):
            _paced([probe], 500, 5, 0.002)
            before, start = probe.answers, time.perf_counter()
            _paced([probe], 500, 10, 0.002)
            rate = (probe.answers - before) / (time.perf_counter() - start)
            targets.show(f"{name}: commands a second", rate, least=490)
            solving = len(processes["synthesis"].children())
            publisher.publish(String(data=polytope))
        targets.show("  solvers still running at its end", solving, least=1)
        tools[0].destroy_publisher(publisher)


def _while_moving(targets: Targets, tools: tuple[Any, Any], rate: int) -> None:
    task = replace(arm_task(Arm()), dt=1 / rate, hold=4 * rate, samples=40 * rate, stable=False)
    task = replace(task, explore=[(-1, 1)] * 2, dither=0.05, state_weights=[20, 10, 2, 0.5])
    law = task.designed(integral=True)._law
    echo = [sys.executable, str(Path(__file__).with_name("echo_node.py")), *_QUIET]
    with _controller(law, law.dt, echo=[*echo, "-r", "__ns:=/bare"]):
        probes = [Probe(*tools, "bare", 4), arm := MovingArm(*tools, "ours", law.dt)]
        _paced([arm], rate, 5, 0.02)
        name, before, start = f"{rate} Hz, the arm moving", arm.answers, time.perf_counter()
        if rate == 500:
            _paced([arm], rate, 10, 0.02)
            answered = (arm.answers - before) / (time.perf_counter() - start)
            targets.show(f"{name}: commands a second", answered, least=490)
        else:
            bare, ours = _paced(probes, rate, 30, 0.02)
            for share, most in ((50, 1.25), (99, 1.5)):
                theirs, mine = (np.percentile(t, share, method="higher") for t in (bare, ours))
                label = f"{name}: round trip / bare echo's, percentile {share}"
                targets.show(label, mine / theirs, most)
        targets.show(
            "  its shoulder's range at the end, rad", np.ptp(arm.angles[-5 * rate :]), least=0.5
        )


class SevenJoints(Probe):
    """The Panda, which runs in real time from its first command, and gets ever new set-points."""

    def __init__(self, node: Any, executor: Any, arm: Any) -> None:
        self._references = node.create_publisher(Float64MultiArray, "ours/reference", 10)
        self._arm, self._goals, self._efforts = arm, iter(poses(arm, 1.0, 100, 0)), None
        self.angles, self._begun = [], 0.0
        super().__init__(node, executor, "ours", arm.sense())

    def _on_command(self, message: Any) -> None:
        super()._on_command(message)
        self._efforts = message.data

    def ping(self, patience: float) -> float:
        """Return the round trip."""
        before = -1
        while before < self.answers:  # an old answer must not pass for the next one
            before = self.answers
            self._executor.spin_once(timeout_sec=0)
        arm, now = self._arm, time.perf_counter()
        if self._efforts is None:
            self._begun = now
        while self._efforts is not None and (len(self.angles) + 0.5) * arm.dt < now - self._begun:
            arm.step(self._efforts)
            self.angles.append(arm.link[0])
            if len(self.angles) % 500 == 0:
                self._references.publish(Float64MultiArray(data=next(self._goals)))
        self._message.data = arm.sense()
        return super().ping(patience)


def seven_joints(targets: Targets) -> None:
    """Have the node answer a moving arm at 500 Hz, with `max_payload`."""
    if not os.environ.get("KOOPMAN_H2_DATA"):
        print("skipped: KOOPMAN_H2_DATA does not name a folder with the arms' models")
        return
    arm = mechanics.Arm(**ROBOTS["Panda, 500 Hz"][0])
    law = tune(arm).loop.controller._law
    arm.reset()
    with _tools() as tools, _controller(law, law.dt, "max_payload:=3.0", "safe_command:=hold"):
        probe = SevenJoints(*tools, arm)
        _paced([probe], 500, 5, 0.02)
        before, start = probe.answers, time.perf_counter()
        _paced([probe], 500, 20, 0.02)
        rate = (probe.answers - before) / (time.perf_counter() - start)
    targets.show("500 Hz, seven joints moving: commands a second", rate, least=490)
    targets.show("  its base's range at the end, rad", np.ptp(probe.angles[-2500:]), least=0.5)


def _idle(targets: Targets, law: Law) -> None:
    nodes = {
        name: [executable(f"{name}_node"), *_QUIET] for name in ("synthesis", "identification")
    }
    with _controller(law, law.dt, **nodes) as processes:
        time.sleep(8)
        for process in processes.values():
            process.cpu_percent()
        time.sleep(10)
        for name, process in processes.items():
            targets.show(f"idle {name} node: % of a core", process.cpu_percent(), 2)


@contextmanager
def _tools() -> Iterator[tuple[Any, Any]]:
    """Yield a node and its executor, on loopback in a domain of their own."""
    private = private_environment(os.environ)
    os.environ.clear()
    os.environ.update(private)
    rclpy.init()
    node, executor = rclpy.create_node("probe"), SingleThreadedExecutor()
    executor.add_node(node)
    try:
        yield node, executor
    finally:
        executor.shutdown()
        node.destroy_node()
        rclpy.try_shutdown()


def _large_law() -> Law:
    options = {"delays": 4, "degree": 1, "integral": [0], "input_limits": [1], "method": "lqr"}
    return design(scenarios.kdv().datasets(0), **options)._law


def loop(targets: Targets) -> None:
    """Measure with a small law, and with one the size of KdV's."""
    duffing, large = scenarios.duffing(), _large_law()
    waves = Data.gather(scenarios.kdv().datasets(0), None)
    polytope = default.candidates(waves, ModelOptions(delays=1, degree=1)).to_json()
    for law in (design(duffing.datasets(0), **duffing.options)._law, large):
        with _tools() as tools:
            _round_trip(targets, tools, law)
    for rate in (200, 500):
        with _tools() as tools:
            _while_moving(targets, tools, rate)
    with _tools() as tools:
        _under_load(targets, tools, large, polytope)
        _idle(targets, large)


def memory(targets: Targets) -> None:
    """Have a million measurements answered; their stamps run faster than the wall clock."""
    law, answers, sizes = _large_law(), [0], []
    message = JointState(position=[0.01] * law.dictionary.n)
    state = f"state:='{','.join(f'joints/position[{i}]' for i in range(law.dictionary.n))}'"

    def count(_: Any) -> None:
        answers[0] += 1

    with _tools() as (node, executor), _controller(law, 1.0, state, _PINGED) as processes:
        publisher = node.create_publisher(JointState, "ours/joints", 10)
        node.create_subscription(Float64MultiArray, "ours/command", count, 100)
        for goal in (50_000, 1_050_000):
            while answers[0] < goal and message.header.stamp.sec < 2 * goal:
                message.header.stamp.sec += 1
                publisher.publish(message)
                executor.spin_once(timeout_sec=0.01)
            sizes.append(processes["controller"].memory_info().rss / 2**20)
    targets.show("controller node: measurements answered", answers[0], least=1_050_000)
    targets.show("controller node: memory, MB", sizes[1])
    targets.show("controller node: its growth over the last million, MB", sizes[1] - sizes[0], 2)
