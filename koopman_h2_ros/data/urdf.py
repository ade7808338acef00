"""The joints of a URDF, with their limits."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ..errors import DataError

MAX_CHARACTERS = 5_000_000
_POSE = "koopman_h2_ros"
_ENDS, _MAGNITUDES = ("lower", "upper"), ("velocity", "effort", "acceleration")


class Joint(NamedTuple):
    """A limit that the URDF does not give is infinite."""

    kind: str
    lower: float
    upper: float
    velocity: float
    effort: float
    mimics: str | None
    acceleration: float = math.inf


class Hardware(NamedTuple):
    """A <ros2_control> element."""

    plugin: str
    settings: dict[str, str]
    joints: dict[str, tuple[str, ...]]
    """The commands that each joint takes, of those that take any."""


def _number(joint: ElementTree.Element, tag: str, name: str, default: float) -> float:
    element = joint.find(tag)
    text = None if element is None else element.get(name)
    try:
        if math.isnan(value := default if text is None else float(text)):
            raise ValueError
    except ValueError:
        raise DataError(
            f"in the URDF, the {name} of {joint.get('name')!r:.60} is {text!r:.40}, not a number"
        ) from None
    return value


def _joint(element: ElementTree.Element) -> Joint:
    kind, mimic = element.get("type", ""), element.find("mimic")
    lower, upper = (_number(element, "limit", name, 0.0) for name in _ENDS)
    if kind == "continuous" or lower == upper:
        lower, upper = -math.inf, math.inf
    most = (_number(element, "limit", name, 0.0) for name in _MAGNITUDES)
    velocity, effort, acceleration = (value if value > 0 else math.inf for value in most)
    leader = None if mimic is None else mimic.get("joint")
    joint = Joint(kind, lower, upper, velocity, effort, leader, acceleration)
    soft = (_number(element, "safety_controller", f"soft_{end}_limit", 0.0) for end in _ENDS)
    return joint if kind == "continuous" else _narrowed(joint, *soft)


def _narrowed(joint: Joint, lower: float, upper: float) -> Joint:
    """Return a joint that also keeps a range, unless that would leave it none."""
    lower, upper = max(lower, joint.lower), min(upper, joint.upper)
    return joint._replace(lower=lower, upper=upper) if lower < upper else joint


def _settings(element: ElementTree.Element | None) -> dict[str, str]:
    found = [] if element is None else element.findall("param")
    return {param.get("name", ""): (param.text or "").strip() for param in found}


def _controlled(joint: Joint, element: ElementTree.Element) -> Joint:
    """Return a joint with what <ros2_control> says of it."""
    for command in element.findall("command_interface"):
        name, settings = command.get("name", ""), _settings(command)
        with suppress(ValueError):  # ros2_control passes over such a limit too
            low, high = float(settings.get("min", "-inf")), float(settings.get("max", "inf"))
            if name == "position":
                joint = _narrowed(joint, low, high)
            elif name in _MAGNITUDES and low < 0 < high:
                most: Any = {name: min(getattr(joint, name), -low, high)}
                joint = joint._replace(**most)
    return joint._replace(mimics=None) if element.get("mimic", "").lower() == "false" else joint


def _parsed(text: str) -> ElementTree.Element:
    if len(text) > MAX_CHARACTERS:
        raise DataError(f"the URDF is too large: the limit is {MAX_CHARACTERS:,} characters")
    if "<!ENTITY" in text:
        raise DataError("the URDF declares XML entities, which can expand without bound")
    try:
        root = ElementTree.fromstring(text.lstrip("\ufeff \t\r\n"))
    except (ElementTree.ParseError, ValueError) as error:
        raise DataError(f"the URDF is not well-formed XML: {error}") from None
    if root.tag != "robot":
        raise DataError(f"the URDF begins with <{root.tag:.40}>, and not <robot>")
    return root


def with_pose(text: str, positions: Mapping[str, float]) -> str:
    """Return a URDF that also notes where some joints stand. Other programs pass over the note."""
    note = ElementTree.Element(_POSE)
    for name, position in positions.items():
        ElementTree.SubElement(note, "joint_position", name=name, value=repr(position))
    head, end, tail = text.rpartition("</robot")
    return f"{head}{ElementTree.tostring(note, 'unicode')}\n{end}{tail}" if positions else text


def skeleton(text: str, prefix: str) -> str:
    """Return a URDF with only its geometry and masses. Each link's name gets a prefix."""
    root = ElementTree.Element("robot", name="robot")
    kept = {"link": ("inertial",), "joint": ("origin", "parent", "child", "axis")}
    for element in (each for each in _parsed(text) if each.tag in kept):
        name = prefix * (element.tag == "link") + element.get("name", "")
        copy = ElementTree.SubElement(root, element.tag, element.attrib | {"name": name})
        copy.extend(part for part in element if part.tag in kept[element.tag])
        for part in (*copy.findall("parent"), *copy.findall("child")):
            part.set("link", prefix + part.get("link", ""))
        if element.tag == "joint":
            ElementTree.SubElement(copy, "limit", effort="1", velocity="1", lower="0", upper="0")
    return ElementTree.tostring(root, "unicode")


def read_pose(text: str) -> dict[str, float]:
    """Return the positions that `with_pose` noted."""
    noted = _parsed(text).findall(f"{_POSE}/joint_position")
    return {element.get("name", ""): _number(element, ".", "value", 0.0) for element in noted}


def read_hardware(text: str) -> list[Hardware]:
    """Return the parts of the robot, as ros2_control drives them."""
    found = []
    for element in _parsed(text).findall("ros2_control"):
        commands = {
            joint.get("name", ""): tuple(c.get("name", "") for c in joint.iter("command_interface"))
            for joint in element.findall("joint")
        }
        plugin = element.findtext("hardware/plugin", "").strip()
        commanded = {name: kinds for name, kinds in commands.items() if kinds}
        found.append(Hardware(plugin, _settings(element.find("hardware")), commanded))
    return found


def read_joints(text: str) -> dict[str, Joint]:
    """Return the joints by name, each with the tightest of all its limits.

    Those are in <limit>, <safety_controller> and <ros2_control>, and in the joints that mimic it.
    """
    root = _parsed(text)
    elements = {element.get("name", ""): element for element in root.findall("joint")}
    joints = {name: _joint(element) for name, element in elements.items()}
    for element in root.findall("ros2_control/joint"):
        if (name := element.get("name", "")) in joints:
            joints[name] = _controlled(joints[name], element)
    for name, follower in list(joints.items()):
        factor = _number(elements[name], "mimic", "multiplier", 1.0)
        if follower.mimics in joints and factor:
            offset = _number(elements[name], "mimic", "offset", 0)
            ends = sorted((end - offset) / factor for end in (follower.lower, follower.upper))
            joints[follower.mimics] = _narrowed(joints[follower.mimics], *ends)
    return joints
