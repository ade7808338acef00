"""Whether to trust a model or a design, in plain words."""

from typing import NamedTuple

from ..data.episodes import Data, count_pairs
from ..data.streams import Doubt
from ..identification.doubts import DEAD_TIME, model_doubts
from ..identification.observables import Dictionary
from ..synthesis.selection import Design
from .validation import Validation

POOR, USELESS = 0.35, 0.8
"""Free-run errors, as shares of a state's standard deviation."""


class Verdict(NamedTuple):
    """A tone (good, care or bad), a sentence, and the reasons for it."""

    tone: str
    headline: str
    reasons: list[str]


def judge(
    data: Data, d: Dictionary, validation: Validation, notes: list[str], design: Design | None
) -> Verdict:
    """Weigh the evidence; `notes` are the readers' remarks on the logs."""
    grave: list[str] = []
    doubts: list[str] = [note for note in notes if isinstance(note, Doubt)]
    shares = zip(d.state_names, validation.share, validation.usual_share, strict=True)
    for name, share, usual in shares:
        if not share <= POOR:
            size = f"misses by {share:.0%} of its spread" if share < 100 else "diverges"
            size += ", mostly in a few stretches" * bool(usual < share / 2)
            (doubts if min(share, usual) < USELESS and share < 3 else grave).append(
                f"On held-out data, the prediction of {name} {size}. Record more data, with "
                "stronger excitation, and check that no input or state is missing."
            )
    if (samples := count_pairs(data.spans)) < 40 * (d.size + d.p):
        doubts.append(f"{samples} samples are few for {d.size} observables. Record more.")
    for text in design.candidates.warnings if design else model_doubts(data, d):
        (grave if text.startswith(DEAD_TIME) else doubts).append(text)
    if design:
        grave += design.failures
        doubts += design.cautions
        if len(design.problem.A) == 1:
            doubts.append("The gain is certified on one model only; method robust covers them all.")
        elif design.candidates.preset == "paper":
            doubts.append("The paper's recipe tries no closed loop; the default preset does.")
    thing = "controller" if design else "model"
    if grave:
        return Verdict("bad", f"Verdict: do not trust this {thing}.", grave + doubts)
    if doubts:
        return Verdict("care", f"Verdict: use this {thing} with care.", doubts)
    reasons = [
        f"It predicts held-out data to within {validation.share.max():.1%} of each state's spread."
    ]
    if design:
        reasons.append(
            "The gain is certified on every identified model, for "
            f"{design.law.margins.certified()}. It also holds nonlinear models of the data. That "
            "is no proof about the plant: start it within tight limits."
        )
    return Verdict("good", f"Verdict: the data supports this {thing}.", reasons)
