"""The report on a tuning: the trial on the robot, then the design that was tried."""

from typing import Any

import numpy as np

from ..assessment.evidence import Evidence
from ..assessment.verdict import Verdict
from ..data.episodes import Data
from ..data.samples import Chunk
from ..identification.inverse.learning import Learnt
from ..numerics import single_threaded
from ..plants.arm import JOINTS, PICK_UP, TOUR_LOAD, tour
from ..synthesis.design import Design
from ..synthesis.joints.design import JointDesign
from . import plots
from .logs import add_evidence
from .page import Page

_FIGURES = {
    "stray": "furthest from the prediction",
    "offset": "offset at the end",
    "chatter": "chatter at the end",
}


def _add_tracking(page: Page, names: list[str], tracking: dict[str, list[float]]) -> None:
    page.heading("Tracking error on the robot")
    page.text(
        "This is the RMS error along one smooth path there and back, in each state's own unit."
    )
    (own_name, ours), *others = tracking.items()
    header, columns = ["state", own_name], [ours]
    for name, theirs in others:
        header += [name, "times tighter"]
        columns += [theirs, (np.array(theirs) / (np.array(ours) + 1e-300)).tolist()]
    page.table(header, zip(names, *columns, strict=False))


def _add_joint_limits(page: Page, limits: dict[str, list[float]]) -> None:
    page.heading("Limits for MoveIt")
    page.text(
        "These are in joint_limits.yaml. By the model, all joints can have them at once, nearly "
        "anywhere, and with the heaviest load. The trial's set-points moved with these limits."
    )
    page.table(("joint", "speed", "acceleration"), ((name, *row) for name, row in limits.items()))


def _add_ladder(page: Page, rungs: list[dict[str, Any]]) -> None:
    page.heading("The margin on the robot")
    page.text(
        "Ever stiffer gains ran on the robot, each at more than its strength, until it began to "
        "shake. The controller has the gain that tracked best, of those under which it was calm. "
        "The error and the shaking are RMS values, as measured by the robot's own sensors."
    )
    page.table(
        ("bandwidth (rad/s)", "strength", "error", "shaking", ""),
        (
            (
                *(
                    rung.get(key, "cut short")
                    for key in ("bandwidth", "strength", "error", "shake")
                ),
                "calm" if rung["calm"] else "not calm",
            )
            for rung in rungs
        ),
    )


def _add_moves(page: Page, dt: float, names: list[str], moves: list[dict[str, Any]]) -> None:
    page.heading("Predicted and measured responses")
    page.text(
        "The robot made a small step, and then larger ones. The prediction is the motion that the "
        "controller's own model of the robot made at the same time."
    )
    runs = {key: np.vstack([move[key] for move in moves]) for key in ("measured", "predicted")}
    page.figure("the trial", plots.signals, dt, names, runs)
    page.table(
        ("move", *_FIGURES.values()),
        (
            (number, *(f"{move[key]:.1%}" if key in move else "cut short" for key in _FIGURES))
            for number, move in enumerate(moves, 1)
        ),
    )
    page.text(
        "The distance and the offset are shares of the step's size. Chatter is the standard "
        "deviation of the command, as a share of its range."
    )


def tuning_report(
    data: Data,
    design: Design | JointDesign,
    evidence: Evidence | Learnt,
    trial: dict[str, Any],
    reason: str,
) -> str:
    """Return the page; `reason` is why the tuning failed, if it did."""
    d, moves = design.law.dictionary, trial["moves"]
    page = Page("Tuning on the robot", d.state_names, d.input_names)
    if reason:
        page.box("bad", "The tuning failed, and the controller before it stays.", [reason])
    else:
        page.box("good", f"The controller passed {len(moves)} trial moves on the robot.", [])
    with single_threaded():
        page.box(*Verdict.of(design.law))
        if trial["tracking"]:
            held = [d.state_names[i] for i in design.law.held]
            _add_tracking(page, held, trial["tracking"])
        if trial.get("joint_limits"):
            _add_joint_limits(page, trial["joint_limits"])
        if trial.get("rungs"):
            _add_ladder(page, trial["rungs"])
        if least := trial.get("least_force"):
            page.heading("Contact")
            page.text(
                "The least force on the last link that this controller can tell from its own "
                f"errors is {least:g} N. A smaller contact_force is refused. This is no certified "
                "safety function."
            )
        if moves:
            _add_moves(page, data.dt, [*d.state_names, *d.input_names], moves)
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
    summary += f". On the way it picked up {TOUR_LOAD:g} kg, which it weighed as {x[-1, -1]:.3f} kg"
    page = Page("A trajectory with the tuned controller", run.state_names, run.input_names)
    page.text(f"{summary}.")
    page.figure("angles", plots.signals, run.dt, JOINTS, {"measured": x[:, :2], "asked": asked})
    page.figure("torques", plots.signals, run.dt, run.input_names, {"applied": u})
    carried = TOUR_LOAD * (run.dt * np.arange(len(x)) > PICK_UP)[:, None]
    page.figure(
        "the load",
        plots.signals,
        run.dt,
        ["payload (kg)"],
        {"weighed": x[:, -1:], "carried": carried},
    )
    return page.after(report), f"{summary}."
