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
_FOR_JOINTS = {"urdf", "acceleration_limits"}


def position_names(joints: tuple[str, ...]) -> tuple[str, ...]:
    """Return the signals that are the joints' positions."""
    return tuple(f"joint_states/position/{joint}" for joint in joints)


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
        "The robot's joints, in the order of its command. Their positions on joint_states are the "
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

    @classmethod
    def _completed(cls, values: dict[str, Any]) -> dict[str, Any]:
        if not any(given := [name in values for name in JointOptions.names()]):
            for name in _FOR_JOINTS & set(values):
                raise OptionError(f"{name} is for a robot that is described by `joints`")
            return values
        if not all(given):
            missing = JointOptions.names()[given.index(False)]
            raise OptionError(
                f"joints, command_interface and command_topic go together; set {missing}"
            )
        joints, topic = values["joints"], values["command_topic"].rstrip("/")
        state = position_names(joints) + tuple(f"joint_states/velocity/{j}" for j in joints)
        commands = tuple(f"{topic}/data[{i}]" for i in range(len(joints)))
        if topic.rpartition("/")[2] == "joint_states":  # a log with efforts, and no commands
            commands = tuple(f"{topic}/{values['command_interface']}/{j}" for j in joints)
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
