"""The sections that every report on a design has: the choice, the vertices, margins and bound."""

from dataclasses import replace
from itertools import product

import numpy as np

from ..numerics import spectral_radius
from ..synthesis.corners import boxes, factors, with_older_commands
from ..synthesis.design import Design
from ..synthesis.riccati import vertex_costs
from . import plots
from .page import Page


def add_choice(page: Page, design: Design) -> None:
    """Say which observables were chosen, and why."""
    page.heading("What was chosen, and why")
    page.text(
        "The gain multiplies a list of quantities that are worked out from the measurements. They "
        "are called observables, and the list is a dictionary. It holds the present states, some "
        "past samples (delays), and perhaps nonlinear terms such as a square."
    )
    page.text(design.law.certificate["reason"])
    if len(design.contenders) > 1:
        page.table(
            ("dictionary", "observables", "held-out cost ÷ best", "runs diverged", "outcome"),
            (
                (
                    contender.polytope.dictionary.describe(),
                    contender.polytope.dictionary.size,
                    float(contender.score.mean()),
                    f"{contender.diverged:.0%}",
                    contender.fate,
                )
                for contender in design.contenders
            ),
        )


def add_vertices(page: Page, design: Design) -> None:
    """Show how far apart the certified models are."""
    problem, gain = design.problem, design.law.gain
    page.heading("Poles, and the spread of the vertices")
    closed = np.linalg.eigvals(problem.closed(gain)[0])
    sets = {"open loop": np.linalg.eigvals(problem.A), "closed loop": closed}
    page.text(
        "A model was fitted to each part of the data. These models are the vertices, and all their "
        "blends make up the polytope that the proof covers. Each colour is one vertex. Poles "
        "inside the circle are stable. The table shows how far each model's matrices are from the "
        "mean."
    )
    page.figure("poles of each vertex", plots.poles, sets)
    scaled = problem.normalised().problem
    A, B = (
        np.linalg.norm(M - M.mean(axis=0), axis=(1, 2)) / (np.linalg.norm(M.mean(axis=0)) or 1)
        for M in (scaled.A, scaled.B)
    )
    rows = zip(A, B, np.abs(closed).max(axis=1), vertex_costs(problem, gain), strict=True)
    page.table(
        (
            "vertex",
            "A, from the mean",
            "B, from the mean",
            "largest closed pole",
            "squared H2 norm",
        ),
        ((i, f"{a:.2%}", f"{b:.2%}", *rest) for i, (a, b, *rest) in enumerate(rows, 1) if i <= 20),
    )


def add_margins(page: Page, design: Design) -> None:
    """Show what the margins cover, and how the loop fares at their corners."""
    law, margins = design.law, design.law.margins
    page.heading("Margins")
    page.text(
        "Margins say how far the plant may differ from the recording before the loop is at risk. "
        f"The certificate covers {margins.certified()}."
    )
    page.text(
        "Disk margins are like the gain and phase margins of a PID, but allow both to change at "
        "once. On the model of all the data, and for one input at a time, they are: "
        f"{margins.disk_margins()}."
    )
    together = replace(margins, independent=False)
    hull = with_older_commands(design.problem, law.dictionary, margins.delay)
    nominal = vertex_costs(hull, law.gain)[-1]
    rows: dict[tuple[float, int], tuple[float, float]] = {}
    for late, box in enumerate(boxes(hull, -1, law.dictionary, together)):
        corners = product(factors(together, 1)[:, 0], range(late, late + 1 + bool(margins.delay)))
        poles = spectral_radius(box.closed(law.gain)[0])
        rows |= dict(
            zip(
                corners, zip(poles, vertex_costs(box, law.gain) / nominal, strict=True), strict=True
            )
        )
    if rows:
        page.table(
            ("actuator gain", "periods late", "largest closed pole", "cost ÷ nominal"),
            ((*corner, *figures) for corner, figures in sorted(rows.items())),
        )


def add_bound(page: Page, design: Design) -> None:
    """State the bound, and its reach."""
    law, count = design.law, len(design.problem.A)
    page.heading("The certified bound")
    covered = (
        f"every fixed model in the convex hull of the {count} vertices, that is, any blend of them"
    )
    page.text(
        "The H2 norm measures how much random disturbances stir up the weighted errors and "
        f"commands. The squared H2 norm is at most {law.bound:.6g}, and the loop "
        f"is stable, for {covered if count > 1 else 'the one model that the gain was made for'}. "
        "A separate check, which does not trust the solver, has confirmed the proof."
    )
    if law.margins.gain > 1 or law.margins.delay:
        page.text(f"The same holds for each vertex with {law.margins.certified()}.")
    if count > 1 and not design.candidates.validation:
        page.text("The paper's polytope need not contain the models that it was built from.")
    page.text("The bound is about those linear models. It does not cover:")
    page.items(
        (
            "the true plant, which the models only approximate;",
            "saturation, rate limits, or more latency than the margin;",
            "the moves themselves, since it is about the feedback that keeps the plant on them;",
            "states outside the region that the data covered;",
            "a plant that changes while it runs.",
        )
    )
