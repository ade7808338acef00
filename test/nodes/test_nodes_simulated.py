"""The four processes on the paper's plants."""

import signal
import sys

import numpy as np
import psutil
import pytest
from plants_for_tests import duffing_data

from koopman_h2_ros import Controller, design
from koopman_h2_ros.cli.processes import executable
from koopman_h2_ros.law.files import read_law
from koopman_h2_ros.options.files import shipped
from koopman_h2_ros.plants import KdV

pytest.importorskip("rclpy", reason="rclpy is not installed")
from rcl_interfaces.srv import DescribeParameters
from ros_graph import LATCHED, until
from std_msgs.msg import String

NODES = ("controller", "synthesis", "identification", "simulator")


def start(graph, node, plant="duffing", *arguments):
    return graph.start(node, "--params-file", str(shipped(f"{plant}.yaml")), *arguments)


def regulated(measurements, share):
    """Wait until the measurements have fallen to a share of the first, and stay there."""
    until(lambda: len(measurements) > 10)
    limit = share * np.linalg.norm(measurements[0].data)
    return until(lambda: all(np.linalg.norm(m.data) < limit for m in measurements[-10:]))


def gain_of(message):
    return read_law(message.data).gain


def test_kdv_is_regulated_with_the_librarys_gain(graph):
    measurements, gains = graph.listen("measurement"), graph.listen("gain", String, LATCHED)
    for node in reversed(NODES[1:]):
        start(graph, node, "kdv")
    until(lambda: measurements, 180)  # the first must be of the plant at rest
    start(graph, "controller", "kdv")
    expected = design([KdV().dataset(0, index) for index in range(4)], state_weights=[1])
    np.testing.assert_allclose(gain_of(until(lambda: gains, 180)[0]), expected.gain, 1e-6, 1e-9)
    assert regulated(measurements, 0.2)


def test_duffing_is_regulated_and_any_node_can_restart(graph):
    measurements, gains = graph.listen("measurement"), graph.listen("gain", String, LATCHED)
    running = {}
    for node in NODES:  # each before the one that it depends on
        running[node] = start(graph, node)
        until(lambda node=node: graph.status(node))
    expected = design(duffing_data(), state_weights=[10, 1]).gain
    np.testing.assert_allclose(gain_of(until(lambda: gains)[0]), expected, 1e-9)
    assert regulated(measurements, 0.02)
    for node, ready in zip(
        NODES, ("controlling", "certified", "identified", "running"), strict=True
    ):
        running[node].end(signal.SIGKILL)
        running[node] = start(graph, node)
        until(lambda node=node, ready=ready: graph.status(node, "phase") == ready)
    until(lambda: len(gains) >= 3)
    np.testing.assert_allclose(gain_of(gains[-1]), expected, 1e-9)
    assert graph.status("identification", "samples") == "600"
    measurements.clear()
    until(lambda: measurements and np.linalg.norm(measurements[-1].data) < 0.02)
    measurements.clear()  # before the reset, whose first measurements may come at once
    assert graph.call("simulator_node/reset").success
    until(lambda: any(m.data[1] > 0.9 for m in measurements))
    until(lambda: np.linalg.norm(measurements[-1].data) < 0.02)
    assert [process.end() for process in running.values()] == [0] * 4


def test_new_weights_and_new_data_give_new_gains_and_a_failure_gives_none(graph):
    gains = graph.listen("gain", String, LATCHED)
    synthesis, *_ = [start(graph, node) for node in NODES[1:]]
    until(lambda: gains)
    assert "3 entries" in graph.set("synthesis", state_weights=[1, 2, 3]).reason
    assert not graph.set("synthesis", dt=0.2).successful
    assert graph.set("synthesis", state_weights=[3, 1]).successful
    until(lambda: len(gains) == 2)
    np.testing.assert_allclose(gain_of(gains[1]), design(duffing_data(), state_weights=[3, 1]).gain)

    assert graph.set("synthesis", solver="lmi").successful
    (solver,) = until(psutil.Process(synthesis.pid).children)
    solver.suspend()
    assert not graph.set("synthesis", method="best").successful  # it answers while solving
    solver.kill()
    until(lambda: "crashed" in graph.status("synthesis"))
    late = graph.listen("gain", String, LATCHED)
    assert until(lambda: late) == gains[1:]

    assert graph.call("simulator_node/collect").success
    until(lambda: len(gains) == 3)
    assert read_law(gains[2].data).certificate["samples"] == 750

    assert graph.set("synthesis", input_weights="2e0").successful
    (solver,) = until(psutil.Process(synthesis.pid).children)
    assert synthesis.end() == 0 and not solver.is_running()


def test_parameters_are_described_and_checked(graph):
    graph.start("synthesis", "-p", "input_limits:=[2, 1e-6]", state_weights=[10, 0.5], dt="1e-2")
    names = ["state_weights", "dt"]
    found = graph.call("synthesis_node/describe_parameters", DescribeParameters, names=names)
    assert [(bool(d.description), d.read_only) for d in found.descriptors] == [
        (True, False),
        (True, True),
    ]
    for node, bad in (("simulator", {"plant": "pendulum"}), ("controller", {"timeout": -1})):
        process = graph.start(node, **bad)
        assert process.wait(60) == 2 and f"{next(iter(bad))} = " in process.output


def test_the_controller_node_imports_no_solver_and_no_plots(graph):
    code = "import sys, koopman_h2_ros.nodes.controller; print(*sys.modules)"
    process = graph.spawn("imports", [sys.executable, "-c", code])
    assert process.wait(60) == 0
    assert not {"cvxpy", "matplotlib", "scipy"} & set(process.output.split())


@pytest.mark.parametrize(
    "flags", [[], ["--preset", "paper", "--method", "lqr", "--seed", "1"]], ids=len
)
def test_the_demo(graph, flags):
    demo = graph.spawn("demo", [executable("koopman-h2"), "demo", "duffing", "--out", "o", *flags])
    assert demo.wait(180) == 0
    options = {"preset": "paper", "method": "lqr", "seed": 1} if flags else {}
    expected = design(duffing_data(options.get("seed", 0)), state_weights=[10, 1], **options)
    np.testing.assert_allclose(
        Controller.load(graph.folder / "o/controller.json").gain, expected.gain
    )
    assert "was regulated" in demo.output
    assert (graph.folder / "o/report.html").read_text("utf-8").count("<img") == 4
    assert not any("demo" in space for _, space in graph.node.get_node_names_and_namespaces())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_demo_leaves_no_process(graph, number):
    demo = graph.spawn("demo", [executable("koopman-h2"), "demo", "duffing"])
    until(lambda: "solving" in demo.output)
    children = psutil.Process(demo.pid).children(recursive=True)
    assert len(children) >= 5 and demo.end(number) != 0

    def gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    until(lambda: all(map(gone, children)))
