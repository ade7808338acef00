"""What the drivers of common arms need, known by their plugins' names in the URDF."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ..errors import OptionError
from .controllers import INTERFACES


class Driver(NamedTuple):
    """The defaults are those of a driver that is not known."""

    name: str = ""
    interfaces: tuple[str, ...] = INTERFACES
    """Those that can be used, the best first;"""
    why: str = ""
    """and why the others cannot."""
    effort_step: float | None = None
    """The most by which an effort may change from one message to the next."""
    acceleration: float = math.inf
    has_torques: bool = True
    """Whether an effort command is in the URDF's unit."""

    def require(self, interface: str) -> None:
        """Refuse an interface that cannot be used."""
        if interface not in self.interfaces:
            raise OptionError(
                f"the {self.name} driver cannot be tuned under {interface} control: {self.why}. "
                f"Give --command-interface {self.interfaces[0]}"
            )


_KNOWN = {
    "franka_hardware": Driver(
        "Franka",
        ("effort",),
        "it checks each millisecond that a position or a speed is smooth, and a forward "
        "controller passes ours on in steps",
        effort_step=1.0,
        acceleration=10.0,
    ),
    "kortex": Driver("Kinova", ("position",), "it sends the robot only positions"),
    "feetech": Driver("Feetech", ("position",), "it sends the servos only positions"),
    "openarm": Driver("OpenArm", ("position",), "a spring always pulls to the position command"),
    "dynamixel": Driver("Dynamixel", has_torques=False),
}


def driver_of(plugin: str, settings: Mapping[str, str]) -> Driver:
    """Return what is known of a hardware plugin with these parameters; raise if it is of no use."""
    plugin = plugin.lower()
    is_set = {name for name, value in settings.items() if value.lower() in ("true", "1")}
    if "lbr_ros2_control" in plugin and "open_loop" in is_set:
        raise OptionError(
            "the KUKA driver echoes each command as the position, so nothing can be learnt of the "
            "robot. Set its open_loop to false"
        )
    if "uf_robot_hardware" in plugin:
        sent = "velocity" if "velocity_control" in is_set else "position"
        return Driver("xArm", (sent,), f"with its velocity_control as it is, it sends a {sent}")
    return next((driver for word, driver in _KNOWN.items() if word in plugin), Driver())
