"""Columns by name: finding the ones asked for, and what a name says of time."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from ...errors import DataError, OptionError, suggest
from ...options import LogOptions
from ..fields import steps

_UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*[^\[\]\d][^\[\]]*)\])$")
_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "[uµμ]s|usecs?|micros|microseconds?",
    "ns": "ns|nsecs?|nanos|nanosecs?|nanoseconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "days?",
}
TIMES = ("__time", "%time", "time", "t", "timestamp", "time_stamp", "stamp", "datetime",
         "date_time", "elapsed", "elapsed_time", "sample_time", "zeit", "temps", "tout",
         "x_value", "x-axis", "sim_time", "simtime", "simulation_time", "times",
         "timestamps", "time_stamps", "stamps", "time_vector", "tvec", "date",
         "monitor_time")  # fmt: skip
"""The names of a time, the plainest first."""
_DURATIONS = r"\b(?:sampl\w+|rise|settling|dead|delay|cycle|loop|step|hold|response|total|test) "
_UNITS = re.compile(
    r"[(\[].*[)\]]|[mµukn]?(s|m|V|A|N|Nm|g|W|Hz)|.*/s.?.?|rad|deg|°.?|%|-|1|rpm|[Vv]olts?|"
)


def fold(name: str) -> str:
    """Return a name without the differences of padding, case and accents' encoding."""
    return unicodedata.normalize("NFKC", name).strip().strip("\"'").strip().casefold()


def bare(name: str, folded: bool = True) -> str:
    """Return a name without its unit."""
    return _UNIT.sub("", fold(name) if folded else name.strip())


def _words(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", bare(name))


def _route(name: str) -> object:
    """Equate rqt_plot's spelling of a field with PlotJuggler's, which puts the joint first."""
    route = [str(step) for step in steps(bare(name))]
    if len(route) > 1 and route[-1] in ("position", "velocity", "effort"):
        route[-2:] = route[:-3:-1]
    return route


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the columns that `wanted` names most closely."""
    keys: tuple[Callable[[str], object], ...] = (str.strip, fold, bare, _words, _route)
    for key in keys:
        target = fold(wanted) if key is bare else key(wanted)
        if found := [index for index, name in enumerate(names) if key(name) == target]:
            return found
    return []


def find(wanted: str, names: Sequence[str]) -> int:
    """Return the one column that `wanted` names, or numbers from 0."""
    found = matches(wanted, names)
    if len(found) > 1:
        raise DataError(
            f"{wanted!r} is ambiguous: it names the columns {found}, counted from 0; give the "
            "number of the one that you mean, or rename the other"
        )
    if found or (wanted.isdecimal() and int(wanted) < len(names)):
        return found[0] if found else int(wanted)
    raise OptionError(f"there is no column {wanted!r}. {suggest(wanted, filter(None, names))}")


def time_unit(text: str) -> str | None:
    """Return the unit of time that `text` spells."""
    word = fold(text).strip("()[]. ")
    return next((unit for unit, forms in _SPELLINGS.items() if re.fullmatch(forms, word)), None)


def split_unit(name: str) -> tuple[str, str | None]:
    """Split a column's name into its stem and the unit of time that it marks.

    >>> split_unit("Time (ms)"), split_unit("t_ns")
    (('time', 'ms'), ('t', 'ns'))
    """
    folded = fold(name)
    if match := _UNIT.search(folded):
        return bare(name).replace(" ", "_"), time_unit(match[1] or match[2] or "")
    *stem, last = re.split(r"(?: in |[_ /,]+)", folded)
    if any(stem) and time_unit(last):
        return "_".join(stem), time_unit(last)
    if len(folded) > 3 and time_unit(folded):
        return "time", time_unit(folded)
    return folded.replace(" ", "_"), None


def foreign_unit(name: str) -> bool:
    """Tell whether a column's name ends in a unit that is not known as one of time."""
    return bool(_UNIT.search(fold(name))) and split_unit(name)[1] is None


def is_unit(cell: str) -> bool:
    """Tell whether a cell could be one of a row of units."""
    return bool(_UNITS.fullmatch(cell.strip()) or time_unit(cell))


def is_time(name: str) -> bool:
    """Tell whether a name is one of a time."""
    return split_unit(name)[0] in TIMES


def units_in_words(name: str, text: str) -> set[str]:
    """Return the units of time that a comment gives a column.

    >>> units_in_words("t", "Bench A. Time is in milliseconds; sample time: 10 s")
    {'ms'}
    """
    if not is_time(name):
        return set()
    subject = rf"(?<![\w.])(?:{re.escape(fold(name))}|time ?stamps?|times?)"
    link = r"(?:[\s:=,(\[_]+(?:is|are|in|units?|column|given|measured))*[\s:=,(\[_]+"
    # The unit of a setting, such as "rise time in ms: 440", is not the column's.
    value = r"[ )\]]*[:=,;\t ][:=,;\t ]*[-+.]?\d[\d.,e+-]*[ \t]*(?:$|[,;\t])"
    found = re.findall(
        rf"({_DURATIONS})?{subject}{link}([^\W\d]+)(?![/\w]|{value})", fold(text), re.MULTILINE
    )
    words = [word for duration, word in found if not duration]
    return set(filter(None, map(time_unit, words)))


def episode_column(names: Sequence[str], options: LogOptions) -> int | None:
    """Return the column whose changes start episodes, if there is one."""
    if options.episode:
        return None if options.episode.lower() == "none" else find(options.episode, names)
    return next(iter(matches("episode", names)), None)
