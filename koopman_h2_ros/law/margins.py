"""How far the actuators may differ from the recording."""

import math
from dataclasses import dataclass
from typing import Any

from ..options.declaration import boolean, integer, number
from ..options.design import MAX_DELAY_MARGIN


@dataclass(frozen=True)
class Margins:
    """What is certified, and the nominal loop's disk margins.

    Attributes
    ----------
    gain : float
        Certified for actuator gains from ``1 / gain`` to `gain` times the recorded,
    delay : int
        and with any of them, for up to this many more periods of latency.
    independent : bool
        Whether each input may have a gain of its own; if not, they share one.
    disk : float or None
        The balanced disk margin of the nominal loop, broken at one input at a time: the least.
        None for a controller file of version 1.
    disk_gain, disk_phase : float or None
        The factor on the gain, and the degrees of phase, that this disk spans.
    """

    gain: float = 1.0
    delay: int = 0
    independent: bool = True
    disk: float | None = None

    @property
    def disk_gain(self) -> float | None:
        """The nominal loop is stable for gains from ``1 / disk_gain`` to this."""
        if self.disk is None:
            return None
        return (2 + self.disk) / (2 - self.disk) if self.disk < 2 else math.inf

    @property
    def disk_phase(self) -> float | None:
        """The nominal loop is stable for changes of phase up to this many degrees."""
        return None if self.disk is None else math.degrees(2 * math.atan(self.disk / 2))

    def certified(self) -> str:
        """Say what the certificate covers."""
        gains = f"actuator gains of {1 / self.gain:.3g} to {self.gain:.3g} times the recorded"
        gains += "" if self.independent else ", all together"
        latency = f"up to {self.delay} more period{'s' * (self.delay > 1)} of latency"
        return (
            f"{gains if self.gain > 1 else 'the recorded actuator gain only'}, "
            f"and {latency if self.delay else 'no more latency'}"
        )

    def disk_margins(self) -> str:
        """Give the disk margins."""
        if self.disk is None:
            return "unknown"
        return f"gain {self.disk_gain:.3g}, phase {self.disk_phase:.0f} degrees"

    def __str__(self) -> str:
        return f"Certified for {self.certified()}. Disk margins: {self.disk_margins()}."

    @classmethod
    def from_document(cls, stored: dict[str, Any]) -> "Margins":
        """Read stored margins."""
        return cls(
            number(1)(stored["gain"]),
            integer(0, MAX_DELAY_MARGIN)(stored["delay"]),
            boolean(stored["independent"]),
            None if stored["disk"] is None else number(0)(stored["disk"]),
        )
