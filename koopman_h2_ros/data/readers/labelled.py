"""Lines of ``name:value`` pairs, as the Arduino serial plotter takes them, as rows."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from . import columns

_STAMP = re.compile(r"(\d\d:\d\d:\d\d\.\d+) -> ")
_PAIR = re.compile(
    r"(?P<name>(?<![\w.])[^\W\d][\w.()/\[\]%°-]{0,40}(?: [\w.()/\[\]%°-]{1,40}){0,3}) ?[:=]\s*"
    r"(?P<value>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|-?nan|-?inf|ovf)"
    r"(?:(?P<unit>[^\W\d]+|[%°]\w?| (?:[mµuk]?[sVAmgN]|rpm|RPM|deg|rad|Hz|[%°]\w?|C)(?:/s)?)"
    r"(?![\w:=]))?"
    r"(?![\w.:]|,\d)"
)


def _pairs(line: str) -> list[tuple[str, str]]:
    """Return a line's names and values; a value's unit of time goes to its name."""
    found = []
    for name, value, unit in _PAIR.findall(line[:10_000]):
        timed = unit and columns.time_unit(unit)
        found.append((f"{name} ({timed})" if timed else name, "nan" if value == "ovf" else value))
    return found


def labels(head: Sequence[str]) -> list[str]:
    """Return the names that keep coming, if most of the later lines hold pairs; else none."""
    lines = [line for line in head[:1000] if line.strip()]
    later = lines[len(lines) // 2 :]
    led = [line for line in later if _PAIR.match(_STAMP.sub("", line).lstrip(" \t>{[,;|"))]
    if len(led) <= len(later) / 2:
        return []
    counts = Counter(name for line in lines for name, _ in _pairs(line))
    return [name for name, count in counts.items() if count > max(1, max(counts.values()) / 50)]


def labelled_rows(
    lines: Iterable[str], names: list[str], head: Sequence[str]
) -> Iterator[list[str]]:
    """Yield a header, then the rows. A sample may take several lines, and starts with its time."""
    stamped = any(map(_STAMP.match, head[:20]))
    places = {name: index for index, name in enumerate(names)}
    counts = Counter(pairs[0][0] for pairs in map(_pairs, head[:1000]) if pairs)
    openers = [name for name in names if counts[name] > max(counts.values()) / 2]
    lead = next(filter(columns.is_time, openers), (openers or names)[0])
    yield names + ["monitor time"] * stamped
    row: list[str] = []
    for line in lines:
        pairs = [(places[name], value) for name, value in _pairs(line) if name in places]
        if not pairs:
            continue
        if not row or any(place == places[lead] or row[place] for place, _ in pairs):
            if row:
                yield row
            stamp = _STAMP.match(line)
            row = [""] * len(names) + [stamp[1] if stamp else ""] * stamped
        garbled = len(dict(pairs)) < len(pairs)  # two lines that ran together
        for place, value in pairs:
            row[place] = "nan" if garbled else value
    yield row
