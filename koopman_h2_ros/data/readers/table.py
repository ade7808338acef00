"""From the columns of any table to streams: their times, empty cells and episodes."""

from typing import Any

import numpy as np

from ...errors import DataError, OptionError
from ...numerics import Array
from ...options import LogOptions
from ..rounding import unrounded
from ..streams import Reading, Stream, Streams, Summary
from ..timing import clashes
from . import columns
from .clock import Clock, choose_clocks
from .source import Column, Table
from .time_units import SECONDS, unmarked_unit


class _Times:
    """Turns the clocks of one table into seconds from a common origin."""

    def __init__(self, table: Table, options: LogOptions, reading: Reading) -> None:
        self._table, self._options, self._reading = table, options, reading
        self._origin: float | None = None
        self._first_unit = ""

    def _unit(self, index: int, time: Array) -> str:
        table, name = self._table, self._table.names[index]
        named = columns.split_unit(name.rpartition("/")[2])[1] or columns.split_unit(name)[1]
        marks = {named} if named else table.units.get(index, set())
        if table.holds_dates(index):
            unit, reason = "s", "it holds dates or times of day"
        elif self._options.time_unit:
            unit, reason = self._options.time_unit, "the option time_unit says so"
        elif len(marks) > 1:
            raise DataError(f"the header gives {name!r} the units {sorted(marks)}; set time_unit")
        elif marks:
            unit, reason = min(marks), "the file marks it"
        elif self._first_unit:
            unit, reason = self._first_unit, "the first clock is"
        else:
            unit, reason = unmarked_unit(name, time, self._options.dt)
            if unit != "s" or (np.diff(time[:3]) >= 1).all():
                self._reading.note(
                    f"The time column {name!r} was read as {unit}, since {reason}; see `time_unit`."
                )
        self._first_unit = self._first_unit or unit
        self._reading.explain(f"The unit of {name!r} is {unit}, because {reason}.")
        return unit

    def of(self, clock: Clock, loaded: dict[int, Column], rows: int) -> Array | None:
        """Return each row's time; None if neither the file nor the options tell it."""
        period = clock.period
        if clock.column is not None:
            index, time = clock.column, loaded[clock.column].dense()
            if not (finite := np.isfinite(time)).any():
                name = self._table.names[index]
                raise DataError(
                    f"the time column {name!r} holds no times; name another with `time`"
                )
            part: Any = 0.0
            if clock.fraction:
                part = clock.fraction[1] * loaded[clock.fraction[0]].dense()
                if (time[finite] % 1).any():  # each of the two is the whole time
                    part = 0.0
                elif np.nanmax(part) > 1:
                    time, part = part, 0.0
            unit = 1.0 if clock.fraction else SECONDS[self._unit(index, time[finite.argmax() :])]
            if self._origin is None:
                self._origin = float(time[finite.argmax()]) * unit
            time = time - (first := time[finite.argmax()])
            time *= unit
            time += part + (first * unit - self._origin)
            if not clock.fraction or self._options.time or time[finite].any():
                return time
            period = self._options.dt  # a header that was never stamped
        return None if period is None else np.arange(rows) * period


def _sized(name: str, column: Column, rows: int) -> Column:
    """Give a column as many rows as its clock. An array may differ by one, as inputs do."""
    extra = len(column.filled) - rows
    if abs(extra) > 1:
        raise DataError(
            f"the arrays differ in length: {name!r} has {len(column.filled)} rows, and its time "
            f"or another signal has {rows}; name each signal's own time with `time`"
        )
    if extra > 0:
        return Column(column.values[:rows], column.filled[:rows])
    return Column(column.values, np.append(column.filled, False)) if extra else column


def _stream(name: str, column: Column, time: Array, order: Any, pace: Any) -> Stream:
    """In a full table an empty cell is a lost value; in a sparse one, it is no message."""
    filled = column.filled
    in_runs, beside_state = (filled[1:] & filled[:-1]).sum() + 1, (filled & pace).sum()
    if min(in_runs, beside_state) >= 0.9 * len(column.values) >= 0.45 * len(filled):
        return Stream(name, column.dense(), time, order)
    return Stream(name, column.values, time[filled], order[filled])


def _doubled(streams: list[Stream]) -> bool:
    """Tell whether the rows that repeat a time repeat all else too, as the other rows do not."""
    again = np.diff(streams[0].time[:20_000]) == 0
    if not again.any() or any(map(clashes, streams)):
        return False
    copies = np.all([np.diff(stream.values[:20_000]) == 0 for stream in streams], axis=0)
    return bool(copies[~again].sum() < (~again).sum() / 2)


def _sharing(streams: list[Stream], reading: Reading) -> list[Stream]:
    """Give streams with equal times one array of them, by which they are known as one row."""
    first = streams[0]
    same = [s.time is first.time or np.array_equal(s.time, first.time, True) for s in streams]
    time = unrounded(first.time, reading) if all(same) and not _doubled(streams) else first.time
    return [s._replace(time=time) if equal else s for s, equal in zip(streams, same, strict=True)]


def read_table(table: Table, options: LogOptions, reading: Reading) -> Streams:
    """Return the streams that the options ask for."""
    states, inputs = (
        [each for name in names for each in table.expand(name)]
        for names in (options.state, options.input)
    )
    names, indices = map(list, zip(*states, *inputs, strict=True))
    if len(set(indices)) < len(indices):
        raise OptionError(f"state and input name one column twice: {names}")
    clocks = choose_clocks(table, indices, options, reading, indices)
    numbers = [*indices, *(index for clock in clocks for index in clock.columns)]
    episode = columns.episode_column(table.names, options)
    used = list(dict.fromkeys(numbers + ([] if episode is None else [episode])))
    loaded = table.load(used, None if episode in numbers else episode)
    cuts: Any = np.empty(0, dtype=np.int32)
    if episode is not None:
        labels = loaded[episode]
        cuts = np.flatnonzero(labels.filled)[1:][np.diff(labels.values) != 0]
    times, streams = _Times(table, options, reading), {}
    for clock in dict.fromkeys(clocks):
        own = [place for place, each in enumerate(clocks) if each == clock]
        rows = max(len(loaded[i].filled) for i in clock.columns or [indices[p] for p in own])
        if (time := times.of(clock, loaded, rows)) is None:
            raise OptionError(
                "the log has no time column, so its period is unknown: give dt, in seconds, "
                "or name the column with `time`"
            )
        order = np.arange(rows, dtype=np.int32)
        if (
            len(own) < len(clocks) and episode is None
        ):  # only restarts tie the clocks' rows together
            order[1:] = np.cumsum(time[1:] < time[:-1])
        for index in set(clock.columns) - set(indices):
            del loaded[index]
        pace = _sized(names[own[0]], loaded[indices[own[0]]], rows).filled
        for place in own:
            column = _sized(names[place], loaded[indices[place]], rows)
            streams[place] = (
                _stream(names[place], column, time, order, pace)
                if clock.columns
                else Stream(names[place], column.dense(), time, order)
            )
            if len(own) < len(clocks) and not (timed := np.isfinite(streams[place].time)).all():
                streams[place] = Stream(names[place], *(a[timed] for a in streams[place][1:]))
    found = _sharing([streams[place] for place in range(len(names))], reading)
    return Streams(found[: len(states)], found[len(states) :], cuts)


def summarise_table(table: Table, options: LogOptions, reading: Reading) -> list[Summary]:
    """Describe every column of numbers, a few at a time."""
    numeric = table.numeric()
    try:
        trial = choose_clocks(table, numeric, options, Reading("", print), [])
        used = {table.names[index] for clock in trial for index in clock.columns}
        numeric = [index for index in numeric if table.names[index] not in used]
        clocks = dict(
            zip(numeric, choose_clocks(table, numeric, options, reading, []), strict=True)
        )
    except DataError as error:
        clocks = dict.fromkeys(numeric, Clock())
        reading.note(f"No rates: {error}.")
    else:
        if Clock() in clocks.values():
            reading.note("There is no time column, so `dt` must give the period.")
    converter, step = _Times(table, options, reading), 4
    found: list[Summary] = []
    times: dict[Clock, Array | None] = {}
    while group := numeric[len(found) : len(found) + step]:
        fresh = [clocks[index] for index in group if clocks[index] not in times]
        loaded = table.load(list(dict.fromkeys(group + [i for c in fresh for i in c.columns])))
        for index in group:
            (values, filled), clock = loaded[index], clocks[index]
            if clock not in times or not clock.columns:
                try:
                    times[clock] = converter.of(clock, loaded, len(filled))
                except DataError as error:
                    times[clock] = None
                    reading.note(f"No rates: {error}.")
            time = times[clock]
            fits = time is not None and abs(len(time) - len(filled)) < 2
            own = time[: len(filled)][filled[: len(time)]] if fits and time is not None else None
            found.append(Summary.of(table.names[index], values, own))
        step = max(1, 50_000_000 // max(1, *(len(column.filled) for column in loaded.values())))
    return found
