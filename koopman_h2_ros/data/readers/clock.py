"""The choice of each signal's time column in a table.

In this order: the option `time`; a time that is named after the signal, or lies in its struct; one
of several alike, each before its own signals; the most plainly named. Other columns that rise and
are named as times must then keep the same pace.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import DataError, OptionError
from ...numerics import Array
from ...options import LogOptions
from ..streams import Doubt, Reading
from . import columns
from .columns import TIMES, fold, split_unit
from .source import Table
from .time_units import SECONDS, is_unix

_RECORDERS = 2
"""So many of the first `TIMES` are a recorder's own clock, which no other column rivals."""
_FRACTIONS = {
    "nano|nanosec|nsec|ns": 1e-9,
    "micro|microsec|usec|us": 1e-6,
    "milli|millisec|msec|ms": 1e-3,
}
_COPY = re.compile(r"(?:\.\d+|[_ ]?\d+|[_ ]?\(\d+\))$")
"""What a program adds to a name that it has used before."""
_SETTLE = "Set time to the right one, or to a list with one for each state and input"


class Clock(NamedTuple):
    """Where the times of some signals are: a column, or else a period."""

    column: int | None = None
    fraction: tuple[int, float] | None = None
    """A second column, and its unit, where the first holds whole seconds."""
    period: float | None = None

    @property
    def columns(self) -> list[int]:
        """Those to read."""
        return [] if self.column is None else [self.column, *(self.fraction or [])[:1]]


def _clock_at(names: Sequence[str], index: int) -> Clock:
    """Return a column's clock, with the column of nanoseconds that belongs to one of seconds."""
    if match := re.fullmatch(r"(.*?)(?:sec|second)s?|(.*[_./])s", fold(names[index])):
        for forms, unit in _FRACTIONS.items():
            partner = rf"{re.escape(match[1] or match[2] or '')}(?:{forms})(?:onds?|s)?"
            for other in (i for i, name in enumerate(names) if re.fullmatch(partner, fold(name))):
                return Clock(index, (other, unit))
    return Clock(index)


def _rank(name: str) -> int | None:
    """Return how plainly a name is that of a time, from 0; None if it is not."""
    stem, unit = split_unit(name)
    if re.fullmatch(r"(.*stamp[./_])?secs?", fold(name)):
        return len(TIMES)
    if stem == "time" and columns.time_unit(name):
        return TIMES.index("date") - 1  # a bare unit, which may be one hand of a wall clock
    if stem == "t" and not unit and columns.foreign_unit(name):
        return None  # a temperature or a torque
    if name.strip() == "T":
        return len(TIMES) + 1  # and this may be one
    return TIMES.index(stem) if stem in TIMES else None


def _words(name: str) -> list[str]:
    return re.findall(
        r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", columns.bare(name, False)).lower()
    )


def _owner(name: str) -> list[str]:
    """Return the rest of a name such as ``t_speed`` or ``Time - Plot 0``, as words."""
    words = _words(name)
    words = words[:-1] if len(words) > 2 and columns.time_unit(words[-1]) else words
    for time, rest in ((words[:1], words[1:]), (words[-1:], words[:-1])):
        if time and re.fullmatch("t|(time|timestamp|stamp)s?", time[0]) and name[:2] != "T_":
            return rest
    return []


def _rises(values: Array) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps > 0).any() and (steps < 0).sum() <= 0.2 * (steps > 0).sum())


def _same_pace(first: Array, second: Array) -> bool:
    """Tell whether two columns could be one clock, in any units, up to the first restart."""
    both = np.isfinite(first) & np.isfinite(second)
    first, second = first[both], second[both]
    steps = np.diff([first, second])
    if steps.shape[1] < 2:
        return True
    usual = np.percentile(steps, 90, axis=1)[:, None]
    breaks = ((steps < 0) | ((steps > 10 * usual) & (usual > 0))).any(axis=0)
    spans = steps[:, ~breaks].sum(axis=1)
    if not spans.all():
        return True
    coarse = 2 * (steps[:, ~breaks].max(axis=1) / spans)[(steps == 0).any(axis=1)].sum()
    ratios = [a / b for a in SECONDS.values() for b in SECONDS.values()]
    return bool(min(abs(np.log(spans[0] / spans[1] * ratio)) for ratio in ratios) < 0.03 + coarse)


class _Choice:
    def __init__(
        self, table: Table, taken: Sequence[int], options: LogOptions, reading: Reading
    ) -> None:
        self._table, self._options, self._reading = table, options, reading
        self.names, self._taken = table.names, taken
        free = [i for i in range(len(self.names)) if i not in taken and self.names[i]]
        timely = [i for i in free if re.search("sec|[_./]s$", fold(self.names[i]))]
        self._paired = {
            i: c.fraction[0] for i in timely if (c := _clock_at(self.names, i)).fraction
        }
        self._free = [index for index in free if index not in self._paired.values()]
        self._peeked: dict[int, Array] = {}
        self._plainest: dict[str, tuple[int | None, str]] = {}
        self._owners = {i: words for i in self._free if (words := _owner(self.names[i]))}

    def _peek(self, index: int) -> Array:
        if index not in self._peeked:
            try:
                clock, values = _clock_at(self.names, index), self._table.peek(index)
                if clock.fraction:
                    values = values + clock.fraction[1] * self._table.peek(clock.fraction[0])
            except ValueError:
                values = np.empty(0)
            self._peeked[index] = values
        return self._peeked[index]

    def _own(self, signal: int) -> int | None:
        """Return the time that is named after a signal."""
        words = _words(self.names[signal])
        fits = [
            (len(rest), -index)
            for index, rest in self._owners.items()
            if rest in (words[: len(rest)], words[-len(rest) :])
            and (self._table.ordered or "/" not in self.names[index])
            and _rises(self._peek(index))
        ]
        return -max(fits)[1] if fits else None

    def _in_scope(self, scope: str) -> dict[int, int]:
        """Rank the times whose names start with `scope`."""
        local = {
            i: self.names[i][len(scope) :] for i in self._free if self.names[i].startswith(scope)
        }
        ranks = {i: rank for i, name in local.items() if (rank := _rank(name)) is not None}
        paired = {i: len(TIMES) for i in self._paired if i in local and "/" not in local[i]}
        return paired | ranks

    def _beside(self, signal: int) -> int | None:
        """Return the one of several times, named alike, that goes with a signal by its place."""
        stems = {i: _COPY.sub("", self.names[i].strip()) for i in self._free}
        ranks = {i: r for i, stem in stems.items() if (r := _rank(stem)) is not None}
        alike = [i for i, rank in ranks.items() if rank == min(ranks.values())]
        if len(alike) < 2 or not self._table.ordered:
            return None
        if all(np.array_equal(self._peek(alike[0]), self._peek(i), True) for i in alike[1:]):
            return alike[0] if _rises(self._peek(alike[0])) else None
        if len(alike := [index for index in alike if _rises(self._peek(index))]) < 2:
            return None
        if ranks[alike[0]] > len(TIMES) or (  # T1 and T2 are temperatures
            stems[alike[0]] != self.names[alike[0]].strip() and self._in_scope("")
        ):
            return None
        named = [index for index, name in enumerate(self.names) if name and index not in alike]
        if min(np.diff(alike)) > 1:
            if alike[0] < min([signal, *self._taken]) and alike[-1] < max(named):
                return max(index for index in alike if index < signal)
            if alike[0] > min(named) and alike[-1] > max(named):
                return min(index for index in alike if index > signal)
        raise DataError(
            f"the time is ambiguous: the columns {alike}, counted from 0, are named alike. "
            f"{_SETTLE}"
        )

    def _lone_t(self, index: int) -> bool:
        """Tell whether a column named T is a time, and not a temperature."""
        values, dt = self._peek(index), self._options.dt
        if not _rises(values := values[np.isfinite(values)]):
            return False
        steps = np.diff(values)
        step = float(np.median(steps[steps > 0]))
        stated = dt and any(abs(step * unit / dt - 1) < 0.05 for unit in SECONDS.values())
        leads = index == 0 and not dt and np.mean(abs(steps / step - 1) < 0.4) > 0.9
        if stated or leads or abs(values[0]) < 10 * step or is_unix(values[0], step):
            return True
        raise DataError(
            "the time is ambiguous: the column 'T' rises, and may be a time or a temperature. Set "
            "time to T; or to none, and give dt"
        )

    def _among(self, ranks: dict[int, int]) -> tuple[int | None, str]:
        """Return the most plainly named time, if no other contradicts it, and why."""
        units = {i: SECONDS.get(split_unit(self.names[i])[1] or "", 0) for i in ranks}
        order = sorted(ranks, key=lambda i: (ranks[i], units[i]))
        plain = [index for index in order if ranks[index] <= len(TIMES)]
        if not plain:
            return order[0] if self._lone_t(order[0]) else None, "it rises as a time does"
        if len(plain) == 1:
            return plain[0], "it alone is named as a time"
        best, *others = [i for i in plain if _rises(self._peek(i))] or plain[:1]
        if ranks[best] >= _RECORDERS:
            for other in others:
                own, rival = self._peek(best), self._peek(other)
                if (
                    len(own) == len(rival)
                    and self.names[other] != "monitor time"
                    and not _same_pace(own, rival)
                ):
                    raise DataError(
                        f"the time is ambiguous: {self.names[best]!r} and {self.names[other]!r} "
                        f"both rise, at different paces. {_SETTLE}"
                    )
        return best, "of the columns that rise, it is the most plainly named as a time"

    def _check_stamps(self, clock: int, signal: int) -> None:
        """Doubt a recorder's clock that the stamps of the signal's own topic contradict."""
        for index in self._free:
            stamp = re.fullmatch(r"(.*)header[./]stamp(?:[./]secs?)?", self.names[index])
            if not stamp or not self.names[signal].startswith(stamp[1]) or index == clock:
                continue
            if _rises(own := self._peek(index)) and not _same_pace(self._peek(clock), own):
                self._reading.note(
                    Doubt(
                        f"{self.names[index]!r} keeps another pace than {self.names[clock]!r}, as "
                        "a simulator's clock does. Export by header stamps, or read the bag."
                    )
                )

    def of(self, signal: int) -> tuple[Clock, str]:
        """Return a signal's clock, and the reason."""
        if (found := self._own(signal)) is not None:
            return _clock_at(self.names, found), "it is named after the signal"
        if (found := self._beside(signal)) is not None:
            return _clock_at(self.names, found), "of several alike, it stands beside the signal"
        name = self.names[signal]
        for scope in [name[: i + 1] for i in range(len(name))[::-1] if name[i] == "/"] + [""]:
            if self._table.ordered and scope and any(n in TIMES[:_RECORDERS] for n in self.names):
                continue
            if scope not in self._plainest:
                ranks = self._in_scope(scope)
                self._plainest[scope] = self._among(ranks) if ranks else (None, "")
            found, reason = self._plainest[scope]
            if found is not None:
                self._check_stamps(found, signal)
                return _clock_at(self.names, found), reason
            if scope in self._table.periods:
                return Clock(period=self._table.periods[scope]), "the file states it"
        stated = set(self._table.periods.values())
        if len(stated) == 1:
            return Clock(period=stated.pop()), "the file states it"
        return Clock(period=self._options.dt), "no column is named as a time"


def _given(table: Table, signals: Sequence[int], options: LogOptions) -> list[Clock]:
    assert options.time
    if options.time.lower() == "none":
        stated = set(table.periods.values())
        return [Clock(period=stated.pop() if len(stated) == 1 else options.dt)] * len(signals)
    names = (
        [options.time] if columns.matches(options.time, table.names) else options.time.split(",")
    )
    if len(names) not in (1, len(signals)):
        raise OptionError(
            f"time lists {len(names)} columns; give one, or one for each state and input"
        )
    clocks = [_clock_at(table.names, columns.find(name.strip(), table.names)) for name in names]
    return clocks * (len(signals) // len(clocks))


def choose_clocks(
    table: Table,
    signals: Sequence[int],
    options: LogOptions,
    reading: Reading,
    taken: Sequence[int],
) -> list[Clock]:
    """Return the clock of each of `signals`; none of the columns `taken` is a time."""
    if options.time:
        found = [(clock, "the option time says so") for clock in _given(table, signals, options)]
    else:
        found = list(map(_Choice(table, taken, options, reading).of, signals))
    for clock, reason in dict.fromkeys(found):
        own = [table.names[i] for i, each in zip(signals, found, strict=True) if each[0] == clock]
        whose = f" of {', '.join(own[:6])}{', ...' * (len(own) > 6)}" * (len(own) < len(signals))
        source = " + ".join(f"{table.names[index]!r} (column {index})" for index in clock.columns)
        source = source or (f"a period of {clock.period:g} s" if clock.period else "none")
        reading.explain(f"Clock{whose}: {source}, because {reason}.")
    return [clock for clock, _ in found]
