"""The designs of a tuning. This runs outside the loop's process."""

from dataclasses import replace
from typing import Any

from ...data.episodes import Data
from ...data.samples import Chunk, Store
from ...errors import SynthesisError
from ...identification.presets import identify_candidates
from ...numerics import single_threaded
from ...options import DesignOptions
from ...synthesis.objective import Objective
from ...synthesis.selection import Design, select_design

_CAUTION = 2.0
"""A provisional gain, from thin data, takes this many times the weight on the inputs."""
_PACE = 0.4
"""Without weights, moves ease in over this share of the response time: the data has no jolts."""


def design_from(chunks: list[Chunk], given: dict[str, Any], final: bool) -> tuple[Data, Design]:
    """Design from a tuning's samples; unless `final`, gently, and only to record more."""
    store, options = Store(), DesignOptions.pick(given)
    for chunk in chunks:
        store.add(chunk)
    data = Data.gather(store.datasets(), options.dt)
    with single_threaded():
        candidates = identify_candidates(data, options)
        if not final:
            unasked: dict[str, Any] = dict.fromkeys(
                ("response_time", "gain_margin", "delay_margin", "integral_weights")
            )
            weights = Objective.of(options, candidates)
            state, inputs = weights.state.tolist(), (_CAUTION * weights.input).tolist()
            options = replace(options, state_weights=state, input_weights=inputs, **unasked)
        design = select_design(candidates, options)
    if design.failures:
        raise SynthesisError(" ".join(design.failures))
    if (setup := design.law.planning) and not (setup.pace or given.get("state_weights")):
        paced = replace(setup, pace=_PACE * setup.periods)
        design = replace(design, law=replace(design.law, planning=paced))
    return data, design
