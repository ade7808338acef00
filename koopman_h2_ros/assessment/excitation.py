"""Why an input tells little about the plant: it is late, slow, one sine, or feedback."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..data.episodes import Data, count_pairs
from ..identification.checks import excitation, unexplained
from ..identification.observables import Dictionary
from ..identification.windows import sample
from .activity import Activity
from .residuals import Lateness, is_held, lateness

_THIN = 0.05
"""An input whose `excitation` is below this is doubted."""
_EXACT = 1e-5


def late_text(late: Lateness, d: Dictionary) -> str:
    """Describe a late input."""
    name, rows = d.input_names[late.input], f"{late.rows} row{'s' * (late.rows > 1)}"
    cause = "is logged late, or acts on a state at once"
    if not late.sure:
        cause = "is logged late, or is feedback with too little excitation"
    return (
        f"The state moves {rows} before the input {name} does, so that input {cause}. A row must "
        f"hold the input that acts from then on: shift its column up by {rows}."
    )


def _shares(data: Data, d: Dictionary, index: int) -> tuple[float, float]:
    """Return the share of an input's spread that the present state leaves, and its own past."""
    static = replace(d, delays=0, terms=(), function=None)
    deep, spans = replace(static, delays=2), data.spans
    own = 1.0
    if count_pairs(spans, 2) > 10 * deep.size:
        history, u, _, _ = sample(spans, deep, 4000)
        own = unexplained(u[[index]], history[deep.past_inputs + index :: d.p])[0]
    return excitation(spans, static)[index], own


def _slowness(data: Data, d: Dictionary, index: int) -> str:
    """Describe an input that the state merely follows; nothing if it is another kind."""
    name, (static, own) = d.input_names[index], _shares(data, d, index)
    if not _EXACT < static < _THIN:
        return ""
    if is_held(data.spans, index):
        return (
            f"The input {name} stays at each level until the state has long settled, so the data "
            "shows the steady gain and little of the dynamics. Record larger, shorter steps."
        )
    if own < static:
        return (
            f"The input {name} changes so slowly that the state only follows it, so the data shows "
            "the steady gain and little of the dynamics. Record a faster signal, such as steps."
        )
    return ""


def _is_one_sine(data: Data, index: int) -> bool:
    u = max((episode.u for episode in data.episodes), key=len)[:200_000, index]
    if len(u) < 64 or 2 * len(u) < min(200_000, count_pairs(data.spans)):
        return False
    power = abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)))) ** 2
    peak = int(power.argmax())
    return bool(peak > 2 and power[peak - 2 : peak + 3].sum() > 0.995 * power.sum())


def excitation_doubts(data: Data, d: Dictionary) -> Iterator[str]:
    """Yield a sentence for each input that excites too little, with the cause."""
    for index, share in enumerate(excitation(data.spans, d)):
        name = d.input_names[index]
        if slow := _slowness(data, d, index):
            yield slow
        elif _is_one_sine(data, index):
            yield (
                f"The input {name} is a single sine, which shows the plant at one frequency only. "
                "Record random steps, or several sines."
            )
        elif share < _THIN:
            static, own = _shares(data, d, index)
            if share < 0.5 * own or static < _THIN:
                yield (
                    f"Feedback, or another input, explains nearly all of {name}: only {share:.1%} "
                    "of it is excitation. Add a larger independent signal."
                )
            elif not is_held(data.spans, index):
                yield (
                    f"The input {name} is slow and smooth: only {share:.1%} of it is new at each "
                    "step, which hides the fast dynamics. Add steps to it, or use a longer dt."
                )


def other_cause(data: Data, d: Dictionary, index: int) -> str:
    """Say why the states explain an input exactly, if feedback is not the reason."""
    if slow := _slowness(data, d, index):
        return slow
    late = lateness(data, Activity(data, 0).acting(), d.angles)
    if late and late.sure and _shares(data, d, index)[0] > _EXACT:
        return late_text(late, d)
    if is_held(data.spans, index) and d.p == 1 and _shares(data, d, index)[0] <= _EXACT:
        return late_text(Lateness(index, 1, True), d)
    return ""
