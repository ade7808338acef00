"""The report on a demo: the loop as it ran over ROS, and the paper's comparisons."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..controller import Controller
from ..data.episodes import Data, Episode
from ..errors import KoopmanError
from ..law.law import Law
from ..numerics import Array
from ..options import DesignOptions
from ..pipeline import gain_stage, identification_stage
from ..plants import KdV, Plant
from ..synthesis.design import Design
from . import certificate, plots
from .page import Page

METHODS = {"robust": "robust H2", "nominal": "nominal H2", "lqr": "LQR"}


@dataclass(frozen=True)
class Demo:
    """What a demo was asked for, and what came back over ROS."""

    name: str
    plant: Plant
    start: Array
    steps: int
    options: DesignOptions
    data: Data
    law: Law
    run: Episode

    @property
    def diverged(self) -> bool:
        """Whether the simulator gave up on the run."""
        return self.run.pairs < self.steps


def _designs(demo: Demo) -> tuple[dict[str, Design], list[str]]:
    """Design by each method, and by the paper's recipe; name those that fail."""
    options, found, failures = demo.options, {}, []
    candidates = identification_stage(demo.data, options)[0]
    cases = {
        name: (candidates, replace(options, method=method)) for method, name in METHODS.items()
    }
    if candidates.validation:
        degree = 1 if isinstance(demo.plant, KdV) else None
        paper = replace(options, preset="paper", method="robust", degree=degree)
        cases["the paper's robust H2"] = identification_stage(demo.data, paper)[0], paper
    for name, case in cases.items():
        try:
            found[name] = gain_stage(*case)
        except KoopmanError as error:
            if name == METHODS[options.method]:
                raise
            failures.append(f"{name} gave no gain: {error}")
    return found, failures


def _running_cost(design: Design, x: Array, u: Array) -> Array:
    z = np.hstack([x[: len(u)] @ design.objective.state.T, u @ design.objective.input.T])
    return np.cumsum((z**2).sum(axis=1))


def _vertex_errors(demo: Demo, design: Design) -> dict[str, Array]:
    """Run each vertex's lifted linear model beside the true plant, under new random inputs."""
    plant, d, rng = demo.plant, design.law.dictionary, np.random.default_rng(demo.options.seed)
    u = rng.uniform(-1, 1, (d.delays + min(50, demo.steps // 4), 20, d.p))
    states = [plant.draw(rng, 20)]
    for row in u:
        states.append(plant.step(states[-1], row))
    x = plant.measure(np.array(states)) - d.x0
    past = np.concatenate([*x[d.delays :: -1], *u[: d.delays][::-1]], axis=1)
    errors = {}
    for number, rows in enumerate(design.polytope.vertices[:8], 1):
        (A, B), g, found = d.complete(rows[:, : d.size + d.p]), d.lift(past.T), [0.0]
        for k in range(d.delays, len(u)):
            g = A @ g + B @ u[k].T
            found.append(float(np.sqrt(((g[: d.n] - x[k + 1].T) ** 2).mean())))
        pooled = bool(design.candidates.validation) and number == len(design.polytope.vertices)
        errors[f"vertex {number}" + " (pooled)" * pooled] = np.array(found)
    return errors


def _add_comparison(page: Page, demo: Demo, designs: dict[str, Design], own: Design) -> None:
    plant, d = demo.plant, demo.law.dictionary
    # Regulating to the operating point takes the feedback alone.
    laws = {name: Controller(replace(v.law, planning=None)).step for name, v in designs.items()}
    runs = {name: plant.run(law, demo.start, demo.steps) for name, law in laws.items()}
    runs["no control"] = plant.run(lambda _: np.zeros(d.p), demo.start, demo.steps)
    costs = {name: _running_cost(own, plant.measure(x), u) for name, (x, u) in runs.items()}
    page.table(
        ("design", "dictionary", "certified bound", "cost on the true plant"),
        (
            (name, designs[name].law.dictionary.describe(), designs[name].law.bound, cost[-1])
            if name in designs
            else (name, "", "", cost[-1])
            for name, cost in costs.items()
        ),
    )
    lines = {
        name: np.column_stack([plant.measure(x)[:-1], u, costs[name]])
        for name, (x, u) in runs.items()
    }
    names = (*d.state_names, *d.input_names, "running cost")
    page.figure("states, inputs and running cost", plots.signals, plant.dt, names, lines)
    if isinstance(plant, KdV):
        fields = {name: x for name, (x, _) in runs.items()}
        page.figure("the waves over place and time", plots.space_time, plant.dt, fields)


def write_report(path: Path, demo: Demo) -> list[str]:
    """Write the report, and return its summary."""
    designs, failures = _designs(demo)
    own, run, d = designs[METHODS[demo.options.method]], demo.run, demo.law.dictionary
    sizes = np.sqrt((run.x**2).mean(axis=1))
    final, seconds = sizes[-len(sizes) // 10 :].mean(), run.pairs * demo.plant.dt
    tone = "bad" if demo.diverged else "good" if final < 0.25 * sizes[0] else "care"
    outcome = {"good": "was regulated", "care": "did not settle", "bad": "diverged"}[tone]
    summary = [
        f"The plant {outcome}: its RMS measurement went from {sizes[0]:.3g} to {final:.3g} in "
        f"{seconds:.3g} s, at a cost of {_running_cost(own, run.x, run.u)[-1]:.4g}.",
        f"Observables: {d.describe()}; from {own.candidates.samples:,} samples.",
        f"Certified bound on the models' squared H2 norm: {demo.law.bound:.4g}.",
        str(demo.law.margins),
        *own.law.certificate["warnings"],
    ]
    options = demo.options
    page = Page(
        f"{demo.name}: {options.preset} preset, {METHODS[options.method]}, seed {options.seed}"
    )
    page.box(tone, summary[0], summary[1:])
    page.heading("The closed loop, as it ran over ROS")
    lines = {"over ROS": np.hstack([run.x[:-1], run.u])}
    page.figure(
        "the loop over ROS", plots.signals, demo.plant.dt, d.state_names + d.input_names, lines
    )
    page.heading("Robust H2, nominal H2 and LQR")
    page.text(
        "Each was designed from the samples that crossed ROS, and simulated without noise from "
        "the same start. Nominal H2 and LQR use one model, on which they share an optimum, so "
        "their lines may coincide. Bounds under different presets have different disturbances, "
        "and do not compare."
    )
    page.items(failures)
    _add_comparison(page, demo, designs, own)
    page.heading("Prediction error of each vertex")
    page.text("Each vertex's linear model beside the true plant, over 20 new random experiments.")
    page.figure("prediction error", plots.vertex_errors, demo.plant.dt, _vertex_errors(demo, own))
    certificate.add_choice(page, own)
    certificate.add_vertices(page, own)
    certificate.add_margins(page, own)
    certificate.add_bound(page, replace(own, law=demo.law))
    page.save(path)
    return summary
