"""From a sensor's rate to the model's period."""

from collections import deque
from statistics import median

SLOW = 1.3
"""A sensor whose typical interval exceeds this many periods is too slow."""
MISSED = 1.5
"""Beyond so many periods between two measurements, a step has been missed."""
GAP = 1.75
"""Measurements this many periods apart have a gap between them. A shorter wait is a slow pass of
the sensor's loop."""
_BACKLOG = 0.25
"""Measurements that arrive within this share of a period have waited in a queue."""
_WINDOW = 32
_KEPT = 0.8
"""The share of an error of timing that is left for the later steps."""
_DISCOVERY = 2.0
"""Seconds that the first measurement may take at least, since a new node must find its topics."""


class Watchdog:
    """Times the silence since the last good measurement, or since the start if none has come."""

    def __init__(self, patient: bool = False) -> None:
        self.patient = patient
        """Whether the first measurement may take any time."""
        self._since: float | None = None
        self._fed = False

    def feed(self, now: float) -> None:
        """Note a good measurement."""
        self._since, self._fed = now, True

    def complaint(self, now: float, timeout: float) -> str:
        """Return the fault, if the silence is too long."""
        self._since = now if self._since is None else min(self._since, now)  # a clock can restart
        allowed = timeout if self._fed else max(timeout, _DISCOVERY)
        if now - self._since <= allowed or (self.patient and not self._fed):
            return ""
        return f"timeout: no good measurement for {allowed:g} s" + " since enabling" * (
            not self._fed
        )


class Coasting:
    """Counts the steps that are made by the clock, while no measurement comes."""

    def __init__(self) -> None:
        self._stepped, self._made = float("inf"), 0
        self._is_silent = False
        """Whether a step has been made since the last measurement."""

    def due(self, now: float, dt: float) -> int:
        """Return the periods that a step at `now` is to cover; 0 if none is due."""
        self._stepped = min(self._stepped, now)  # a clock can restart
        if (periods := (now - self._stepped) / dt) < (0.95 if self._is_silent else GAP):
            return 0
        self._stepped += round(periods) * dt
        self._made += round(periods)
        self._is_silent = True
        return round(periods)

    def left(self, missed: int, now: float) -> int:
        """Return the missed steps that are still to be made; under 0 if this one was made too."""
        left = missed - self._made
        if left < -_WINDOW or self._made > 10 * _WINDOW:  # too long ago to be counted alike
            left = 0
        self._made = max(-left - 1, 0)
        # Any measurement ends the coasting, or later ones would stay behind its steps for ever.
        self._stepped, self._is_silent = now, False
        return left


class Rate:
    """The recent intervals of a stream of messages."""

    def __init__(self) -> None:
        self.intervals: deque[float] = deque(maxlen=_WINDOW)
        self.last: float | None = None

    def note(self, time: float) -> float:
        """Note a message; return the time since the one before, or infinity."""
        interval = float("inf") if self.last is None or time < self.last else time - self.last
        self.last = time
        if interval < float("inf"):
            self.intervals.append(interval)
        return interval

    @property
    def period(self) -> float | None:
        """The typical interval, which dropped messages do not move."""
        return median(self.intervals) if self.intervals else None

    def complaint(self, dt: float, source: str = "the sensor", least: int = 8) -> str | None:
        """Name both rates if the stream is too slow for the period `dt`."""
        recent = self.intervals
        if len(recent) < least or recent[-1] <= SLOW * dt or sum(recent) <= SLOW * dt * len(recent):
            return None
        period = median(recent)
        if period <= SLOW * dt:
            return None
        return (
            f"{source} publishes at {1 / period:.3g} Hz, slower than the model's {1 / dt:.4g} Hz; "
            "speed it up, or design with a longer dt"
        )


class Stamps:
    """Dates measurements by their stamps, as far as their arrival bears those out."""

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        """The arrival and the stamp of the last fresh measurement."""
        self._before_leap: tuple[float, float] | None = None
        self._offset = 0.0
        self.complaint = ""
        """Why the last measurement was not fresh."""

    def forget(self) -> None:
        """Take the next stamp as it comes."""
        self._last = self._before_leap = None

    def date(self, now: float, stamp: float, dt: float, patience: float) -> float | None:
        """Return a time that has no leaps; None if the message is old, or late by `patience`."""
        if self._last and self._before_leap and stamp < self._last[1]:  # that was one wild stamp
            self._offset += (
                self._last[1] - self._before_leap[1] - self._last[0] + self._before_leap[0]
            )
            self._last = self._before_leap
        self._before_leap = None
        if self._last and now >= self._last[0]:  # else the clock has started again
            late = now - self._last[0] - (stamp - self._last[1])
            if stamp <= self._last[1] or late > patience:
                self.complaint = f"by their stamps, the messages are {late:.3g} s old"
                return None
            if late < -1.5 * dt:
                self._before_leap, self._offset = self._last, self._offset + late
        self._last, self.complaint = (now, stamp), ""
        return stamp + self._offset


class Pacer(Rate):
    """Picks one measurement for each period, and keeps the time of the steps."""

    def __init__(self) -> None:
        super().__init__()
        self._due: float | None = None
        self._taken: float | None = None
        self._answered = float("-inf")
        self._owed = 0.0
        """The periods that have passed, less the steps that were made."""
        self.work: deque[float] = deque(maxlen=_WINDOW)
        """The seconds that the last steps took, where the clock is real."""
        self.skipped = False
        """Whether a bad measurement has come since the last good one."""
        self.missed = 0
        """The steps before the last one that had no measurement."""
        self.clock = float("-inf")
        """When the last step's measurement came, without the jitter."""

    def unhurried(self, dt: float | None) -> bool:
        """Tell whether each of the last steps left half of its period free."""
        return bool(dt and self.work and max(self.work) < dt / 2)

    def overload(self, dt: float) -> str | None:
        """Say so if it is the steps themselves that take too long."""
        if not self.work or (seconds := sum(self.work) / len(self.work)) < 0.8 * min(
            dt, self.period or dt
        ):
            return None
        return (
            f"this node is overloaded: a step takes {1e3 * seconds:.3g} ms, and the period is "
            f"{1e3 * dt:.3g} ms. Free the processor, or design with a longer dt"
        )

    def complaint(self, dt: float, source: str = "the sensor", least: int = 8) -> str | None:
        """Name the cause if the measurements are too few for the period `dt`."""
        slow = super().complaint(dt, source, least)
        return slow and (self.overload(dt) or slow)

    def hasty(self, now: float, dt: float) -> bool:
        """Note that a measurement is taken, and tell whether it is one of a backlog.

        There the stamps are even, but the last command was sent too late to act.
        """
        since, self._answered = now - self._answered, now
        return 0 < since < _BACKLOG * dt

    def resume(self) -> None:
        """Take the next measurement, whenever it comes."""
        self._due = None

    def admit(self, time: float, now: float, dt: float) -> float | None:
        """Return the periods since the last measurement taken, or None to skip this one."""
        if self.note(time) == float("inf"):
            self._due = self._taken = None
        if self._due is not None and time < self._due:
            # A mean, so that late messages that then come in a burst do not look fast; capped,
            # so that one pause does not make a fast sensor look slow.
            period = sum(min(gap, 3 * dt) for gap in self.intervals) / len(self.intervals)
            if period >= 0.9 * dt:
                self._due = time
            elif time < self._due - period / 2:
                return None
        if self._due is None or time > self._due + dt / 2:
            self._due = time
        self._due += dt
        periods = float("inf") if self._taken is None else (time - self._taken) / dt
        self._taken = time
        # Both counts go by whole periods, and are drawn gently to the time that has really passed.
        owed = self._owed + periods - 1 if periods < float("inf") else 0.0
        self.missed = max(0, int(owed + 0.25))
        self._owed = _KEPT * (owed - self.missed)
        behind = now - self.clock - (1 + self.missed) * dt
        self.clock = now - _KEPT * behind if abs(behind) < _WINDOW * dt else now
        return periods
