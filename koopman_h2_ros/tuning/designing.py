"""The design of a tuning. This runs outside the loop's process."""

import re
from dataclasses import replace
from typing import Any

from ..assessment.evidence import Evidence
from ..assessment.loop import failure
from ..data.episodes import Data
from ..data.samples import Chunk, Store
from ..errors import DataError, SynthesisError
from ..options import DesignOptions
from ..pipeline import identification_stage, synthesis_stage
from ..synthesis.selection import Design
from .rates import servo_rates
from .signals import sweep_steps


def _unadvised(text: str) -> str:
    """Drop the sentences that tell a user how to record, which a tuning does by itself."""
    first, *others = re.split(r"(?<=\.) (?=[A-Z])", text)
    advice = re.compile(r"\b(record|excite)\b|more data", re.IGNORECASE)
    return " ".join([first, *(sentence for sentence in others if not advice.search(sentence))])


def design_from(chunks: list[Chunk], given: dict[str, Any]) -> tuple[Data, Design, Evidence]:
    """Design from a tuning's samples."""
    try:
        data, design, evidence = _design(chunks, given)
    except (DataError, SynthesisError) as error:
        raise SynthesisError(_unadvised(str(error))) from None
    said = design.law.certificate
    for texts in (said["warnings"], said["verdict"]["reasons"]):
        texts[:] = map(_unadvised, texts)
    return data, design, evidence


def _design(chunks: list[Chunk], given: dict[str, Any]) -> tuple[Data, Design, Evidence]:
    """Design, and give a servo's command a rate limit if it has none."""
    store, options = Store(), DesignOptions.pick(given)
    for chunk in chunks:
        store.add(chunk)
    data = Data.gather(store.datasets(), options.dt)
    candidates, evidence = identification_stage(data, options, tuning=True)
    if options.rate_limits is None and sweep_steps(data.dt) > 1:
        options = replace(options, rate_limits=servo_rates(data, candidates, options))
    design = synthesis_stage(candidates, options)
    if reason := failure(design):
        raise SynthesisError(reason)
    return data, design, evidence
