"""``koopman-h2 tune`` and ``~/tune``, against the stand-in robot and the simulated arm."""

import re
import signal

import pytest
import yaml

from koopman_h2_ros import Controller, read_log
from koopman_h2_ros.cli.processes import executable

pytest.importorskip("rclpy", reason="rclpy is not installed")
from pendulum_for_tests import COMMANDS, CONTROLLER, SAFE, next_state, safe, settles, states
from ros_graph import until
from std_msgs.msg import Float64MultiArray

ROBOT = CONTROLLER | {"integral": [CONTROLLER["state"][0]]}


def tune(graph, *flags, **changes):
    content = {"/**": {"ros__parameters": ROBOT | changes}}
    (graph.folder / "robot.yaml").write_text(yaml.safe_dump(content))
    command = ["tune", "--config", "robot.yaml", "--out", "o", "--namespace", graph.namespace]
    return graph.spawn("tune", [executable("koopman-h2"), *command, *flags])


def moved(robot, commands=200):
    return until(lambda: states(robot)[-1, 2] > commands)


def test_tuning_beside_running_nodes_is_kept_across_a_restart(graph, controller_file):
    robot, saved = graph.robot(), graph.folder / "data/controller.json"
    saved.parent.mkdir()
    Controller.load(controller_file).save(saved)
    before, storage = saved.read_text(), {"data_dir": "data", "save_to": str(saved)}

    def launch():
        kinds = ("controller", "identification", "synthesis")
        return [graph.start(kind, **ROBOT, **storage) for kind in kinds]

    nodes = launch()
    until(lambda: all(map(graph.status, ("controller", "identification", "synthesis"))))
    command = tune(graph, **storage)
    until(lambda: "workspace clear?" in command.output)
    assert "Using the running" in command.output and next_state(robot)[2] == 0
    command.tell("y")
    until(lambda: graph.status("controller", "tuning") == "exciting")
    assert command.wait(300) == 0 and "trying the controller" in command.output
    assert safe(robot) and abs(states(robot)[:, 0]).max() < 1.5
    tuned = Controller.load(graph.folder / "o/controller.json")
    assert "predicted" in (graph.folder / "o/report.html").read_text("utf-8")
    until(lambda: list(saved.parent.glob("controller.*.json")))
    assert [file.read_text() for file in saved.parent.glob("controller.*.json")] == [before]

    assert [node.end() for node in nodes] == [0] * 3
    nodes = launch()
    until(lambda: "no new gain is made unasked" in nodes[2].output)
    until(lambda: graph.status("controller", "bound") != "none")
    assert (Controller.load(saved).gain == tuned.gain).all() and graph.enable().success
    assert float(graph.status("controller", "bound")) == pytest.approx(tuned.bound, rel=1e-3)
    graph.publisher("reference").publish(Float64MultiArray(data=[0.5]))
    assert settles(robot, 0.5)


def test_the_arm_demo(graph):
    demo = graph.spawn("demo", [executable("koopman-h2"), "demo", "arm", "--out", "o"])
    assert demo.wait(400) == 0 and Controller.load(graph.folder / "o/controller.json").bound
    errors = re.findall(r"([\d.]+) rad at", demo.output)
    assert len(errors) == 2 and max(map(float, errors)) < 0.05


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("beside", [False, True])
def test_however_the_command_ends_the_robot_is_left_safe(graph, number, beside):
    robot = graph.robot()
    if beside:
        node = graph.start("controller", **ROBOT)
        until(lambda: graph.status("controller"))
    command = tune(graph, "--yes")
    until(lambda: graph.node.count_publishers(f"{graph.namespace}/{COMMANDS}"))
    assert moved(robot) and command.end(number) != 0 and safe(robot)
    start = len(states(robot))
    until(lambda: len(states(robot)) > start + 25)
    assert set(states(robot)[-10:, 1]) == {SAFE} and not list(graph.folder.glob("o/*.json"))
    assert sum(episode.pairs for episode in read_log(graph.folder / "o/data")) > 50
    if beside:
        assert node.poll() is None and graph.next_status("controller", "tuning") == "failed"
    else:
        until(lambda: not graph.node.count_publishers(f"{graph.namespace}/{COMMANDS}"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"input": ["wrong/commands/data[0]"]}, "nothing subscribes to"),
        ({"dt": 0.002}, "slower than"),
        ({}, "probe also publishes"),
    ],
    ids=["topic", "rate", "rival"],
)
def test_wrong_wiring_is_named_before_anything_moves(graph, changes, words):
    robot = graph.robot()
    if not changes:
        graph.publisher(COMMANDS)
    command = tune(graph, "--yes", **changes)
    assert command.wait(60) == 1 and words in command.output and next_state(robot)[2] == 0


def test_nothing_moves_without_consent(graph):
    robot, command = graph.robot(), tune(graph)
    command.tell("")
    assert command.wait(60) == 1 and "--yes" in command.output and next_state(robot)[2] == 0


def test_disabling_aborts_the_service_and_restores_the_gain(graph, controller_file):
    robot = graph.robot()
    graph.start("controller", controller_file=controller_file, **ROBOT)
    until(lambda: graph.status("controller", "wiring") == "ok")
    bound = until(lambda: graph.status("controller", "bound"))
    assert graph.call("controller_node/tune").success
    assert not graph.call("controller_node/tune").success
    until(lambda: graph.status("controller", "tuning") == "exploring the working range", 120)
    until(lambda: graph.status("controller", "bound") != bound, 120)
    assert graph.enable(False).success and safe(robot)
    until(lambda: graph.status("controller", "bound") == bound)
