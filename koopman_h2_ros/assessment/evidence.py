"""What the data says for and against its models, whatever gain is then designed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.episodes import Data, count_pairs
from ..identification.candidates import Candidates
from ..identification.dead_time import hidden_lag
from ..identification.forward.fit import HORIZON
from ..identification.holding import needs_holding
from ..identification.observables import Dictionary
from ..identification.outliers import without_outliers
from .activity import FEW_MOVES, Activity
from .excitation import excitation_doubts, late_input, late_text, slowness
from .residuals import Correlations, correlations
from .validation import BLIND, Validation, input_evidence, validate

POOR, USELESS = 0.35, 0.8
"""Free-run errors, as shares of a state's standard deviation."""
_ACTS = 12.0
"""The least `input_evidence`: chance gives that to far fewer than one unrelated input in 100."""
_MISSED, _MATTERS = 0.3, 0.1
"""A correlation with a past input, and the free-run error from which it is a doubt."""


class Finding(NamedTuple):
    """A reason for care; if `grave`, for distrust."""

    text: str
    grave: bool = False


@dataclass(frozen=True)
class Evidence:
    """The findings, and what a report shows of them."""

    findings: list[Finding]
    validation: Validation
    correlations: Correlations | None


def _of_the_operating_point(data: Data, d: Dictionary, fitted: bool) -> list[Finding]:
    found = []
    for signal, names, point, option in (
        ("x", d.state_names, d.x0, "operating_point"),
        ("u", d.input_names, d.u0, "operating_input"),
    ):
        for i, (name, low, high) in enumerate(zip(names, *data.extent(signal), strict=True)):
            wraps = signal == "x" and i in d.angles
            if not wraps and max(low - point[i], point[i] - high) > (high - low) / 10:
                found.append(
                    f"The operating point of {name}, {point[i]:g}, lies outside the data "
                    f"({low:.4g} to {high:.4g}). Set {option}, or record nearer to it."
                )
    if fitted and not found and needs_holding(data, d):
        found.append(
            f"The operating input {d.u0} does not hold the operating point: under that command the "
            "plant would drift away from it. Set operating_point and leave operating_input to be "
            "estimated, or list the state in `integral`."
        )
    return list(map(Finding, found))


def _of_the_inputs(
    data: Data, d: Dictionary, activity: Activity, tuning: bool
) -> Iterator[Finding]:
    """Ask whether each input acts, on time, and often and richly enough."""
    # A command that expires, or has a rival, also moves the state while its log stands still.
    spoilt = tuning or any(e.origin.overridden for e in data.episodes)
    if late := not spoilt and late_input(data, d, activity):
        if late.sure and (slow := slowness(data, d, late.input)):
            yield Finding(slow)
        yield Finding(late_text(late, d), late.sure)
    elif lag := hidden_lag(data, d, d.delays):
        yield Finding(
            f"The plant seems to have a dead time of {lag} samples, and the model has {d.delays} "
            f"delays. Use a dt of {data.dt * -(-lag // 10):g} s, or more delays and more data.",
            True,
        )
    if tuning or (late and late.sure):
        return
    doubts = list(excitation_doubts(data, d, few := activity.moves < FEW_MOVES))
    yield from map(Finding, doubts)
    for index in np.flatnonzero(few):
        yield Finding(
            f"The input {d.input_names[index]} moves no more than in a single step or a few, so "
            "nothing is left to validate its effect on, nor to show other sizes and directions. "
            "Record several steps, up and down."
        )
    idle = (input_evidence(data, d, activity) < _ACTS) & ~few
    for index in np.flatnonzero(idle):
        yield Finding(
            f"A model that ignores the input {d.input_names[index]} predicts as well as one that "
            "uses it. Check that it is the right signal, and excite it more strongly.",
            bool(idle.all()) and not doubts,
        )


def _of_the_predictions(
    d: Dictionary, validation: Validation, seen: Correlations | None
) -> Iterator[Finding]:
    shares, errors = validation.share, validation.errors
    usuals = zip(validation.usual_share, validation.usual_miss, strict=True)
    for name, share, (usual, miss) in zip(d.state_names, shares, usuals, strict=True):
        if not share <= POOR:
            size = f"misses by {share:.0%} of its spread" if share < 100 else "diverges"
            size += ", mostly in a few stretches" * bool(usual < share / 2)
            yield Finding(
                f"On held-out data, the prediction of {name} {size}. Record more data, with "
                "stronger excitation, and check that no input or state is missing.",
                not (min(share, max(usual, miss)) < USELESS and share < 3),
            )
    if not shares.max() <= POOR:
        return
    lasting = validation.stable and validation.horizon > 20
    if lasting and (errors[validation.judged] > 0.9 * errors[BLIND]).all():
        yield Finding(
            "A model that ignores the input predicts the held-out data about as well. Excite "
            "the plant more strongly, so that the input moves the state more than all else does."
        )
    if seen:
        past = np.abs(seen.values[seen.lags < -d.delays]) * (shares > _MATTERS)[:, None]
        if past.max(initial=0) > max(_MISSED, 2 * seen.band):
            lag, state, index = np.unravel_index(past.argmax(), past.shape)
            yield Finding(
                f"The errors in {d.state_names[state]} follow the input {d.input_names[index]} of "
                f"{-seen.lags[lag]} samples before, so the model lacks some of the dynamics. Use "
                "more delays, which are the past samples that the model looks at, or a longer dt."
            )


def _of_the_logs(data: Data) -> Iterator[Finding]:
    yield from map(Finding, dict.fromkeys(t for e in data.episodes for t in e.origin.doubts))
    long = [e for e in data.episodes if e.pairs > 20]
    once = {e.x[:: e.pairs // 1000 + 1].tobytes(): e.pairs for e in long}
    if sum(e.pairs for e in long) - sum(once.values()) > count_pairs(data.spans) / 5:
        yield Finding(
            "Episodes repeat exactly, so no fresh data is left to test the model on. Give each "
            "recording once."
        )


def examine(
    data: Data, d: Dictionary, design: Candidates | None = None, tuning: bool = False
) -> Evidence:
    """Examine the data with the dictionary `d`, for a `design` or else for a model.

    A `tuning` has made and timed its own excitation, and has seen each input act. Its model need
    predict no further than the reference model does, since the loop is then tried on the plant.
    """
    activity = Activity(data, d.delays)
    chooses = bool(design and design.validation)  # its dictionary, samples and operating input
    cleaned = data if design and not chooses else without_outliers(data, d)
    with np.errstate(all="ignore"):
        validation, model = validate(data, d, activity, chooses, HORIZON * tuning)
        seen = correlations(data, activity.acting(), model)
        findings = [
            *_of_the_logs(data),
            *(_of_the_operating_point(cleaned, d, chooses and not tuning) if design else ()),
            *_of_the_inputs(cleaned, d, activity, tuning),
            *_of_the_predictions(d, validation, seen),
        ]
    return Evidence(findings, validation, seen)
