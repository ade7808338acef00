"""Whether to trust a model or a design, in plain words."""

from dataclasses import replace
from typing import NamedTuple

from ..identification.candidates import Candidates
from ..identification.observables import Dictionary
from ..law.base import CertifiedLaw
from ..numerics import LARGEST
from ..options import GainOptions
from ..synthesis.design import Design
from .evidence import POOR, Evidence, Finding
from .loop import loop_findings


class Verdict(NamedTuple):
    """A tone (good, care or bad), a sentence, and the reasons for it."""

    tone: str
    headline: str
    reasons: list[str]

    def __str__(self) -> str:
        return "\n  ".join([self.headline, *self.reasons])

    @classmethod
    def of(cls, law: CertifiedLaw) -> "Verdict":
        """Return the verdict that `judged` gave a law."""
        return cls(**law.certificate["verdict"])


def weigh(thing: str, findings: list[Finding], praise: list[str]) -> Verdict:
    """Return the verdict on a thing: for its findings, or with `praise` if there are none."""
    reasons = [finding.text for finding in sorted(findings, key=lambda each: not each.grave)]
    if any(finding.grave for finding in findings):
        return Verdict("bad", f"Verdict: do not trust this {thing}.", reasons)
    if findings:
        return Verdict("care", f"Verdict: use this {thing} with care.", reasons)
    return Verdict("good", f"Verdict: the data supports this {thing}.", praise)


def _of_the_size(samples: int, d: Dictionary) -> list[Finding]:
    text = (
        f"{samples} samples are few for {d.size} observables, the quantities that the model works "
        "with. Record more."
    )
    # A large dictionary was chosen on held-out data, which guards it too.
    return [Finding(text)] * (samples < max(40 * min(d.size + d.p, 25), 15 * (d.size + d.p)))


def _accuracy(share: float) -> str:
    return (
        f"It predicts held-out data, which it was not fitted to, to within {share:.1%} of each "
        "state's spread (its standard deviation)."
    )


def model_verdict(evidence: Evidence, samples: int, d: Dictionary) -> Verdict:
    """Judge a model in the dictionary `d`."""
    findings = evidence.findings + _of_the_size(samples, d)
    return weigh("model", findings, [_accuracy(evidence.validation.share.max())])


def with_evidence(candidates: Candidates, evidence: Evidence) -> Candidates:
    """Put what a verdict needs of the data into the candidates, so that a message carries it."""
    deepest = (candidates.validation or candidates.polytopes[0]).dictionary.delays

    def measured(own: Candidates) -> Candidates:
        found = (
            replace(p.dictionary, delays=min(deepest, p.dictionary.delays)) for p in own.polytopes
        )
        return replace(own, accuracy=tuple(evidence.validation.share_of(d, own.dt) for d in found))

    return replace(
        measured(candidates),
        best_accuracy=float(min(evidence.validation.share.max(), LARGEST)),
        warnings=tuple(finding.text for finding in evidence.findings),
        grave=tuple(finding.text for finding in evidence.findings if finding.grave),
        local=candidates.local and measured(candidates.local),
    )


def judged(design: Design, candidates: Candidates, options: GainOptions) -> Design:
    """Return a design from `candidates`, with its warnings and its verdict in the certificate."""
    law = design.law
    findings = [Finding(text, text in candidates.grave) for text in candidates.warnings]
    own = design.candidates
    share = dict(zip(own.polytopes, own.accuracy, strict=False)).get(design.polytope)
    if share and (candidates.best_accuracy or 0) <= POOR < share:
        findings.append(
            Finding(
                f"On held-out data, the model that the gain is certified on misses by {share:.0%} "
                "of a state's spread, though a model with more terms does well. Work in a narrower "
                "range, or raise `delays`, the number of past samples that the model uses."
            )
        )
    findings += loop_findings(design, options)
    findings += _of_the_size(candidates.samples + candidates.outliers, law.dictionary)
    warnings = [finding.text for finding in findings]
    if len(design.problem.A) == 1:
        findings.append(
            Finding(
                "The gain is certified on one model only. Set method to robust, which covers the "
                "models of all your data."
            )
        )
    elif not candidates.validation:
        findings.append(
            Finding(
                "The paper's recipe tries no closed loop: its gain was never simulated. The "
                "default preset makes that check."
            )
        )
    if not own.accuracy:
        findings.append(
            Finding("The models are from an earlier release, which did not test their predictions.")
        )
    praise = [
        _accuracy(candidates.best_accuracy or share or 0),
        f"The gain is certified (proven stable) on every identified model, for "
        f"{law.margins.certified()}. It was also stable in simulations on nonlinear models of the "
        "data. That is no proof about the plant itself, so start it within tight limits.",
    ]
    verdict = weigh("controller", findings, praise)._asdict()
    return replace(design, law=law.noting(warnings=warnings, verdict=verdict))
