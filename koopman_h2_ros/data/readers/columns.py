"""Columns by name: finding the ones asked for, the time, and the episode."""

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
_TIMES = ("__time", "%time", "time", "t", "timestamp", "time_stamp", "stamp", "datetime",
          "date_time", "elapsed", "elapsed_time", "sample_time", "zeit", "temps", "tout",
          "date")  # fmt: skip


def fold(name: str) -> str:
    """Return a name without the differences of padding, case and accents' encoding."""
    return unicodedata.normalize("NFKC", name).strip().strip("\"'").strip().casefold()


def _bare(name: str) -> str:
    return _UNIT.sub("", fold(name))


def _words(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", _bare(name))


def _route(name: str) -> object:
    """Equate rqt_plot's spelling of a field with PlotJuggler's, which puts the joint first."""
    route = [str(step) for step in steps(_bare(name))]
    if len(route) > 1 and route[-1] in ("position", "velocity", "effort"):
        route[-2:] = route[:-3:-1]
    return route


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the columns that `wanted` names most closely."""
    keys: tuple[Callable[[str], object], ...] = (str.strip, fold, _bare, _words, _route)
    for key in keys:
        target = fold(wanted) if key is _bare else key(wanted)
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
        return _bare(name).replace(" ", "_"), time_unit(match[1] or match[2] or "")
    *stem, last = re.split(r"(?: in |[_ /,]+)", folded)
    if any(stem) and time_unit(last):
        return "_".join(stem), time_unit(last)
    if len(folded) > 3 and time_unit(folded):
        return "time", time_unit(folded)
    return folded.replace(" ", "_"), None


def foreign_unit(name: str) -> bool:
    """Tell whether a column's name ends in a unit that is not known as one of time."""
    return bool(_UNIT.search(fold(name))) and split_unit(name)[1] is None


def _likeliest_time(names: Sequence[str], taken: Sequence[int]) -> list[int]:
    """Return the column that is most plainly named as the time, if there is one."""
    struct = names[taken[0]].rpartition("/")[0] + "/" if taken else "/"
    capitals = not any(name[:1].islower() for name in names)
    ranks = {}
    for index, name in enumerate(names):
        stem, unit = split_unit(name.removeprefix(struct))
        if index in taken:
            continue
        if re.fullmatch(r"(.*stamp[./_])?secs?", fold(name)):
            ranks[index] = (len(_TIMES), "")
        elif stem == "t" and not unit and (foreign_unit(name) or (name == "T" and not capitals)):
            continue  # a temperature or a torque
        elif stem in _TIMES:
            ranks[index] = (_TIMES.index(stem), unit or "")
    best = [index for index, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1:
        raise DataError(
            f"the time is ambiguous: the columns {best}, counted from 0, are named alike. If one "
            "holds for every signal, give its number as `time`; else merge them into one column"
        )
    return best


def time_columns(names: Sequence[str], options: LogOptions, taken: Sequence[int]) -> list[int]:
    """Return the time's column, or its two columns of seconds and nanoseconds, or none."""
    if options.time and options.time.lower() == "none":
        return []
    candidates = [find(options.time, names)] if options.time else _likeliest_time(names, taken)
    for index in candidates:
        if match := re.fullmatch(r"(.*)secs?", fold(names[index])):
            partner = re.escape(match[1]) + "(nanosec|nsec)s?"
            return [index, *(i for i, n in enumerate(names) if re.fullmatch(partner, fold(n)))][:2]
    return candidates


def episode_column(names: Sequence[str], options: LogOptions) -> int | None:
    """Return the column whose changes start episodes, if there is one."""
    if options.episode:
        return None if options.episode.lower() == "none" else find(options.episode, names)
    return next(iter(matches("episode", names)), None)
