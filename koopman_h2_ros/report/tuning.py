"""The report on a tuning: the trial on the robot, then the design that was tried."""

from typing import Any

import numpy as np

from ..assessment.evidence import Evidence
from ..assessment.verdict import Verdict
from ..data.episodes import Data
from ..data.samples import Chunk
from ..numerics import single_threaded
from ..plants.arm import JOINTS, tour
from ..synthesis.selection import Design
from . import plots
from .logs import add_evidence
from .page import Page

_FIGURES = {
    "stray": "furthest from the prediction",
    "offset": "offset at the end",
    "chatter": "chatter at the end",
}


def tuning_report(
    data: Data, design: Design, evidence: Evidence, trials: list[dict[str, Any]], reason: str
) -> str:
    """Return the page; `reason` is why the tuning failed, if it did."""
    d, page = design.law.dictionary, Page("Tuning on the robot")
    if reason:
        page.box("bad", "The tuning failed, and the controller before it stays.", [reason])
    else:
        page.box("good", f"The controller passed {len(trials)} trial moves on the robot.", [])
    with single_threaded():
        page.box(*Verdict.of(design.law))
        page.heading("Predicted and measured responses")
        page.text("Small moves, then larger ones. The prediction is the plan, made on the model.")
        runs = {key: np.vstack([move[key] for move in trials]) for key in ("measured", "predicted")}
        page.figure("the trial", plots.signals, data.dt, d.state_names + d.input_names, runs)
        page.table(
            ("move", *_FIGURES.values()),
            (
                (number, *(f"{move[key]:.1%}" if key in move else "cut short" for key in _FIGURES))
                for number, move in enumerate(trials, 1)
            ),
        )
        page.text("The first two are shares of the step; chatter is one of the input's range.")
        add_evidence(page, data, design, evidence, ["the tuning"], [])
    return page.html()


def add_tour(report: str, run: Chunk) -> tuple[str, str]:
    """Continue the report on the simulated arm with its trajectory; also return a summary."""
    x, u = run.pieces[0].x[:-1], run.pieces[0].u
    asked = tour(run.dt * np.arange(len(x)))
    errors = np.sqrt(((x[:, :2] - asked) ** 2).mean(axis=0))
    summary = "The arm followed the trajectory with an RMS error of " + " and ".join(
        f"{error:.4f} rad at the {joint}" for error, joint in zip(errors, JOINTS, strict=True)
    )
    page = Page("A trajectory with the tuned controller")
    page.text(f"{summary}.")
    page.figure("angles", plots.signals, run.dt, JOINTS, {"measured": x[:, :2], "asked": asked})
    page.figure("torques", plots.signals, run.dt, run.input_names, {"applied": u})
    return page.after(report), f"{summary}."
