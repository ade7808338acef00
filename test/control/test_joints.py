"""Robots that are described by their joints: the options, holding, the URDF and ``robot.yaml``."""

import numpy as np
import pytest
from servos_for_tests import SERVOS, START, Servos, running, tuned

from koopman_h2_ros import DataError, Loop, OptionError
from koopman_h2_ros.cli import robot_file
from koopman_h2_ros.cli.main import main
from koopman_h2_ros.data.names import short_names
from koopman_h2_ros.data.urdf import read_joints
from koopman_h2_ros.manager.drivers import Driver
from koopman_h2_ros.nodes.parameters import hardware_parameters
from koopman_h2_ros.options import ControllerOptions, SynthesisOptions
from koopman_h2_ros.report.page import Page

URDF = """<?xml version="1.0"?><robot name="r">
<joint name="turn" type="continuous"><limit effort="5" velocity="2"/></joint>
<joint name="slide" type="prismatic"><limit lower="0.1" upper="0.5" effort="80"
velocity="1"/></joint> <joint name="finger" type="prismatic"><limit lower="-0.2" upper="0"
effort="1" velocity="1"/> <mimic joint="slide" multiplier="-0.5"/></joint>
<joint name="bolt" type="fixed"/>
<ros2_control><joint name="turn"/></ros2_control></robot>"""
GIVEN = {"joints": ["turn", "slide"], "command_topic": "/c/commands", "dt": 0.01, "timeout": 0.25}
PLACES = {"turn": 7.0, "slide": 0.2, "finger": -0.1, "bolt": 0.0}


def test_joints_stand_for_the_signals():
    options = ControllerOptions.parse(SERVOS)
    assert options.state[::3] == ("joint_states/position/pan", "joint_states/velocity/pan")
    assert options.input[2] == "position_controller/commands/data[2]"
    assert options.integral == options.state[:3] == SynthesisOptions.pick(SERVOS).integral
    assert (options.on_enable, options.safe_command) == ("hold", "hold")
    effort = ControllerOptions.parse(
        SERVOS | {"command_interface": "effort", "on_enable": "resume"}
    )
    assert (effort.on_enable, effort.safe_command) == ("resume", None)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([1.5], [[-1.5, 1.5], [-np.inf, np.inf]]),
        ([1.5, 10], [[-1.5, 1.5], [-10, 10]]),
        ([-1, 2], [[-1, 2], [-np.inf, np.inf]]),
        ([[1, 2]], [[1, 2], [-np.inf, np.inf]]),
        ([1, 2, -3, 3], [[1, 2], [-3, 3]]),
    ],
)
def test_state_limits_are_for_the_positions_and_then_the_velocities(given, expected):
    options = SERVOS | {"joints": ["a"], "input_limits": [1], "state_limits": given}
    assert ControllerOptions.parse(options).state_limits == expected


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"command_topic": ""}, "set command_topic"), ({"state": ["a"]}, "only one of the two")],
)
def test_a_half_description_is_refused(changes, words):
    with pytest.raises(OptionError, match=words):
        Loop(**SERVOS | changes)


@pytest.mark.parametrize("measured", [3, 6])
def test_servos_are_tuned_near_their_start_and_left_there(measured):
    robot = tuned(measured)
    path = np.array(robot.path)
    assert np.abs(path - START).max() < 0.5 and path[:, 1].max() < -1.0
    assert robot.loop.state == "disabled" and robot.q == pytest.approx(START, abs=0.003)
    assert len(robot.loop.controller._law.dictionary.state_names) == measured


def test_a_gain_on_positions_runs_on_a_robot_that_also_has_velocities():
    robot = Servos(tuned(3).loop.controller)
    robot.loop.enable()
    robot.loop.move_to(START + 0.2)
    robot.run(2)
    assert robot.q == pytest.approx(START + 0.2, abs=0.003)


def test_hold_sends_nothing_before_the_plant_is_measured():
    loop = Loop(tuned().loop.controller, **SERVOS)
    loop.enable()
    assert loop.step(None, 0.0) is None and loop.step(None, 5.0) is None and loop.fault


@pytest.mark.parametrize("way", ["disable", "wild", "silence"])
def test_hold_brakes_a_move_on_its_line(way):
    robot, line = running(), np.array([1.5, -0.5, 0])
    robot.loop.move_to(START + 1.6 * line)
    robot.run(0.3)
    if way == "disable":
        robot.loop.disable()
    robot.garble = {"wild": lambda x: x + 50, "silence": lambda x: None}.get(way, robot.garble)
    robot.run(2)
    ways = np.array(robot.path) - START
    assert np.abs(ways - np.outer(ways[:, 0] / 1.5, line)).max() < 0.01 and 0.1 < ways[-1, 0] < 2
    assert np.ptp(ways[-20:], axis=0).max() < 0.001 and bool(robot.loop.fault) == (way != "disable")


def test_a_servo_that_sags_does_not_sink_with_each_stop():
    robot = running(droop=0.01)
    robot.run(2)
    here = robot.q
    for _ in range(4):
        robot.loop.disable()
        robot.run(0.5)
    assert robot.q == pytest.approx(here, abs=0.003)


def test_an_excitation_by_hand_stays_near_where_the_plant_stands():
    robot = Servos(mode="excite", excitation_duration=5)
    with pytest.raises(OptionError, match="no measurement"):
        robot.loop.enable()
    robot.run(0.1)
    robot.loop.enable()
    robot.run(6)
    assert 0.03 < np.abs(robot.path - START).max() < 0.13


def test_enabling_starts_from_where_another_controller_left_the_plant():
    robot = running()
    robot.loop.disable()
    robot.run(0.1)
    robot.listens, robot.u = False, robot.u - 0.3
    robot.run(3)
    robot.listens = True
    robot.loop.enable()
    robot.run(1)
    assert np.array(robot.path[-50:]) == pytest.approx(np.tile(START - 0.3, (50, 1)), abs=0.004)


@pytest.mark.parametrize("interface", ["position", "velocity", "effort"])
def test_the_written_file_is_read_as_it_was_meant(tmp_path, interface):
    given = GIVEN | {"command_interface": interface}
    given = robot_file.completed(given, read_joints(URDF), PLACES, Driver())
    (file := tmp_path / "robot.yaml").write_text(robot_file.text(given, "/left", "robot.yaml"))
    options = ControllerOptions.pick(hardware_parameters(file, namespace="left")["controller_node"])
    inputs = {
        "position": [7 - np.pi, 7 + np.pi, 0.1, 0.4],
        "velocity": [-2, 2, -1, 1],
        "effort": [-5, 5, -80, 80],
    }
    assert (
        options.input_limits == pytest.approx(inputs[interface]) and "obstacles" in file.read_text()
    )
    assert options.state_limits == [[-np.inf, np.inf], [0.1, 0.4], [-2, 2], [-1, 1]]
    assert options.tuning_range == [0.5, 0.1] and options.angles == options.state[:1]


@pytest.mark.parametrize(
    ("joints", "urdf", "words"),
    [
        (["finger"], URDF, "mimics 'slide'"),
        (["bolt"], URDF, "--input-limits"),
        (
            ["turn"],
            URDF.replace('effort="5"', ""),
            "no effort limit for 'turn'; give --input-limits",
        ),
        (["turn"], None, "robot_description"),
    ],
)
def test_what_the_urdf_does_not_tell_is_asked_for(joints, urdf, words):
    given = GIVEN | {"joints": joints, "command_interface": "effort"}
    with pytest.raises(OptionError, match=words):
        robot_file.completed(given, urdf and read_joints(urdf), PLACES, Driver())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (URDF[:-9], "not well-formed"),
        ("<sdf/>", "not <robot>"),
        (URDF.replace('"80"', '"${max}"'), "not a number"),
        ('<!DOCTYPE r [<!ENTITY a "aaaa">]><robot>&a;</robot>', "entities"),
        ("<robot>" + " " * 6_000_000, "too large"),
    ],
    ids=range(5),
)
def test_a_bad_urdf_is_refused(text, words):
    with pytest.raises(DataError, match=words):
        read_joints(text)


@pytest.mark.parametrize(("rate", "dt"), [(30, 1 / 30), (100, 0.01), (125, 0.016), (500, 0.01)])
def test_the_period_is_a_multiple_of_the_sensors(rate, dt):
    rng = np.random.default_rng(0)
    times = (np.arange(2 * rate) + rng.normal(0, 0.03, 2 * rate)) / rate
    assert robot_file.period(np.delete(times, 20).tolist()) == pytest.approx(dt, rel=1e-4)


def test_init_never_overwrites(tmp_path, capsys):
    (file := tmp_path / "robot.yaml").write_text("mine")
    assert main(["init", "--out", str(file)]) == 2 and file.read_text() == "mine"
    assert "never overwritten" in capsys.readouterr().err


def test_a_report_calls_signals_by_short_names_and_keeps_them_text():
    states = ["/a/joint_states/position/<b>", "/x/twist/linear/x", "/y/twist/linear/x"]
    assert short_names(states)[1:] == states[1:]
    page = Page("t", states, ["/c/commands/data[0]"])
    page.text(f"{states[0]} follows /c/commands/data[0]")
    assert "&lt;b&gt; position follows &lt;b&gt; command" in page.html()
