"""The options of the running controller."""

from dataclasses import dataclass
from typing import Any

from ..errors import OptionError
from . import declaration as v
from .declaration import option
from .design import DesignOptions, SignalOptions, StorageOptions


@dataclass(frozen=True)
class ControllerOptions(StorageOptions, DesignOptions, SignalOptions):
    """Options of the controller node. Those of a design are for its tuning."""

    command_type: str = option(
        "Float64MultiArray",
        v.text,
        "Float64MultiArray, Float64, Twist, TwistStamped, JointState, or package/msg/Type.",
    )
    controller_file: str | None = option(None, v.text, "A saved controller to start with.")
    mode: str = option(
        "control",
        v.choice("control", "excite", "record"),
        "What ~/enable starts: control, excite, or record while another controller drives. "
        "It changes only while disabled.",
        live=True,
    )
    auto_enable: bool = option(False, v.boolean, "Start enabled. Meant for simulations.")
    on_enable: str = option(
        "resume",
        v.choice("resume", "hold"),
        "Where enabling takes the plant. resume: to the last reference, or else the operating "
        "point. hold: it stays where it is.",
    )
    detect_stalls: bool = option(
        True, v.boolean, "Latch a fault when the plant stops answering the commands."
    )
    timeout: float | None = option(
        None,
        v.positive,
        "Seconds without a good measurement that latch a fault. Unset: 5 periods, at least 0.25.",
    )
    safe_command: list[float] | None = option(
        None, v.vector, "The command on a fault, on disabling and on exit. Unset: zeros."
    )
    excitation: str = option(
        "steps", v.choice("steps", "multisine"), "The excitation: steps or multisine.", live=True
    )
    excitation_amplitude: list[float] | None = option(
        None,
        v.vector,
        "Its peak on each input. Unset: a quarter of the room within input_limits.",
        live=True,
    )
    excitation_hold: float | None = option(
        None,
        v.positive,
        "Seconds: the mean length of a step, or half the fastest sine's period. Unset: 4 periods.",
        live=True,
    )
    excitation_duration: float = option(
        30.0, v.positive, "Seconds, after which the controller disables itself.", live=True
    )
    excitation_gain: list[Any] | None = option(
        None,
        v.matrix,
        "K, a row for each input: excite on top of u = K (x - operating_point).",
        live=True,
    )
    excite_closed_loop: bool = option(
        False, v.boolean, "Excite on top of the designed gain that is in force.", live=True
    )

    def require_tunable(self) -> None:
        """Refuse options with which a tuning could not be safe."""
        if self.dt is None:
            raise OptionError("tuning needs dt")
        if self.input_limits is None or "inf" in repr(self.input_limits):
            raise OptionError("tuning needs finite input_limits")
        if self.state_limits is None:
            raise OptionError("tuning needs state_limits, to know how far the plant may move")
        if self.preset == "paper":
            raise OptionError("tuning needs the default preset, which has margins and moves")

    def input_count(self) -> int | None:
        """Return the number of inputs, as far as the options alone tell it."""
        if self.input or self.input_limits is None:
            return len(self.input) or None
        magnitudes = all(isinstance(entry, list) or entry > 0 for entry in self.input_limits)
        return len(self.input_limits) if magnitudes else max(1, len(self.input_limits) // 2)
