"""``koopman-h2 init``: listens to a running robot, and writes the file that describes it."""

import itertools
import os
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.urdf import read_hardware, read_joints, with_pose
from ..documents import read_text, write_atomically
from ..errors import DataError, KoopmanError, OptionError
from ..identification.inverse.chain import Chain
from ..isolation import least_timeout
from ..manager.choice import choose, driver_for
from ..manager.controllers import Entry, arm_controller, by_hand
from ..manager.drivers import Driver
from ..manager.handover import forward_name, gains
from ..manager.topics import Readings, measured_topic, nearest
from ..nodes.main import NO_ROS
from ..numerics import Array
from ..options import ControllerOptions
from ..options.declaration import words
from ..options.joints import STATES, TOGETHER, require_few
from . import holding, robot_file
from .output import output_folder

if TYPE_CHECKING:
    from ..nodes.survey import Survey

_NO_MESSAGES = "controller_manager_msgs is not installed, so the controller manager cannot be asked"


def _list(controllers: list[Any]) -> str:
    return "; ".join(f"{c.topic} ({c.interface} of {', '.join(c.joints)})" for c in controllers)


def _absolute(topic: str, space: str) -> str:
    return topic if topic.startswith("/") else f"{space}/{topic}"


class _Robot:
    """Finds out the `options` that were not given, the robot's `space`, and its `urdf`."""

    def __init__(self, survey: "Survey", given: dict[str, Any], space: str) -> None:
        self._survey, self._given, self.options, self.space = survey, given, dict(given), space
        survey.discover()
        self._topic = given.get("command_topic") and _absolute(given["command_topic"], space)
        self._manager = survey.manager(self._topic or f"{space}/")
        self._owner: Entry | None = None
        self.urdf: str | None = None
        self.chain: Chain | None = None
        self.notes: list[str] = []
        self._find_the_command()
        self._joints = words(self.options["joints"])
        require_few(self._joints)
        driver = driver_for(read_hardware(self.urdf) if self.urdf else [], self._joints)
        driver.require(self.options["command_interface"])
        heard = self._find_the_states()
        self._find_the_geometry(heard)
        if self.options["command_interface"] == "effort":
            self._find_the_gains(driver, heard)
        self._find_the_limits(driver, heard)

    def _start(self, topic: str) -> str:
        """Return where to look for the topics that go with the command's."""
        return topic if topic.startswith(f"{self.space}/") else f"{self.space}/"

    def _read_the_urdf(self, topic: str) -> None:
        source = nearest(self._survey.topics("String"), "robot_description", self._start(topic))
        if "urdf" in self._given:
            self.urdf = read_text(self._given["urdf"])
        elif source and not self.urdf:
            self.urdf = self._survey.description(source)

    def _find_the_command(self) -> None:
        manager, joints = self._manager, words(self._given.get("joints", ()))
        listed = manager.controllers() if manager else []
        if manager and not self._topic:
            self._read_the_urdf(manager.name)
            hardware = read_hardware(self.urdf) if self.urdf else []
            if arm := choose(listed, hardware, joints, self._given.get("command_interface")):
                topic = f"{manager.namespace}/{arm.forward}/commands"
                self.options |= zip(TOGETHER, (arm.joints, arm.interface, topic), strict=True)
                self._owner = arm.owner
                return
        self.options |= self._ask_a_forward_controller()
        self._owner = arm_controller(listed, words(self.options["joints"]))
        self._read_the_urdf(self.options["command_topic"])
        if self._survey.lacks_messages:
            forward = forward_name(self.options["command_topic"])
            self.notes.append(f"{_NO_MESSAGES}. {by_hand(forward)}")

    def _ask_a_forward_controller(self) -> dict[str, Any]:
        """Return the joints, the interface and the topic: those given, or else its own."""
        joints, interface = self._given.get("joints"), self._given.get("command_interface")
        topic, prefix = self._topic, f"{self.space}/"
        found = self._survey.controllers(lambda t: t == topic if topic else t.startswith(prefix))
        fitting = [
            c
            for c in found
            if (not joints or set(words(joints)) == set(c.joints))
            and (not interface or c.interface in (interface, ""))
        ]
        if found and not fitting:
            raise OptionError(
                f"--joints and --command-interface fit no controller; there is {_list(found)}"
            )
        if len(fitting) > 1:
            raise OptionError(
                f"there are several controllers: {_list(fitting)}. Choose with --command-topic"
            )
        cause = "no forward controller answers"
        if fitting:  # its order counts, whatever --joints has
            topic, joints, interface = fitting[0]._replace(
                interface=interface or fitting[0].interface
            )
            cause = f"{topic} does not name its interface"
        elif self._survey.lacks_messages:
            cause = f"{_NO_MESSAGES}, and {cause}"
        known = dict(zip(TOGETHER, (joints, interface, topic), strict=True))
        if missing := [f"--{name.replace('_', '-')}" for name, value in known.items() if not value]:
            raise OptionError(f"{cause}; start one that does, or give {', '.join(missing)}")
        return known

    def _find_the_states(self) -> Readings:
        topics, command = self._survey.topics("JointState"), self.options["command_topic"]
        usual = nearest(topics, STATES, self._start(command))
        if usual:
            self.space = usual.removesuffix(f"/{STATES}")
        elif self._manager:
            self.space = self._manager.namespace
        usual = f"{self.space}/{STATES}"
        chosen = self._given.get("state_topic") and _absolute(
            self._given["state_topic"], self.space
        )
        heard = self._survey.readings([chosen] if chosen else topics, self._joints)
        topic = chosen or measured_topic(heard, self._joints, usual) or usual
        if topic not in topics:
            raise OptionError(
                f"nothing publishes {chosen or STATES} beside {command}; start the joint state "
                "broadcaster, or give --namespace or --state-topic"
            )
        if absent := [name for name in self._joints if name not in heard[topic].positions]:
            raise OptionError(
                f"no position of {', '.join(absent)} comes on {topic}; check --joints"
            )
        if topic != usual:
            self.options["state_topic"] = topic
            if usual in topics and not chosen:
                self.notes.append(f"{usual} is a slower copy of {topic}, which is used instead")
        return heard[topic]

    def _find_the_geometry(self, heard: Readings) -> None:
        if self.urdf:
            others = read_joints(self.urdf).keys() - set(self._joints)
            self.urdf = with_pose(
                self.urdf, {n: q for n, q in heard.positions.items() if n in others}
            )
        try:
            if self.urdf is None:
                raise DataError("none came on robot_description")
            self.chain = Chain.from_urdf(self.urdf, self._joints)
        except KoopmanError as error:
            self.notes.append(f"without a URDF, the model is good only where it is tuned; {error}")

    def _find_the_gains(self, driver: Driver, heard: Readings) -> None:
        manager, owner, joints = self._manager, self._owner, self._joints
        q = np.array([heard.positions[joint] for joint in joints])
        found: Array = np.zeros((2, len(joints)))
        has_torques = driver.has_torques
        if manager and owner and owner.interface == "effort" and not owner.is_forward:
            found = gains(manager, owner.name, joints)[[0, 2]]
            output = manager.output(owner.name, joints, "effort")
            if self.chain and output is not None:
                has_torques &= not holding.has_another_unit(self.chain, q, output)
        if not (has_torques or "input_limits" in self._given):
            raise OptionError(
                "this driver's efforts are not in N·m, so the URDF's limits do not fit them; give "
                "--input-limits in its own unit, or --command-interface position"
            )
        if self.chain and has_torques:
            found = np.where((found > 0).all(axis=0), found, holding.soft_gains(self.chain, q))
        if (found[0] > 0).all():
            rounded = [[float(f"{gain:.4g}") for gain in row] for row in found]
            self.options |= zip(("hold_p", "hold_d"), rounded, strict=True)

    def _find_the_limits(self, driver: Driver, heard: Readings) -> None:
        dt = ControllerOptions.pick(self.options).dt or robot_file.period(heard.times)
        options = {"timeout": max(least_timeout(os.environ), 5 * dt), **self.options, "dt": dt}
        described = None if self.urdf is None else read_joints(self.urdf)
        self.options = robot_file.completed(options, described, heard.positions, driver)
        self.notes += robot_file.outside(self.options, heard.positions)
        if self._owner and not self._owner.is_forward:
            print(f"The arm is under {self._owner.name}. It is borrowed from that, and given back.")


def _saved_urdf(urdf: str, file: Path) -> str:
    """Write the URDF beside the robot's file, and return its path."""
    names = (f"{file.stem}{f'-{number}' * (number > 1)}.urdf" for number in itertools.count(1))
    path = next(
        each for each in map(file.with_name, names) if each != file and not os.path.lexists(each)
    )
    write_atomically(path, urdf)
    print(f"Wrote {path}")
    return str(path)


def init(out: str, namespace: str | None, **given: Any) -> int:
    """Write a robot's file. Nothing moves, and no file is overwritten."""
    file = output_folder(str(Path(out).parent)) / Path(out).name
    if os.path.lexists(file):
        raise OptionError(f"{out} exists, and is never overwritten; move it, or give another --out")
    if find_spec("rclpy") is None:
        raise KoopmanError(NO_ROS)
    from ..nodes.survey import surveying

    print("Listening to the robot. Nothing will move.")
    with surveying() as survey:
        robot = _Robot(survey, given, f"/{(namespace or '').strip('/')}".rstrip("/"))
    for note in robot.notes:
        print(f"Warning: {note}.")
    options = robot.options
    options["urdf"] = _saved_urdf(robot.urdf, file) if robot.urdf and robot.chain else None
    content = robot_file.text(options, robot.space, out)
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("x", encoding="utf-8") as stream:
        stream.write(content)
    print(
        f"Wrote {out}: {len(words(options['joints']))} joint(s) under "
        f"{options['command_interface']} control, on {options['command_topic']}, every "
        f"{options['dt']:g} s.\n"
        "It knows nothing of obstacles. Check that each joint is free to move by its tuning_range, "
        "then run:"
    )
    print(*(f"  {command}" for command in robot_file.next_commands(robot.space, out)), sep="\n")
    return 0
