"""What the moves of a design are made from. It is stored in the controller file."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..documents import read_array
from ..identification.forward.models import ForwardModels
from ..identification.observables import MOBILE, Dictionary, completed
from ..numerics import LARGEST, Array, nonzero
from ..options import rates
from ..options.declaration import integer, number, positive
from ..options.design import MAX_DELAY_MARGIN
from .limits import Limits

_SHORTEST, _LONGEST = 24, 1200
"""The range of the prediction's length, in steps."""


@dataclass(frozen=True, eq=False)
class Setup:
    """The models, the cost of a move, and the feedback that a move will run under."""

    models: ForwardModels
    loop: Dictionary
    """The linear dictionary of the law's history,"""
    feedback: Array
    """and the law's gain on it, at the operating point."""
    integral: tuple[int, ...]
    state_weights: Array
    input_weights: Array
    region: Array
    """The lowest and highest value in the data, of each state and then each input."""
    periods: float
    """The loop's response time."""
    pace: float = 0.0
    """In periods: the time constant with which a set-point is approached, if one was asked for."""
    margins: tuple[float, int] = (1.0, 0)
    """The certified factor on the actuators' gain, and periods of latency."""
    rates: Array | None = None
    """The fastest that a move changes each input, per second, where a tuning has set that."""

    def __post_init__(self) -> None:  # as it is from a file, so that sums round alike
        object.__setattr__(self, "feedback", np.ascontiguousarray(self.feedback))

    @cached_property
    def spans(self) -> Array:
        """Half the data's range, of each state and then each input."""
        return nonzero(np.ptp(self.region, axis=0) / 2)

    @property
    def response(self) -> float:
        """The steps that a move takes, if no limit slows it."""
        return max(self.periods, 2.5 * self.pace)

    def of_moves(self, limits: Limits) -> Limits:
        """Return the limits that a move keeps. The feedback may use the whole `limits`."""
        if self.rates is None:
            return limits
        return replace(limits, rates=np.minimum(limits.rates, self.rates))

    def horizon(self, limits: Limits, dt: float) -> int:
        """Return the steps within which a move has died away."""
        limits = self.of_moves(limits)
        swing = np.minimum(np.ptp(limits.inputs, axis=0), 2 * self.spans[self.loop.n :])
        steps = 3 * self.response + 2 * (swing / (limits.rates * dt)).max()
        delays = max(self.loop.delays, self.models.linear.signals.delays)
        return int(np.clip(steps, _SHORTEST, _LONGEST)) + 2 * delays

    @cached_property
    def held(self) -> list[int]:
        """The states that a reference is for: those in `integral`, and more if inputs are left."""
        return self.completed(list(self.integral))

    @cached_property
    def rests(self) -> Array:
        """Columns that span the (x, u) at which the linear model rests, in units of `spans`."""
        model = self.models.linear
        return model.signals.rests(model.rows[:, :-1], self.spans)

    def can_rest_anywhere(self, state: int) -> bool:
        """Tell whether the inputs can hold a state at other values, as they cannot a speed."""
        return state in self.held or bool(np.linalg.norm(self.rests[state]) >= MOBILE)

    def completed(self, given: list[int]) -> list[int]:
        """Return `given`, and as many other states as the inputs can hold still beside them."""
        worth = np.linalg.norm(self.state_weights, axis=0) * self.spans[: self.loop.n] + 1e-300
        worth[list(self.integral)] = LARGEST
        return completed(self.rests[: self.loop.n], given, worth)

    def to_document(self) -> dict[str, Any]:
        """Return as plain data what a law does not hold already."""
        names = (
            "feedback",
            "state_weights",
            "input_weights",
            "region",
            "periods",
            "pace",
            "margins",
        )
        found = {"models": self.models.to_document()} | {n: getattr(self, n) for n in names}
        if self.rates is not None:
            found["rates"] = [rate if rate < np.inf else None for rate in self.rates.tolist()]
        return found

    @classmethod
    def from_document(cls, stored: dict[str, Any], d: Dictionary, integral: Any) -> "Setup":
        """Read the planning part of a law whose dictionary is `d`."""
        return cls(
            ForwardModels.from_document(stored["models"], d),
            d.linear(),
            read_array(stored["feedback"], d.p, d.depth),
            tuple(map(integer(0, d.n - 1), integral)),
            read_array(stored["state_weights"], -1, d.n),
            read_array(stored["input_weights"], -1, d.p),
            read_array(stored["region"], 2, d.n + d.p),
            positive(stored["periods"]),
            number(0)(stored["pace"]),
            (number(1)(stored["margins"][0]), integer(0, MAX_DELAY_MARGIN)(stored["margins"][1])),
            rates("rates", [np.inf if r is None else float(r) for r in stored["rates"]], d.p)
            if "rates" in stored
            else None,
        )
