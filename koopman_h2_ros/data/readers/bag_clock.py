"""The choice of one clock for a bag's topics: header stamps, or receive times."""

from typing import Any

import numpy as np

from ...errors import DataError
from ..streams import Doubt, Reading

Times = dict[str, Any]
"""Each topic's times, in whole nanoseconds."""
_SAME_PACE = 0.02


def _pace(received: Any, stamps: Any) -> float:
    """Return the seconds that the stamps advance in one of the recorder's; jumps aside."""
    marks = np.unique(np.linspace(0, len(stamps) - 1, min(9, len(stamps) // 10)).astype(int))
    spans, passed = np.diff(received[marks]), np.diff(stamps[marks])
    sound = (spans > 0) & (passed > 0)
    if sound.sum() < 2:
        return 1.0
    paces = passed[sound] / spans[sound]
    # Messages that come in bursts scatter the paces on both sides of one.
    return float(np.median(paces)) if abs(np.sign(paces - 1).mean()) > 0.7 else 1.0


def _unbroken(stamps: Any) -> Any:
    """Return stamps that go on through each restart of their clock."""
    steps = np.diff(stamps)
    steps[steps < -1e9] = np.median(steps)
    return np.append(0, np.cumsum(steps))


def _onto(received: Any, known: Any, stamps: Any, pace: float) -> Any:
    """Return the stamps that a clock, which showed `stamps` when `known`, showed at `received`."""
    at, known = (received - known[0]).astype(float), (known - known[0]).astype(float)
    beyond = at - np.clip(at, 0, known[-1])
    return np.round(np.interp(at, known, stamps) + pace * beyond).astype(np.int64)


def _evened(topic: str, received: Any, stamps: Any, reading: Reading) -> Any:
    """Return receive times; for messages that came in bursts, those of an even link."""
    steps = np.diff(stamps)
    if len(steps) < 10 or steps.min() < 0 or 2 * np.median(np.diff(received)) >= np.median(steps):
        return received
    if abs(np.ptp(received) / np.ptp(stamps) - 1) > 0.05:
        return received
    reading.note(f"{topic} came in bursts; its stamps were moved onto the receive clock.")
    return stamps + (received - stamps).min()


def _why_not_headers(stamps: Times, received: Times, reading: Reading) -> str:
    if unstamped := [topic for topic, times in stamps.items() if np.median(times) == 0]:
        reason = f"{unstamped[0]} has no header stamps"
        if len(unstamped) < len(stamps):
            reading.note(f"Receive times are used throughout: {reason}.")
        return reason
    # Compared at one instant, since a simulator's lag changes all the time.
    now = np.median(next(iter(received.values())))
    lags = []
    for topic, times in received.items():
        near = slice(max(0, (k := int(np.searchsorted(times, now))) - 5), k + 5)
        paced = abs(_pace(times, stamps[topic]) - 1) > _SAME_PACE
        lag = (times - stamps[topic]).astype(float)
        lags.append(np.interp(now, times[near], lag[near]) if paced else np.median(lag))
    if (apart := np.ptp(lags) * 1e-9) > 0.05:
        reading.note(
            f"{'Header stamps' if apart < 1 else 'Receive times'} are used throughout. The "
            f"topics' stamps lag their receive times by amounts that differ by {apart:.3g} s, so "
            "their clocks may disagree; see `clock`."
        )
    return "the topics' stamps disagree" * bool(apart >= 1)


def one_clock(
    stamps: Times, received: Times, simulated: tuple[Any, Any] | None, option: str, reading: Reading
) -> tuple[Times, bool]:
    """Return each topic's times, and whether they are its header stamps.

    `simulated` holds the receive times and the values of ``/clock``, if the bag has it.
    """
    stamped = [topic for topic, times in stamps.items() if np.median(times) != 0]
    if option == "header" and (lacking := [topic for topic in stamps if topic not in stamped]):
        raise DataError(f"{', '.join(lacking)} has no header stamps; set clock to receive")
    if option == "header" or (option == "auto" and not _why_not_headers(stamps, received, reading)):
        return stamps, True
    witnesses = {f"the stamps of {topic}": (received[topic], stamps[topic]) for topic in stamped}
    for name, (known, shown) in (witnesses | ({"/clock": simulated} if simulated else {})).items():
        if abs((pace := _pace(known, shown)) - 1) <= _SAME_PACE:
            continue
        text = f"By {name}, time ran at {pace:.3g} times real time, as in a simulator"
        if option == "receive":
            reading.note(Doubt(f"{text}, so receive times give the wrong period; unset `clock`."))
            break
        reading.note(f"{text}; the receive times were moved onto that clock.")
        return {t: _onto(at, known, _unbroken(shown), pace) for t, at in received.items()}, False
    return {t: _evened(t, received[t], stamps[t], reading) for t in received}, False


def explain_clock(topics: dict[str, tuple[Any, Any]]) -> str:
    """Say what `one_clock` will find, given each topic's receive times and stamps."""
    paces = {name: _pace(*times) for name, times in topics.items() if np.median(times[1]) != 0}
    listed = ", ".join(
        name + f" (at {pace:.3g} times real time)" * (abs(pace - 1) > _SAME_PACE)
        for name, pace in paces.items()
    )
    return (
        "Clock: header stamps if every topic that you use has them, else receive times, which give "
        f"the rates above. Stamped: {listed or 'none'}."
    )
