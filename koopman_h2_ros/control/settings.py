"""The options of the running controller."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import vocabulary as v
from ..errors import OptionError
from ..options import LimitsOption, PlantOptions, SeedOption, SharedOptions, SignalOptions
from ..vocabulary import option, per_signal
from .limits import ranges


@dataclass(frozen=True)
class ControllerOptions(SeedOption, PlantOptions, LimitsOption, SignalOptions, SharedOptions):
    """Options of the controller node."""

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
    timeout: float | None = option(
        None,
        v.positive,
        "Seconds without a good measurement that latch a fault. Unset: 5 periods, at least 0.25.",
    )
    safe_command: list[float] | None = option(
        None, v.vector, "The command on a fault, on disabling and on exit. Unset: zeros."
    )
    rate_limits: list[float] | None = option(
        None, v.vector, "The fastest change of each input, per second."
    )
    state_limits: list[Any] | None = option(
        None, v.numbers, "One magnitude, or one (low, high), for each state; beyond is a fault."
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

    def input_count(self) -> int | None:
        """Return the number of inputs, as far as the options alone tell it."""
        if self.input or self.input_limits is None:
            return len(self.input) or None
        magnitudes = all(isinstance(entry, list) or entry > 0 for entry in self.input_limits)
        return len(self.input_limits) if magnitudes else max(1, len(self.input_limits) // 2)


@dataclass(frozen=True)
class Envelope:
    """What every command must respect, as plain lists for speed."""

    low: list[float]
    high: list[float]
    rates: list[float]
    safe: list[float]

    @classmethod
    def of(cls, options: ControllerOptions, p: int, designed: Any = None) -> "Envelope":
        """Check the options for `p` inputs; `designed` are a law's own limits."""
        low, high = ranges("input_limits", options.input_limits, p)
        safe = per_signal("safe_command", options.safe_command or [0.0], p)
        if designed is not None:
            low, high = np.maximum(low, designed[0]), np.minimum(high, designed[1])
        if (safe < low).any() or (safe > high).any():
            raise OptionError(f"safe_command {safe} lies outside input_limits, {low} to {high}")
        rates = per_signal("rate_limits", options.rate_limits or [np.inf], p)
        if min(rates) <= 0:
            raise OptionError("rate_limits must be positive")
        return cls(low.tolist(), high.tolist(), rates, safe)

    def limit(self, wanted: list[float], previous: list[float], dt: float) -> list[float]:
        """Return the nearest command that respects the rates and the magnitudes."""
        return [
            min(max(min(max(u, last - rate * dt), last + rate * dt), low), high)
            for u, last, rate, low, high in zip(
                wanted, previous, self.rates, self.low, self.high, strict=True
            )
        ]
