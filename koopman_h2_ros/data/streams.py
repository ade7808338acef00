"""What every reader of logs produces, and how it talks to the user meanwhile."""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import DataError
from ..numerics import Array

MAX_VALUES = 100_000_000
"""The most numbers read from one log: ten million rows of nine signals and the time."""


class Stream(NamedTuple):
    """One signal's samples, in the order of the log."""

    name: str
    values: Array
    time: Array
    """Seconds, on a clock that all the streams of a log share; it may be reset."""
    order: Any
    """A rising position in the log, such as the row, which no reset disturbs."""


class Streams(NamedTuple):
    """The signals asked for."""

    states: list[Stream]
    inputs: list[Stream]
    cuts: Any = ()
    """Each `order` at which the log says that a new episode starts."""


class Summary(NamedTuple):
    """A line of `koopman-h2 inspect`."""

    name: str
    samples: int = 0
    rate: float = np.nan
    low: float = np.nan
    high: float = np.nan
    remark: str = ""

    @classmethod
    def of(cls, name: str, values: Array, time: Array | None) -> "Summary":
        """Summarise a signal."""
        good = values[np.isfinite(values)]
        steps = np.diff(time) if time is not None else np.empty(0)
        steps = steps[steps > 0]
        rate = 1 / float(steps[steps < 3 * np.median(steps)].mean()) if len(steps) else np.nan
        bad = len(values) - len(good)
        remark = f"NaN in {bad} of {len(values)}" if bad else "" if len(values) else "empty"
        if not len(good):
            return cls(name, len(values), rate, remark=remark)
        low, high = float(good.min()), float(good.max())
        return cls(name, len(values), rate, low, high, remark or "constant" * (low == high))


class Doubt(str):
    """A note that counts against the result."""


class Overridden(Doubt):
    """A doubt whether the plant got the logged command."""


@dataclass
class Reading:
    """The notes on one log, and the progress through it."""

    name: str
    show: Callable[[str], object]
    notes: list[str] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    """How the header and the clock were chosen, for `koopman-h2 inspect`."""
    stack: ExitStack = field(default_factory=ExitStack)
    """What is closed or removed when the reading ends."""
    _due: float = field(default_factory=lambda: time.monotonic() + 2.0)

    def note(self, text: str) -> None:
        """Keep something that the user should know."""
        if text not in self.notes:
            self.notes.append(text)

    def explain(self, text: str) -> None:
        """Keep the reason for a choice."""
        if text not in self.reasons:
            self.reasons.append(text)

    def scratch(self) -> Path:
        """Return a new folder that lasts as long as the reading."""
        return Path(self.stack.enter_context(tempfile.TemporaryDirectory(prefix="koopman-h2-")))

    def progress(self, share: float) -> None:
        """Show how far a long read is."""
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + 2.0
            self.show(f"{self.name}: {share:.0%} read")


def require_room(values: float) -> None:
    """Refuse a log past the limit of size."""
    if values > MAX_VALUES:
        raise DataError(
            f"too large: about {values:,.0f} values, and the limit is {MAX_VALUES:,} (ten million "
            "rows of nine signals); split the log, or choose fewer signals"
        )


def require_unpacked(size: float, most: float) -> None:
    """Refuse a file that holds more than `most` bytes, once unpacked."""
    if size > most:
        raise DataError(
            f"too large: it holds {size / 1e6:,.0f} MB or more, and the limit is "
            f"{most / 1e6:,.0f} MB; split the log, or save only the signals that you need"
        )
