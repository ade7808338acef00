"""The design of a tuning. This runs outside the loop's process."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..assessment.evidence import Evidence
from ..assessment.loop import failure
from ..data.episodes import Data
from ..data.samples import Chunk, Store
from ..errors import DataError, SynthesisError
from ..identification.candidates import Candidates
from ..law.limits import Limits
from ..numerics import Array
from ..options import DesignOptions, locate
from ..pipeline import identification_stage, synthesis_stage
from ..synthesis.selection import Design
from .signals import sweep_steps


def _servo_inputs(candidates: Candidates, states: list[int], ranges: Array) -> Any:
    """Tell for each input whether it seems to command a servo, and not a force.

    A force accelerates the plant for as long as it acts. A servo answers a step with a jolt, which
    is over long before the plant has gone far; and it saturates if that jolt is too hard.
    """
    assert candidates.planning
    model = candidates.planning.lifted or candidates.planning.linear
    d, u = model.signals, np.diag(ranges / 2)
    history: Array = np.zeros((d.depth, d.p))
    run: list[Array] = [np.zeros((d.n, d.p))] * 3
    with np.errstate(all="ignore"):
        for _ in range(round(4 * sweep_steps(candidates.dt)) + 2):
            run.append(model.step(np.vstack([history, u])))
            history = d.advance(history, u, run[-1])
    found, spans = [], np.ptp(candidates.region, axis=0)[states, None]
    for step in np.moveaxis(np.array(run)[:, states] / spans, 2, 0):
        far = int(np.append(np.abs(step).max(axis=1) > 1 / 3, True).argmax())
        own = step[:far, np.abs(step[far - 1]).argmax()]
        speeds = np.diff(own) * np.sign(own[-1])
        speeds = speeds[np.argmax(speeds > 0.05 * speeds.max()) :]  # from the end of the latency
        # Under a force the speed grows evenly, so it has not got far by half-time.
        found.append(speeds[: len(speeds) // 2 + 1].max() > 0.85 * speeds.max())
    return np.array(found)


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
    d, steps = candidates.polytopes[0].dictionary, sweep_steps(data.dt)
    if options.rate_limits is None and steps > 1:
        states = list(locate("integral", options.integral, d.state_names) or range(d.n))
        ranges = np.ptp(Limits.of(options, d.n, d.p).inputs, axis=0)
        # Nothing is known of the servo far beyond the rates that were tried.
        tried = np.max([np.abs(np.diff(e.u, axis=0)).max(0, initial=0) for e in data.episodes], 0)
        smooth = np.minimum(ranges / steps, 1.5 * tried) / data.dt
        kind = options.command_interface
        servos = kind != "effort" if kind else _servo_inputs(candidates, states, ranges)
        rates = np.where(servos, smooth, np.inf)
        options = replace(options, rate_limits=rates.tolist())
    design = synthesis_stage(candidates, options)
    if reason := failure(design):
        raise SynthesisError(reason)
    return data, design, evidence
