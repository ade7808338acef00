"""``koopman-h2 init``: listens to a running robot, and writes the file that describes it."""

import itertools
import os
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..data.urdf import read_joints, with_pose
from ..documents import read_text, write_atomically
from ..errors import DataError, KoopmanError, OptionError
from ..identification.inverse.chain import Chain
from ..isolation import least_timeout
from ..nodes.main import NO_ROS
from ..options import ControllerOptions
from ..options.declaration import words
from ..options.joints import JointOptions
from . import robot_file
from .output import output_folder

if TYPE_CHECKING:
    from ..nodes.survey import Survey


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _controller(survey: "Survey", given: dict[str, Any], space: str) -> dict[str, Any]:
    """Return the joints, the interface and the topic: those given, or else the controller's own."""
    joints, interface, topic = map(given.get, JointOptions.names())
    topic = topic and (topic if topic.startswith("/") else f"{space}/{topic}")
    found = survey.controllers(lambda t: t == topic if topic else t.startswith(f"{space}/"))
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
    if fitting:  # its order counts, whatever --joints has
        topic, joints, interface = (
            fitting[0].topic,
            fitting[0].joints,
            interface or fitting[0].interface,
        )
    known = dict(zip(JointOptions.names(), (joints, interface, topic), strict=True))
    if missing := [_flag(name) for name, value in known.items() if not value]:
        cause = (
            f"{topic} does not name its interface" if fitting else "no forward controller answers"
        )
        raise OptionError(f"{cause}; start one that does, or give {', '.join(missing)}")
    return known


def _list(controllers: list[Any]) -> str:
    return "; ".join(f"{c.topic} ({c.interface} of {', '.join(c.joints)})" for c in controllers)


def _nearest(topics: list[str], name: str, start: str) -> str | None:
    """Return the topic of that name in the namespace of `start`, or in the nearest one above."""
    found = [t for t in topics if t.endswith(f"/{name}") and start.startswith(t[: -len(name)])]
    return max(found, key=len, default=None)


def _describe(
    survey: "Survey", given: dict[str, Any], space: str
) -> tuple[dict[str, Any], str, str | None]:
    """Return the options, the robot's namespace, and its URDF."""
    survey.discover()
    given |= _controller(survey, given, space)
    joints, topic = JointOptions.pick(given).joints, given["command_topic"]
    start = f"{space}/" if space and not topic.startswith(f"{space}/") else topic
    if not (states := _nearest(survey.topics("JointState"), "joint_states", start)):
        raise OptionError(
            f"nothing publishes joint_states beside {topic}; start the joint state broadcaster, "
            "or give --namespace"
        )
    heard = survey.readings(states, joints)
    if absent := [name for name in joints if name not in heard.positions]:
        raise OptionError(f"no position of {', '.join(absent)} comes on {states}; check --joints")
    source = _nearest(survey.topics("String"), "robot_description", start)
    urdf = survey.description(source) if source else None
    if "urdf" in given:
        urdf = read_text(given["urdf"])
    dt = ControllerOptions.pick(given).dt or robot_file.period(heard.times)
    given = {"timeout": max(least_timeout(os.environ), 5 * dt), **given, "dt": dt}
    described = None if urdf is None else read_joints(urdf)
    given = robot_file.completed(given, described, heard.positions, heard.velocities)
    for name, (low, high) in zip(
        joints, ControllerOptions.pick(given).state_limits or (), strict=False
    ):
        if not low < heard.positions[name] < high:
            print(f"Warning: {name} is not inside its limits; move it there before the tuning.")
    if urdf and described:
        others = {n: q for n, q in heard.positions.items() if n in described and n not in joints}
        urdf = with_pose(urdf, others)
    return given, states.removesuffix("/joint_states"), urdf


def _saved_urdf(urdf: str | None, joints: tuple[str, ...], file: Path) -> str | None:
    """Write the URDF beside the robot's file, if a model can use it. Return its path."""
    try:
        if urdf is None:
            raise DataError("none came on robot_description")
        Chain.from_urdf(urdf, joints)
    except KoopmanError as error:
        print(f"Warning: without a URDF, the model is good only where it is tuned; {error}.")
        return None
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
        given, space, urdf = _describe(
            survey, given, f"/{(namespace or '').strip('/')}".rstrip("/")
        )
    given["urdf"] = _saved_urdf(urdf, words(given["joints"]), file)
    content = robot_file.text(given, space, out)
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("x", encoding="utf-8") as stream:
        stream.write(content)
    print(
        f"Wrote {out}: {len(words(given['joints']))} joint(s) under {given['command_interface']} "
        f"control, on {given['command_topic']}, every {given['dt']:g} s.\n"
        "It knows nothing of obstacles. Check that each joint is free to move by its tuning_range, "
        "then run:"
    )
    print(*(f"  {command}" for command in robot_file.next_commands(space, out)), sep="\n")
    return 0
