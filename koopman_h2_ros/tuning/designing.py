"""The designs of a tuning. This runs outside the loop's process."""

from dataclasses import replace
from typing import Any

from ..assessment.evidence import Evidence
from ..assessment.loop import failure
from ..data.episodes import Data
from ..data.samples import Chunk, Store
from ..errors import SynthesisError
from ..options import DesignOptions
from ..pipeline import identification_stage, synthesis_stage
from ..rehearsal import rehearsed
from ..synthesis.objective import Objective
from ..synthesis.selection import Design

_CAUTION = 2.0
"""A provisional gain, from thin data, takes this many times the weight on the inputs."""
_PACE = 0.4
"""Without weights, moves ease in over this share of the response time: the data has no jolts."""


def design_from(
    chunks: list[Chunk], given: dict[str, Any], final: bool
) -> tuple[Data, Design, Evidence]:
    """Design from a tuning's samples; unless `final`, gently, and only to record more."""
    store, options = Store(), DesignOptions.pick(given)
    for chunk in chunks:
        store.add(chunk)
    data = Data.gather(store.datasets(), options.dt)
    candidates, evidence = identification_stage(data, options)
    if not final:
        unasked: dict[str, Any] = dict.fromkeys(
            ("response_time", "gain_margin", "delay_margin", "integral_weights")
        )
        weights = Objective.of(options, candidates)
        state, inputs = weights.state.tolist(), (_CAUTION * weights.input).tolist()
        options = replace(options, state_weights=state, input_weights=inputs, **unasked)
    design = synthesis_stage(candidates, options)
    if reason := failure(design):
        raise SynthesisError(reason)
    if (setup := design.law.planning) and not (setup.pace or given.get("state_weights")):
        paced = replace(setup, pace=_PACE * setup.periods)
        design = replace(design, law=rehearsed(replace(design.law, planning=paced)))
    return data, design, evidence
