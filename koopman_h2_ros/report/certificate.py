"""The sections that every report on a design has: the choice, the vertices and the bound."""

import numpy as np

from ..synthesis.riccati import vertex_costs
from ..synthesis.selection import Design
from . import plots
from .page import Page


def add_choice(page: Page, design: Design) -> None:
    """Say which observables were chosen, and why."""
    page.heading("What was chosen, and why")
    page.text(design.reason)
    if len(design.trials) > 1:
        page.table(
            ("dictionary", "observables", "held-out cost ÷ best", "runs diverged", "outcome"),
            (
                (
                    trial.polytope.dictionary.describe(),
                    trial.polytope.dictionary.size,
                    float(trial.score.mean()),
                    f"{trial.diverged:.0%}",
                    trial.outcome,
                )
                for trial in design.trials
            ),
        )


def add_vertices(page: Page, design: Design) -> None:
    """Show how far apart the certified models are."""
    problem, gain = design.problem, design.law.gain
    page.heading("Poles, and the spread of the vertices")
    closed = np.linalg.eigvals(problem.closed(gain)[0])
    sets = {"open loop": np.linalg.eigvals(problem.A), "closed loop": closed}
    page.text("Each colour is one vertex of the polytope. Poles inside the circle are stable.")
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


def add_bound(page: Page, design: Design) -> None:
    """State the bound, and its reach."""
    law, count = design.law, len(design.problem.A)
    page.heading("The certified bound")
    covered = f"every fixed model in the convex hull of the {count} vertices"
    page.text(
        f"The squared H2 norm from the disturbance to z is at most {law.bound:.6g}, and the loop "
        f"is stable, for {covered if count > 1 else 'the one model that the gain was made for'}. "
        "The proof was checked apart from the solver that found the gain."
    )
    if count > 1 and design.candidates.preset == "paper":
        page.text("The paper's polytope need not contain the models that it was built from.")
    page.text("The bound is about those linear models. It does not cover:")
    page.items(
        (
            "the true plant, which the models only approximate;",
            "saturation, rate limits, or delays that the data did not have;",
            "states outside the region that the data covered;",
            "a plant that changes while it runs.",
        )
    )
