"""The models that moves are planned on, as a controller holds and stores them."""

from dataclasses import dataclass
from typing import Any

from .dynamics import Dynamics, Products
from .observables import Dictionary


@dataclass(frozen=True, eq=False)
class PlanningModels:
    """A linear model; a lifted one, if it predicts better; and the same from each half."""

    linear: Dynamics
    lifted: Dynamics | None = None
    halves: tuple[Dynamics, ...] = ()

    def describe(self) -> str:
        """Summarise the model that plans are made on."""
        d = self.linear.signals
        if self.lifted is None or not isinstance(self.lifted.terms, Products):
            return d.describe()
        names = self.lifted.terms.labels([*d.labels, *d.input_names])
        listed = ", ".join(names) if len(names) <= 6 else f"{len(names)} nonlinear terms"
        return d.describe().replace("linear", listed)

    def to_document(self) -> dict[str, Any]:
        """Return the models as plain data."""
        return {
            "linear": self.linear.to_document(),
            "lifted": self.lifted and self.lifted.to_document(),
            "halves": [half.rows for half in self.halves],
        }

    @classmethod
    def from_document(cls, stored: dict[str, Any], d: Dictionary) -> "PlanningModels":
        """Read stored models of the signals of `d`."""
        linear = Dynamics.from_document(stored["linear"], d)
        if not stored["lifted"]:
            return cls(linear)
        lifted, *halves = (
            Dynamics.from_document(stored["lifted"] | {"rows": rows}, d)
            for rows in (stored["lifted"]["rows"], *stored["halves"])
        )
        if lifted.width != linear.width or len(halves) != 2:
            raise ValueError("its planning models do not belong together")
        return cls(linear, lifted, tuple(halves))
