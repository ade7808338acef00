"""The design of a tuning. This runs outside the loop's process."""

import re
from typing import Any, NamedTuple

from ..assessment.evidence import Evidence
from ..assessment.loop import failure
from ..data.episodes import Data
from ..data.samples import Chunk, Store
from ..errors import DataError, SynthesisError
from ..identification.inverse.learning import Learnt
from ..options import DesignOptions
from ..pipeline import (
    identification_stage,
    joint_identification_stage,
    joint_synthesis_stage,
    synthesis_stage,
)
from ..synthesis.design import Design
from ..synthesis.joints.design import JointDesign
from .rates import servo_rates


class Outcome(NamedTuple):
    """A design, and what it came from."""

    data: Data
    design: Design | JointDesign
    evidence: Evidence | Learnt
    options: DesignOptions


def _unadvised(text: str) -> str:
    """Drop the sentences that tell a user how to record, which a tuning does by itself."""
    first, *others = re.split(r"(?<=\.) (?=[A-Z])", text)
    advice = re.compile(r"\b(record|excite)\b|more data", re.IGNORECASE)
    return " ".join([first, *(sentence for sentence in others if not advice.search(sentence))])


def _fit_for_a_robot(outcome: Outcome) -> Outcome:
    """Refuse a design that is not to be trusted."""
    law = outcome.design.law
    for texts in (law.certificate["warnings"], law.certificate["verdict"]["reasons"]):
        texts[:] = map(_unadvised, texts)
    if law.distrust:
        raise SynthesisError(law.distrust)
    return outcome


def design_from(chunks: list[Chunk], given: dict[str, Any]) -> Outcome:
    """Design from a tuning's samples. For `joints`, that gives a ladder of gains to try."""
    store, options = Store(), DesignOptions.pick(given)
    for chunk in chunks:
        store.add(chunk)
    try:
        data = Data.gather(store.datasets(), options.dt)
        outcome = _of_joints(data, options) if options.inverse else _of_a_plant(data, options)
    except (DataError, SynthesisError) as error:
        raise SynthesisError(_unadvised(str(error))) from None
    return _fit_for_a_robot(outcome)


def certify(outcome: Outcome, trial: dict[str, Any]) -> Outcome:
    """Design for what the robot has chosen."""
    assert isinstance(outcome.design, JointDesign)
    design = joint_synthesis_stage(outcome.design.polytope, outcome.options, trial)
    return _fit_for_a_robot(outcome._replace(design=design))


def _of_joints(data: Data, options: DesignOptions) -> Outcome:
    polytope, learnt = joint_identification_stage(data, options)
    if polytope.grave:
        raise SynthesisError(polytope.grave[0])
    return Outcome(data, joint_synthesis_stage(polytope, options, ladder=True), learnt, options)


def _of_a_plant(data: Data, options: DesignOptions) -> Outcome:
    candidates, evidence = identification_stage(data, options, tuning=True)
    design = synthesis_stage(candidates, options, servo_rates(data, options))
    if reason := failure(design):
        raise SynthesisError(reason)
    return Outcome(data, design, evidence, options)
