"""From the columns of any table to streams: the time, its unit, empty cells and episodes."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...errors import DataError, OptionError
from ...numerics import Array
from ...options import LogOptions
from ..streams import Reading, Stream, Streams, Summary
from . import columns

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
_EPOCH = (3e8, 4e9)
"""Unix times from 1979 to 2096."""


class Column(NamedTuple):
    """The values of a column's filled cells, and which rows those are."""

    values: Array
    filled: Any

    def dense(self) -> Array:
        """Return a value for every row, NaN where the cell is empty."""
        if len(self.values) == len(self.filled):
            return self.values
        values = np.full(len(self.filled), np.nan)
        values[self.filled] = self.values
        return values


class Table(Protocol):
    """A source of named columns."""

    names: list[str]
    units: dict[int, str]

    @property
    def period(self) -> float | None:
        """The period that the file states."""

    def holds_dates(self, index: int) -> bool:
        """Tell whether a column is read from dates."""

    def numeric(self) -> list[int]:
        """Return the columns of numbers."""

    def expand(self, name: str) -> list[str]:
        """Return the signals that a name stands for."""

    def load(self, indices: Sequence[int], labels: int | None = None) -> dict[int, Column]:
        """Read some columns."""


def _unmarked_unit(name: str, time: Array, dt: float | None) -> str:
    """Return the only unit in which a time column makes sense."""
    steps = np.diff(time[:100_000])
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    size = float(np.nanmedian(np.abs(time[:100_000])))
    for unit in ("ns", "us", "ms", "s"):
        if _EPOCH[0] < size * SECONDS[unit] < _EPOCH[1] and 1e-6 < step * SECONDS[unit] < 100:
            return unit
    if columns.foreign_unit(name):
        raise DataError(f"the unit of the time column {name!r} is unknown; set time_unit")
    for unit in ("s", "ms", "us", "ns"):
        if dt and abs(step * SECONDS[unit] - dt) < 0.05 * dt:
            return unit
    minutes = step * 1440  # a spreadsheet's dates are days since 1900
    if (
        30_000 < size < 60_000
        and step < 0.02
        and (step < 1e-4 or abs(minutes - round(minutes)) < 1e-3)
    ):
        raise DataError(
            f"the unit of the time column {name!r} is ambiguous: it may hold a spreadsheet's "
            "dates. Set time_unit to d for days, or to s"
        )
    if not 0.999 < step < 1.5e6:
        return "s" if step < 1 else "ns"
    raise DataError(
        f"the unit of the time column {name!r} is ambiguous: it rises by {step:g} a row. Set "
        "time_unit to s, ms, us or ns; or, if it only counts rows, set time to none and give dt"
    )


def _seconds(
    table: Table, clock: list[int], loaded: dict[int, Column], options: LogOptions, reading: Reading
) -> Array | None:
    """Return each row's time, from the first one's."""
    if not clock:
        return None
    name, time = table.names[clock[0]], loaded[clock[0]].dense()
    finite = np.isfinite(time)
    if not finite.any():
        raise DataError(f"the time column {name!r} holds no times; name another with `time`")
    origin = time[finite.argmax()]
    if len(clock) == 2:
        time = time - origin + 1e-9 * loaded[clock[1]].dense()
        if not options.time and not (time[finite] != 0).any():
            return None  # a header that was never stamped
        return time
    marked = columns.split_unit(name)[1] or columns.time_unit(table.units.get(clock[0], ""))
    unit = "s" if table.holds_dates(clock[0]) else options.time_unit or marked
    if unit is None:
        unit = _unmarked_unit(name, time[finite.argmax() :], options.dt)
        if unit != "s":
            reading.note(f"The time column {name!r} was read as {unit}; see `time_unit`.")
    time = time - origin
    time *= SECONDS[unit]
    return time


def _stream(name: str, column: Column, time: Array, rows: Any, pace: Any) -> Stream:
    """In a full table an empty cell is a lost value; in a sparse one, it is no message."""
    filled = column.filled
    in_runs, beside_state = (filled[1:] & filled[:-1]).sum() + 1, (filled & pace).sum()
    if min(in_runs, beside_state) >= 0.9 * len(column.values) >= 0.45 * len(filled):
        return Stream(name, column.dense(), time, rows)
    return Stream(name, column.values, time[filled], rows[filled])


def read_table(table: Table, options: LogOptions, reading: Reading) -> Streams:
    """Return the streams that the options ask for."""
    states, inputs = (
        [each for name in names for each in table.expand(name)]
        for names in (options.state, options.input)
    )
    indices = [columns.find(name, table.names) for name in states + inputs]
    if len(set(indices)) < len(indices):
        raise OptionError(f"state and input name one column twice: {states + inputs}")
    clock = columns.time_columns(table.names, options, indices)
    episode = columns.episode_column(table.names, options)
    used = [*indices, *clock, *([] if episode is None else [episode])]
    loaded = table.load(list(dict.fromkeys(used)), None if episode in indices + clock else episode)
    pace = loaded[indices[0]].filled
    rows = np.arange(len(pace), dtype=np.int32)
    cuts = rows[:0]
    if episode is not None:
        labels = loaded[episode]
        cuts = rows[labels.filled][1:][np.diff(labels.values) != 0]
    time = _seconds(table, clock, loaded, options, reading)
    for index in set(loaded) - set(indices):
        del loaded[index]
    named = list(zip(states + inputs, indices, strict=True))
    if time is None:
        period = table.period or options.dt
        if period is None:
            raise OptionError(
                "the log has no time column, so its period is unknown: give dt, in seconds, "
                "or name the column with `time`"
            )
        time = rows * period
        streams = [Stream(name, loaded.pop(index).dense(), time, rows) for name, index in named]
    else:
        streams = [_stream(name, loaded.pop(index), time, rows, pace) for name, index in named]
    return Streams(streams[: len(states)], streams[len(states) :], cuts)


def summarise_table(table: Table, options: LogOptions, reading: Reading) -> list[Summary]:
    """Describe every column of numbers, a few at a time."""
    clock = columns.time_columns(table.names, options, [])
    indices = [index for index in table.numeric() if index not in clock]
    loaded = table.load(clock + indices[:4])
    try:
        time = _seconds(table, clock, loaded, options, reading)
    except DataError as error:
        time = None
        reading.note(f"No rates: {error}.")
    rows = max((len(column.filled) for column in loaded.values()), default=0)
    if not clock and (period := table.period or options.dt):
        time = np.arange(rows) * period
    elif not clock:
        reading.note("There is no time column, so `dt` must give the period.")
    found, step = [], max(1, 50_000_000 // max(1, rows))
    groups = [indices[:4]] + [indices[i : i + step] for i in range(4, len(indices), step)]
    for number, group in enumerate(groups):
        loaded = table.load(group) if number else loaded
        for index in group:
            values, filled = loaded.pop(index)
            own = None if time is None else time[: len(filled)][filled[: len(time)]]
            found.append(Summary.of(table.names[index], values, own))
    return found
