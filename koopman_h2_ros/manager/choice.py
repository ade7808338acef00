"""What ``init`` makes of a controller manager and a URDF: the arm, and how to command it."""

from collections.abc import Sequence
from typing import NamedTuple

from ..data.urdf import Hardware
from ..errors import OptionError
from .controllers import INTERFACES, OURS, Entry, arm_controller, forward_controller
from .drivers import Driver, driver_of


class Arm(NamedTuple):
    """The joints are in the order of the forward controller, which may have yet to be loaded."""

    joints: tuple[str, ...]
    interface: str
    forward: str
    owner: Entry | None
    """The controller that has the arm now."""


def hardware_of(described: Sequence[Hardware], joints: Sequence[str]) -> Hardware:
    """Return the part of the robot that has these joints, or else the most joints."""
    fitting = [part for part in described if set(joints) <= set(part.joints)]
    return max(fitting, key=lambda part: len(part.joints), default=Hardware("", {}, {}))


def driver_for(described: Sequence[Hardware], joints: Sequence[str]) -> Driver:
    """Return what is known of the driver of these joints."""
    hardware = hardware_of(described, joints)
    return driver_of(hardware.plugin, hardware.settings)


def choose(
    listed: Sequence[Entry],
    described: Sequence[Hardware],
    joints: Sequence[str] = (),
    interface: str | None = None,
) -> Arm | None:
    """Return the arm, with what is given of it; None if nothing tells which it is."""
    owner = arm_controller(listed, joints)
    forwards = [e for e in listed if e.is_forward and e.joints and not e.name.startswith(OURS)]
    largest = max(forwards, key=lambda entry: len(entry.joints), default=None)
    joints = tuple(joints or (owner or largest or hardware_of(described, ())).joints)
    if not joints:
        return None
    exported = hardware_of(described, joints).joints
    offered = [k for k in INTERFACES if all(k in exported.get(j, INTERFACES) for j in joints)]
    if interface and interface not in offered:
        raise OptionError(
            f"the URDF's <ros2_control> has no {interface} command for each of "
            f"{', '.join(joints)}; it has {', '.join(offered) or 'none that they share'}"
        )
    loaded = {entry.interface for entry in forwards if set(entry.joints) == set(joints)}
    usable = [kind for kind in driver_for(described, joints).interfaces if kind in offered]
    wishes = [
        *([owner.interface] if owner and owner.is_forward else []),
        *(loaded if len(loaded) == 1 else []),  # somebody has loaded it for us
        *([owner.interface] if owner else []),
        *usable,
    ]
    if not (interface := interface or next((kind for kind in wishes if kind in usable), None)):
        return None
    forward, joints = forward_controller(listed, joints, interface)
    return Arm(joints, interface, forward, owner)
