"""The limits on every command."""

from dataclasses import dataclass

import numpy as np

from ..errors import OptionError
from ..law.limits import Limits
from ..options import ControllerOptions, per_signal, ranges, rates


@dataclass(frozen=True)
class Envelope:
    """What every command must respect, as plain lists for speed."""

    low: list[float]
    high: list[float]
    rates: list[float]
    safe: list[float]

    @classmethod
    def of(cls, options: ControllerOptions, p: int, designed: Limits | None = None) -> "Envelope":
        """Check the options for `p` inputs; `designed` are a law's own limits."""
        low, high = ranges("input_limits", options.input_limits, p)
        safe = per_signal("safe_command", options.safe_command or [0.0], p)
        speeds = rates(options.rate_limits, p)
        if designed is not None:
            low, high = np.maximum(low, designed.inputs[0]), np.minimum(high, designed.inputs[1])
            speeds = np.minimum(speeds, designed.rates)
        if (safe < low).any() or (safe > high).any():
            raise OptionError(f"safe_command {safe} lies outside input_limits, {low} to {high}")
        return cls(low.tolist(), high.tolist(), speeds.tolist(), safe)

    def limit(self, wanted: list[float], previous: list[float], dt: float) -> list[float]:
        """Return the nearest command that respects the rates and the magnitudes."""
        return [
            min(max(min(max(u, last - rate * dt), last + rate * dt), low), high)
            for u, last, rate, low, high in zip(
                wanted, previous, self.rates, self.low, self.high, strict=True
            )
        ]
