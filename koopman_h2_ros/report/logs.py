"""The report on a model, or a design, from logs."""

import numpy as np

from ..assessment.evidence import Evidence
from ..assessment.residuals import Correlations
from ..assessment.validation import Validation
from ..assessment.verdict import Verdict
from ..data.episodes import Data, count_pairs
from ..identification.checks import excitation
from ..identification.inverse.learning import Learnt
from ..identification.model import Model
from ..identification.observables import Dictionary
from ..identification.windows import thin
from ..synthesis.design import Design
from ..synthesis.joints.design import JointDesign
from . import certificate, joints, plots
from .moves import add_predicted_loop
from .page import Page

_SHOWN = 1000


def _add_prediction(page: Page, validation: Validation, d: Dictionary, dt: float) -> None:
    page.heading("Free-run prediction on held-out data")
    page.text(
        "In a free run a model is given only the commands, and must predict the states from them. "
        + (
            "For this test each model was fitted again without the last quarter of the data in "
            "which the inputs act, and was run on that held-out quarter"
            if validation.held_out
            else "The inputs move too seldom to hold any data out, so each model was run on its "
            "own data"
        )
        + f", for up to {validation.horizon} step(s) at a time. The verdict is about this one: "
        f"{validation.judged}."
    )
    runs = {"measured": validation.truth, **validation.runs}
    shown = {name: run[:_SHOWN] for name, run in runs.items()}
    page.figure("measured and predicted states", plots.signals, dt, d.state_names, shown)
    page.table(
        ("state", "standard deviation", *(f"RMSE, {name}" for name in validation.errors)),
        zip(d.state_names, validation.spread, *validation.errors.values(), strict=True),
    )


def _add_residuals(page: Page, seen: Correlations | None, d: Dictionary) -> None:
    page.heading("The residuals against past and future inputs")
    if seen is None:
        page.text("The episodes are too short for this test.")
        return
    page.text(
        "A residual is the error of predicting one step ahead. A good model's residuals have "
        "nothing to do with the inputs, so these correlations stay in the band. A peak on the left "
        "means that the model misses some of an input's effect. A peak on the right means "
        "feedback, or an input that was logged late."
    )
    names = d.state_names, d.input_names
    page.figure(
        "residuals and inputs", plots.correlations, *names, seen.lags, seen.values, seen.band
    )


def _add_data(
    page: Page, data: Data, d: Dictionary, logs: list[str], notes: list[str], excited: bool = True
) -> None:
    page.heading("The data's coverage" + " and excitation" * excited)
    page.text(
        f"{count_pairs(data.spans):,} samples, {data.dt:g} s apart, in {len(data.episodes):,} "
        f"episode(s), from {', '.join(logs)}."
    )
    page.items(notes)
    page.signals()
    names, spans = d.state_names + d.input_names, thin(data.spans, 50_000)
    samples = np.concatenate([np.hstack([e.x[a:b], e.u[a:b]]) for e, a, b in spans])
    point = np.append(d.x0, d.u0)
    page.text("The line marks the operating point. Trust nothing where the bars are empty.")
    page.figure("histograms of the signals", plots.coverage, names, samples, point)
    low, high = np.hstack([data.extent("x"), data.extent("u")])
    if not excited:
        page.table(("signal", "lowest", "highest"), zip(names, low, high, strict=True))
        return
    shares = [""] * d.n + [f"{share:.1%}" for share in excitation(data.spans, d)]
    page.table(
        ("signal", "lowest", "highest", "operating point", "excitation"),
        zip(names, low, high, point, shares, strict=True),
    )
    page.text(
        "Excitation is the share of an input's movement that does not merely follow from the "
        "measurements, as feedback does. Only that share shows what the input does to the plant."
    )
    longest = max((episode.u for episode in data.episodes), key=len)[:200_000]
    if len(longest) >= 64:
        page.figure("spectra of the inputs", plots.spectra, data.dt, d.input_names, longest)


def _add_poles(page: Page, model: Model) -> None:
    page.text("The least stable poles of the model, linearised at the operating point:")
    page.table(
        ("pole (rad/s)", "frequency (Hz)", ""),
        (
            (
                f"{s.real:.4g}" + f" ± {s.imag:.4g}j" * bool(s.imag),
                abs(s) / (2 * np.pi),
                "unstable" * bool(s.real > 0),
            )
            for s in model.poles[model.poles.imag >= 0][:6]
        ),
    )


def model_of(result: Model | Design) -> Model:
    """Return the model, or a design's nominal one."""
    if isinstance(result, Model):
        return result
    law = result.law
    return Model(law.dictionary, law.predictor, np.zeros(law.dictionary.n), law.dt)


def log_report(
    data: Data,
    result: Model | Design | JointDesign,
    evidence: Evidence | Learnt,
    verdict: Verdict,
    logs: list[str],
    notes: list[str],
) -> Page:
    """Return the report."""
    designed = not isinstance(result, Model)
    page = Page(
        "Controller design from logs" if designed else "Model identified from logs",
        data.episodes[0].state_names,
        data.episodes[0].input_names,
    )
    page.box(*verdict)
    add_evidence(page, data, result, evidence, logs, notes)
    return page


def add_evidence(
    page: Page,
    data: Data,
    result: Model | Design | JointDesign,
    evidence: Evidence | Learnt,
    logs: list[str],
    notes: list[str],
) -> None:
    """Add all that the verdict rests on."""
    if isinstance(evidence, Learnt):
        d = (result if isinstance(result, Model) else result.law).dictionary
        joints.add_model(page, evidence, d)
        _add_data(page, data, d, logs, notes, excited=False)
        if isinstance(result, JointDesign):
            joints.add_certificate(page, result)
        return
    assert not isinstance(result, JointDesign)
    design, model = result if isinstance(result, Design) else None, model_of(result)
    d = model.dictionary
    _add_prediction(page, evidence.validation, d, data.dt)
    _add_residuals(page, evidence.correlations, d)
    _add_data(page, data, d, logs, notes)
    if design:
        certificate.add_choice(page, design)
        certificate.add_vertices(page, design)
        _add_poles(page, model)
        certificate.add_margins(page, design)
        add_predicted_loop(page, design.law)
        certificate.add_bound(page, design)
    else:
        page.heading("What was chosen, and why")
        page.text(" ".join(model.notes) or f"The dictionary is fixed: {d.describe()}.")
        page.heading("Poles")
        page.figure("poles", plots.poles, {"the model": np.exp(model.poles * model.dt)})
        _add_poles(page, model)
