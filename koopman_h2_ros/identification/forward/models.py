"""The forward models of one plant, as a controller holds and stores them."""

from dataclasses import dataclass
from typing import Any

from ..observables import Dictionary
from ..terms import label
from .dynamics import Dynamics


@dataclass(frozen=True, eq=False)
class ForwardModels:
    """A linear model; a lifted one, if it predicts better; and the better one from each half."""

    linear: Dynamics
    lifted: Dynamics | None = None
    halves: tuple[Dynamics, ...] = ()

    @property
    def best(self) -> Dynamics:
        """The one that predicts best."""
        return self.lifted or self.linear

    def describe(self) -> str:
        """Summarise that."""
        d = self.linear.signals
        names = [label(term, [*d.labels, *d.input_names]) for term in self.best.terms.products]
        return d.describe(names)

    def to_document(self) -> dict[str, Any]:
        """Return plain data. It has the halves of a lifted model only."""
        return {
            "linear": self.linear.to_document(),
            "lifted": self.lifted and self.lifted.to_document(),
            "halves": [half.rows for half in self.halves if self.lifted],
        }

    @classmethod
    def from_document(cls, stored: dict[str, Any], d: Dictionary) -> "ForwardModels":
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
