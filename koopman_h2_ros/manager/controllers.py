"""The controllers in a controller manager's list, and which of them is the arm's."""

from collections.abc import Sequence
from typing import NamedTuple

from ..errors import OptionError

INTERFACES = ("position", "velocity", "effort")
"""A controller that claims several of these counts as commanding the first."""
FORWARD = "forward_command_controller/ForwardCommandController"
OURS = "koopman_forward"
"""How the name of a forward controller begins that we may load."""
_HANDS = ("gripper", "hand", "finger")


class Entry(NamedTuple):
    """One controller."""

    name: str
    type: str
    state: str
    """unconfigured, inactive or active."""
    interfaces: tuple[str, ...]
    """Those that it commands when it is active, such as ``elbow/position``."""

    @property
    def is_active(self) -> bool:
        """Whether it runs."""
        return self.state == "active"

    @property
    def is_forward(self) -> bool:
        """Whether it passes an array of commands on unchanged."""
        return self.type == FORWARD or "/JointGroup" in self.type

    @property
    def follows_trajectories(self) -> bool:
        """Whether it is a joint_trajectory_controller, or a maker's variant of that."""
        return self.type.endswith("JointTrajectoryController")

    @property
    def commands(self) -> list[tuple[str, str]]:
        """Each joint that it commands, with the interface."""
        split = (name.rpartition("/") for name in self.interfaces)
        return [(joint, kind) for joint, _, kind in split if kind in INTERFACES]

    @property
    def joints(self) -> tuple[str, ...]:
        """Each joint once, in its order."""
        return tuple(dict.fromkeys(joint for joint, _ in self.commands))

    @property
    def interface(self) -> str:
        """What it commands of its joints."""
        return min((kind for _, kind in self.commands), key=INTERFACES.index, default="")

    def feeds(self, other: "Entry") -> bool:
        """Tell whether it is chained in front of another controller."""
        return any(name.startswith(f"{other.name}/") for name in self.interfaces)


def holders(listed: Sequence[Entry], joints: Sequence[str]) -> list[Entry]:
    """Return the active controllers that command some of the joints, then those that feed them."""
    active = [entry for entry in listed if entry.is_active]
    found = [entry for entry in active if set(entry.joints) & set(joints)]
    for fed in found:  # the list grows along a chain
        found += [entry for entry in active if entry.feeds(fed) and entry not in found]
    return found


def arm_controller(listed: Sequence[Entry], joints: Sequence[str] = ()) -> Entry | None:
    """Return the active controller of these joints; or else of the most joints, short of a hand."""
    active = [
        entry
        for entry in listed
        if entry.is_active and entry.joints and not any(map(entry.feeds, listed))
    ]
    if joints:
        return next((entry for entry in active if set(joints) <= set(entry.joints)), None)
    arms = [
        entry
        for entry in active
        if not any(word in f"{entry.name} {entry.type}".lower() for word in _HANDS)
    ]
    most = max((len(entry.joints) for entry in arms), default=0)
    arms = [entry for entry in arms if len(entry.joints) == most]
    if len(arms) > 1:
        names = "; ".join(f"{entry.name} ({', '.join(entry.joints)})" for entry in arms)
        raise OptionError(f"there are several arms: {names}. Choose with --joints")
    return arms[0] if arms else None


def forward_controller(
    listed: Sequence[Entry], joints: Sequence[str], interface: str
) -> tuple[str, tuple[str, ...]]:
    """Return a forward controller's name and its order of the joints. It may have yet to load."""
    fitting = [
        entry
        for entry in listed
        if entry.is_forward and (set(entry.joints), entry.interface) == (set(joints), interface)
    ]
    if fitting:
        chosen = max(fitting, key=lambda entry: entry.is_active)
        return chosen.name, chosen.joints
    first = "".join(
        letter if letter.isalnum() and letter.isascii() else "_" for letter in joints[0]
    )
    return f"{OURS}_{interface}_{first}", tuple(joints)


def by_hand(forward: str) -> str:
    """Say how to do without the controller manager's services."""
    return (
        f"Have the forward controller {forward} loaded, and switch to it yourself: ros2 control "
        f"switch_controllers --deactivate YOUR_CONTROLLER --activate {forward}"
    )
