"""What the data says against a design, short of refusing it."""

from collections.abc import Iterator

from ..data.episodes import Data
from .checks import excitation
from .dead_time import hidden_lag
from .holding import needs_holding
from .observables import Dictionary

DEAD_TIME = "The plant seems to have a dead time"


def _outside(data: Data, d: Dictionary) -> Iterator[str]:
    for signal, names, point, option in (
        ("x", d.state_names, d.x0, "operating_point"),
        ("u", d.input_names, d.u0, "operating_input"),
    ):
        for i, (name, low, high) in enumerate(zip(names, *data.extent(signal), strict=True)):
            wraps = signal == "x" and i in d.angles
            if not wraps and max(low - point[i], point[i] - high) > (high - low) / 10:
                yield (
                    f"The operating point of {name}, {point[i]:g}, lies outside the data "
                    f"({low:.4g} to {high:.4g}). Set {option}, or record nearer to it."
                )


def _feedback(data: Data, d: Dictionary) -> list[str]:
    return [
        f"Feedback explains nearly all of {name}: only {share:.1%} of it is excitation. "
        "Add a larger independent signal."
        for name, share in zip(d.input_names, excitation(data.spans, d), strict=True)
        if share < 0.05
    ]


def data_doubts(data: Data, d: Dictionary) -> tuple[str, ...]:
    """Return the doubts that need no model of the plant; the paper's recipe gets only these."""
    return (*_outside(data, d), *_feedback(data, d))


def model_doubts(data: Data, d: Dictionary) -> list[str]:
    """Return a sentence for each reason to doubt a model in the dictionary `d`."""
    found = _feedback(data, d)
    if lag := hidden_lag(data, d, d.delays):
        found.append(
            f"{DEAD_TIME} of {lag} samples, and the model has {d.delays} delays. Use a dt of "
            f"{data.dt * -(-lag // 10):g} s, or more delays and more data."
        )
    return found


def doubts(data: Data, d: Dictionary) -> tuple[str, ...]:
    """The same for a design, which also needs a sound operating point."""
    found = list(_outside(data, d))
    if not found and needs_holding(data, d):
        found.append(
            f"The operating input {d.u0} does not hold the operating point. Set operating_point "
            "and leave operating_input to be estimated, or add integral action."
        )
    return (*found, *model_doubts(data, d))
