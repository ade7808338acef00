"""Where a designed loop falls short of what was wanted."""

from collections.abc import Iterator

from ..options import GainOptions
from ..synthesis.chatter import RESTLESS
from ..synthesis.design import Design
from ..synthesis.robust import wanted_margins
from .evidence import Finding

THIN = 0.4
"""A disk margin below this, which is a gain of 1.5 or 23 degrees, is a warning."""


def _cautions(design: Design, options: GainOptions) -> Iterator[str]:
    had, objective = design.law.margins, design.objective
    wanted = wanted_margins(options)
    if had.gain < wanted.gain or had.delay < wanted.delay:
        yield (
            "The margins are thin: the plant and its data do not allow the default ones. The "
            f"largest possible are gain_margin = {had.gain:g} with delay_margin = {had.delay}. A "
            "shorter dt, or more data, may allow more."
        )
    elif had.disk is not None and had.disk < THIN:
        yield (
            f"The loop's disk margins are thin: {had.disk_margins()}. These are like the gain and "
            "phase margins of a PID. Raise gain_margin and delay_margin, or set a longer "
            "response_time."
        )
    seconds = objective.periods * objective.dt
    if options.response_time and seconds > 1.5 * options.response_time:
        yield (
            f"The loop responds in {seconds:.3g} s at best, and response_time asks for "
            f"{options.response_time:g} s."
        )
    if design.chatter > RESTLESS:
        yield (
            f"The sensors' noise will make the command chatter by about {design.chatter:.0%} of "
            "its range. Raise input_weights, or set a longer response_time."
        )
    if not design.everywhere:
        yield (
            "The plant differs so much across the recorded range that the margins do not hold in "
            "all of it. Set a longer response_time, or record and work in a narrower range."
        )


def failure(design: Design) -> str:
    """Say how the loop fails on the validation models, which no certificate covers, if it does."""
    if lost := design.soundness.lost:
        return (
            f"On nonlinear models of the data, the loop diverges from {lost:.0%} of "
            "the recorded states. Widen input_limits, or record more data near the operating point."
        )
    return design.soundness.growing * (
        "On both of the models that predict the data best, the loop is unstable near the "
        "operating point. Record more data there, or change the weights."
    )


def loop_findings(design: Design, options: GainOptions) -> list[Finding]:
    """Return all that speaks against a design's loop."""
    found = list(map(Finding, _cautions(design, options))) if design.candidates.validation else []
    return found + [Finding(text, True) for text in [failure(design)] if text]
