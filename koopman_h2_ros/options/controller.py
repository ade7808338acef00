"""The options of the running controller."""

from dataclasses import dataclass
from typing import Any

from ..errors import OptionError
from . import declaration as v
from .declaration import option, per_signal
from .design import DesignOptions, SignalOptions, StorageOptions
from .joints import HOLD

NO_SMOOTH_FEEDBACK = (
    "No smooth feedback can hold such a plant, as it cannot a wheeled base's pose. Control what "
    "the inputs move directly, such as the base's speeds"
)


def _safe_command(value: Any) -> list[float] | str:
    return HOLD if value == HOLD else v.vector(value)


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
        "point. hold: it stays where it is. With `joints` the default is hold.",
    )
    detect_stalls: bool = option(
        True, v.boolean, "Latch a fault when the plant stops answering the commands."
    )
    timeout: float | None = option(
        None,
        v.positive,
        "Seconds without a good measurement that latch a fault. Unset: 5 periods, at least 0.25; "
        "or 0.75 on a node whose discovery is on localhost.",
    )
    safe_command: list[float] | str | None = option(
        None,
        _safe_command,
        "The command on a fault, on disabling and on exit. Or hold: brake, and go on holding; "
        "without `joints`, that needs commands that are positions. Unset: zeros, or hold under a "
        "position interface.",
    )
    max_payload: float | None = option(
        None,
        v.positive,
        "Kilograms that the last link may pick up, beyond what it carried in the tuning. The load "
        "is then estimated, and carried by the model. It needs `urdf` in the tuning.",
    )
    contact_force: float | None = option(
        None,
        v.positive,
        "Newtons at the last link that stop the arm, with a fault. It needs an effort interface, "
        "and `urdf` in the tuning. This is no certified safety function.",
    )
    path_tolerance: float | None = option(
        None,
        v.positive,
        "How far a joint may stray from an action's trajectory, where the goal does not say. "
        "Unset: 15% of the range that the joint was tuned on.",
    )
    goal_tolerance: float | None = option(
        None, v.positive, "The same at the trajectory's end. Unset: 1.5% of that range."
    )
    goal_time_tolerance: float | None = option(
        None,
        v.positive,
        "Seconds past the end in which it must get there. Unset: a tenth of its time and 0.4 s "
        "for `joints`; else 3 response times, at least 1.",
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
        "A feedback u = K (x - operating_point) that holds an unstable plant while it is excited "
        "or tuned. K has a row for each input.",
        live=True,
    )
    excite_closed_loop: bool = option(
        False, v.boolean, "Excite on top of the designed gain that is in force.", live=True
    )

    hold_p: list[float] | None = option(
        None,
        v.vector,
        "For a tuning: a rough P gain for each input, on the `integral` states in order, that "
        "holds a plant which would fall.",
    )
    hold_d: list[float] | None = option(None, v.vector, "The D gain that goes with each hold_p.")
    tuning_range: list[float] | None = option(
        None,
        v.vector,
        "How far each `integral` state may go from its start during a tuning; one number, or one "
        "each. Unset: by state_limits.",
    )

    def __post_init__(self) -> None:
        if self.contact_force and self.command_interface in ("position", "velocity"):
            raise OptionError(
                f"contact_force needs an effort interface. Under a {self.command_interface}, the "
                "robot's own servo chooses the efforts, so the commands do not show a force"
            )

    def require_tunable(self) -> None:
        """Refuse options with which a tuning could not be safe."""
        if self.contact_force and not self.urdf:
            raise OptionError("contact_force needs `joints` and `urdf`")
        if self.dt is None:
            raise OptionError("tuning needs dt")
        if self.input_limits is None or "inf" in repr(self.input_limits):
            raise OptionError("tuning needs finite input_limits")
        if self.state_limits is None and self.tuning_range is None:
            raise OptionError(
                "tuning needs state_limits or tuning_range, to know how far the plant may move"
            )
        count, inputs = len(self.integral or ()), self.input_count() or 0
        if count > inputs:
            raise OptionError(
                f"integral lists {count} states, but {inputs} input(s) can hold at most {inputs} "
                f"at a set-point. {NO_SMOOTH_FEEDBACK}"
            )
        if self.tuning_range and not (count and min(self.tuning_range) > 0):
            raise OptionError("tuning_range must be positive, and is for the states in `integral`")
        if self.hold_d and not self.hold_p:
            raise OptionError("hold_d needs hold_p")
        if self.hold_p and (count != inputs or self.excitation_gain):
            raise OptionError(
                "hold_p needs a state in `integral` for each input, and no excitation_gain"
            )
        for name in ("hold_p", "hold_d", "tuning_range"):
            per_signal(name, getattr(self, name) or [0.0], count or 1)
        if self.preset == "paper":
            raise OptionError("tuning needs the default preset, which has margins and moves")

    def input_count(self) -> int | None:
        """Return the number of inputs, as far as the options alone tell it."""
        if self.input or self.input_limits is None:
            return len(self.input) or None
        magnitudes = all(isinstance(entry, list) or entry > 0 for entry in self.input_limits)
        return len(self.input_limits) if magnitudes else max(1, len(self.input_limits) // 2)
