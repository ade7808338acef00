"""The report's section on the predicted closed loop: a planned move there and back."""

from ..law.law import Law
from . import plots
from .page import Page
from .prediction import example_move, predict_move


def add_predicted_loop(page: Page, law: Law) -> None:
    """Show a move as planned, and as the loop makes it on models and at the margins."""
    if law.planning is None:
        return
    d, models, margins = law.dictionary, law.planning.models, law.margins
    goals, model = example_move(law), models.best
    plants = {f"model of half {i}": (half, 1.0, 0) for i, half in enumerate(models.halves, 1)}
    plants = plants or {"the model": (model, 1.0, 0)}
    if margins.gain > 1 or margins.delay:
        plants["strongest and latest"] = (model, margins.gain, margins.delay)
        plants["weakest"] = (model, 1 / margins.gain, 0)
    moves = {name: predict_move(law, goals, *plant) for name, plant in plants.items()}
    first = next(iter(moves.values()))
    page.heading("The predicted closed loop")
    page.text(
        "This is a simulated move across part of the recorded range and back. The plan is the "
        f"motion of the controller's own model of the plant ({models.describe()}). The other "
        "curves show the loop following it, on models of the data."
    )
    page.items(first.notes)
    runs = {"plan": first.planned} | {name: move.signals for name, move in moves.items()}
    names = d.state_names + d.input_names
    page.figure("the predicted closed loop", plots.signals, law.dt, names, runs)
