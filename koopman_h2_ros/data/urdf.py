"""The joints of a URDF, with their limits."""

import math
from collections.abc import Mapping
from typing import NamedTuple
from xml.etree import ElementTree

from ..errors import DataError

MAX_CHARACTERS = 5_000_000
_POSE = "koopman_h2_ros"


class Joint(NamedTuple):
    """A limit that the URDF does not give is infinite."""

    kind: str
    lower: float
    upper: float
    velocity: float
    effort: float
    mimics: str | None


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
    lower, upper = (_number(element, "limit", name, 0.0) for name in ("lower", "upper"))
    if kind == "continuous" or lower == upper:
        lower, upper = -math.inf, math.inf
    most = (_number(element, "limit", name, 0.0) for name in ("velocity", "effort"))
    velocity, effort = (value if value > 0 else math.inf for value in most)
    return Joint(
        kind, lower, upper, velocity, effort, None if mimic is None else mimic.get("joint")
    )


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


def read_joints(text: str) -> dict[str, Joint]:
    """Return the joints by name. One that others mimic gets limits that keep theirs too."""
    elements = {element.get("name", ""): element for element in _parsed(text).findall("joint")}
    joints = {name: _joint(element) for name, element in elements.items()}
    for name, follower in list(joints.items()):
        factor = _number(elements[name], "mimic", "multiplier", 1.0)
        if follower.mimics in joints and factor:
            leader, offset = joints[follower.mimics], _number(elements[name], "mimic", "offset", 0)
            low, high = sorted((end - offset) / factor for end in (follower.lower, follower.upper))
            low, high = max(low, leader.lower), min(high, leader.upper)
            if low < high:
                joints[follower.mimics] = leader._replace(lower=low, upper=high)
    return joints
