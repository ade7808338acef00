"""Why an input tells little about the plant: it is late, slow, a sine, or feedback."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ..data.episodes import Data, count_pairs
from ..identification.checks import Unexcited, excitation, unexplained
from ..identification.observables import Dictionary
from ..identification.windows import sample
from ..numerics import power_spectrum
from .activity import Activity
from .lead import smooth_lateness
from .residuals import Lateness, is_held, lateness

_THIN = 0.05
"""An input whose `excitation` is below this is doubted."""
_EXACT, _FOLLOWING = 1e-5, 0.25
"""Shares of an input that the state leaves: rounding, and a lag of 15 degrees."""
_FRESH = 0.9
"""An input whose own past leaves this share does not come from a plant's state."""


def late_text(late: Lateness, d: Dictionary) -> str:
    """Describe a late input."""
    name, rows = d.input_names[late.input], f"{late.rows} row{'s' * (late.rows > 1)}"
    shift = f"move it {rows} earlier, so that a row holds the input that acts from then on"
    if late.sure:
        return (
            f"The state moves {rows} before the input {name} does, so that input is logged late, "
            f"or acts on a state at once. If it is late, {shift}."
        )
    return (
        f"The state moves {rows} before the input {name} does. If that is not feedback with too "
        f"little excitation, the input is logged late: {shift}."
    )


def _shares(data: Data, d: Dictionary, index: int) -> tuple[float, float]:
    """Return the share of an input's spread that the present state leaves, and its own past."""
    static = replace(d, delays=0, terms=(), function=None)
    spans = data.spans
    rungs = [replace(static, delays=delays) for delays in (3 * d.delays + 2, max(2, d.delays))]
    deep = rungs[count_pairs(spans, rungs[0].delays) <= 10 * rungs[0].size]
    own = _FRESH
    if count_pairs(spans, deep.delays) > 10 * deep.size:
        history, u, _, _ = sample(spans, deep, 4000)
        own = unexplained(u[[index]], history[deep.past_inputs + index :: d.p])[0]
    return excitation(spans, static)[index], own


def slowness(data: Data, d: Dictionary, index: int) -> str:
    """Describe an input that the state merely follows; nothing if it is another kind."""
    name, (static, own) = d.input_names[index], _shares(data, d, index)
    held = is_held(data.spans, index)
    if held and _EXACT < static < _THIN:
        return (
            f"The input {name} stays at each level until the state has long settled, so the data "
            "shows the steady gain and little of the dynamics. Record larger, shorter steps."
        )
    if not held and _EXACT < static < _THIN and own > _FRESH:
        return (
            f"Each row holds a new level of the input {name} and the state that has settled at it, "
            "so the data shows the steady gain and none of the dynamics. Sample faster."
        )
    if not held and max(_EXACT, own / 0.3) < static < _FOLLOWING:
        return (
            f"The input {name} changes so slowly that the state only follows it, so the data shows "
            "the steady gain and little of the dynamics. Record a faster signal, such as steps."
        )
    return ""


def _is_two_sines(data: Data, index: int) -> bool:
    u = max((episode.u for episode in data.episodes), key=len)[:200_000, index]
    if len(u) < 64 or 2 * len(u) < min(200_000, count_pairs(data.spans)):
        return False
    power = power_spectrum(u)
    total = power.sum()
    for _ in range(2):
        if (peak := int(power.argmax())) > 2:
            power[peak - 2 : peak + 3] = 0
    return bool(power.sum() < 0.002 * total)


def excitation_doubts(data: Data, d: Dictionary, stepped: Any) -> Iterator[str]:
    """Yield a sentence for each input that excites too little, with the cause.

    `stepped` marks those that only make a step or a few, which is not slow.
    """
    for index, share in enumerate(excitation(data.spans, d)):
        name = d.input_names[index]
        if slow := slowness(data, d, index):
            yield from [slow] * (not stepped[index])
        elif _is_two_sines(data, index):
            yield (
                f"The input {name} is a single sine or two, which shows the plant at those "
                "frequencies only. Record random steps, or many sines."
            )
        elif share < _THIN:
            # A smooth signal, or one of long steps, follows from its own past, and is no worse.
            static, own = _shares(data, d, index)
            if static < _THIN or own > max(2 * share, _THIN / 10):
                yield (
                    f"Feedback, or another input, explains nearly all of {name}: only {share:.1%} "
                    "of it is excitation. Add a larger independent signal, such as random steps, "
                    "to the command, and record again."
                )


def late_input(data: Data, d: Dictionary, activity: Activity) -> Lateness | None:
    """Find an input that is logged late, unless plain feedback of the state explains it."""
    spans = activity.acting()
    late = smooth_lateness(spans, d) or lateness(data, spans, d.angles)
    if late and not is_held(data.spans, late.input) and _shares(data, d, late.input)[0] < _THIN:
        return None
    return late


def refusal(data: Data, error: Unexcited) -> str:
    """Say why the states explain an input exactly."""
    d, index = error.dictionary, error.index
    held, late = is_held(data.spans, index), late_input(data, d, Activity(data, 0))
    if held and not late and d.p == 1 and _shares(data, d, index)[0] <= _EXACT:
        late = Lateness(index, 1, True)  # each row holds a level, and where it led
    if cause := slowness(data, d, index) or (late and held and late_text(late, d)):
        return cause[0].lower() + cause[1:].rstrip(".")
    return f"{error}. {late_text(late._replace(sure=False), d)}" if late else str(error)
