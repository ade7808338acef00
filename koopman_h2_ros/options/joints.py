"""A robot that is described by its joints, and the other options that follow from that."""

from dataclasses import dataclass
from math import inf
from typing import Any

from ..errors import OptionError
from . import declaration as v
from .declaration import Group, option
from .limits import ranges

HOLD = "hold"
MAX_JOINTS = 16
"""The most that a model of joints, and its certificate, are made for."""
STATES = "joint_states"
TOGETHER = ("joints", "command_interface", "command_topic")
_FOR_JOINTS = {"urdf", "acceleration_limits", "state_topic"}


def require_few(joints: tuple[str, ...]) -> None:
    """Refuse more joints than a model is made for."""
    if len(joints) > MAX_JOINTS:
        raise OptionError(
            f"too large: {len(joints)} joints, and the limit is {MAX_JOINTS}; give each limb a "
            "controller of its own"
        )


def signal_names(joints: tuple[str, ...], topic: str | None, quantity: str) -> tuple[str, ...]:
    """Return the signals that are the joints' positions, velocities or efforts on a topic."""
    return tuple(f"{(topic or STATES).rstrip('/')}/{quantity}/{joint}" for joint in joints)


def _state_limits(given: list[Any], count: int) -> list[Any]:
    """Return a (low, high) for each joint's position, and then for each one's velocity."""
    flat = not any(isinstance(entry, list) for entry in given)
    pairs = flat and len(given) == 2 * count and min(given) <= 0
    both = len(given) in (2 * count, 4 * count * flat) and not pairs
    found = ranges("state_limits", given, count * (1 + both)).T.tolist()
    return [*found, *[[-inf, inf]] * count * (not both)]


@dataclass(frozen=True)
class JointOptions(Group):
    """These stand for `state`, `input` and `integral`."""

    joints: tuple[str, ...] = option(
        (),
        v.words,
        "The robot's joints, in the order of its command. Their positions on state_topic are the "
        "state, with their velocities if the robot publishes those.",
    )
    command_interface: str | None = option(
        None,
        v.choice("position", "velocity", "effort"),
        "What the command of `joints` is: position, velocity or effort.",
    )
    command_topic: str | None = option(
        None, v.text, "The topic of that command, such as /forward_position_controller/commands."
    )
    state_topic: str | None = option(
        None, v.text, "Where the states of `joints` come from. Unset: joint_states."
    )

    @classmethod
    def _completed(cls, values: dict[str, Any]) -> dict[str, Any]:
        if not any(given := [name in values for name in TOGETHER]):
            for name in _FOR_JOINTS & set(values):
                raise OptionError(f"{name} is for a robot that is described by `joints`")
            return values
        if not all(given):
            missing = TOGETHER[given.index(False)]
            raise OptionError(
                f"joints, command_interface and command_topic go together; set {missing}"
            )
        joints, topic = values["joints"], values["command_topic"].rstrip("/")
        source = values.get("state_topic")
        state = signal_names(joints, source, "position") + signal_names(joints, source, "velocity")
        commands = tuple(f"{topic}/data[{i}]" for i in range(len(joints)))
        if topic.rpartition("/")[2] == STATES or topic == source:  # a log with no commands
            commands = signal_names(joints, topic, values["command_interface"])
        implied: dict[str, Any] = {
            "state": state,
            "input": commands,
            "integral": state[: len(joints)],
            "on_enable": HOLD,
            "safe_command": HOLD if values["command_interface"] == "position" else None,
        }
        for name in ("state", "input"):
            if values.get(name, implied[name]) != implied[name]:
                raise OptionError(f"joints stands for {name}, so set only one of the two")
        found, positions = implied | values, dict(zip(joints, state, strict=False))
        for name in ("integral", "angles"):
            found[name] = tuple(positions.get(each, each) for each in found.get(name, ()))
        if "state_limits" in found:
            found["state_limits"] = _state_limits(found["state_limits"], len(joints))
        if found.get("input_limits") and len(found["input_limits"]) == 1:
            found["input_limits"] = found["input_limits"] * len(joints)
        return {name: found[name] for name in cls.names() if name in found}
