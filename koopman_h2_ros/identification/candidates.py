"""What identification hands to synthesis: the content of the ``polytope`` topic.

The best dictionary depends on the weights, which belong to synthesis and can change at run
time. So there is a polytope for each dictionary still in the running, with
held-out models to validate them on.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..documents import encode, read_array
from ..numerics import Array
from ..options.declaration import choice, positive
from .forward.dynamics import Dynamics
from .forward.models import ForwardModels
from .observables import Dictionary


@dataclass(frozen=True, eq=False)
class Polytope:
    """The models of one dictionary. Each is stored as its `fitted` rows of ``[A B B_w]``."""

    dictionary: Dictionary
    vertices: Array
    nominal: Array
    """The model of the baselines: fitted to all the data, or to the first set in the paper."""
    halves: Array
    """One model for each half of the data."""
    shifted_Bw: Array
    """The rows of B_w for the observables that only shift."""
    scale: Array
    """The typical size of each observable."""
    error: Array
    """The RMS one-step error of each state."""

    regional: Array | None = None
    """The nominal model with the inputs' effects where in the data they are least and greatest.
    These shape the gain, and are not certified."""

    @property
    def log_error(self) -> float:
        """The mean logarithm of `error`, by which dictionaries compare in any units."""
        return float(np.log(self.error).mean())

    def linearised(self) -> "Polytope":
        """Return the nominal model alone, linearised at the operating point."""
        d = self.dictionary
        A, B = d.linearise(self.nominal[:, : d.size + d.p])
        rows = np.hstack([A, B, np.eye(d.depth, d.n)])[None, : d.n]
        linear, shifted = d.linear(), np.zeros((d.depth - d.n, d.n))
        return Polytope(
            linear, rows, rows[0], rows[[0, 0]], shifted, self.scale[: d.depth], self.error
        )


@dataclass(frozen=True, eq=False)
class ValidationModels:
    """Nonlinear models on which a gain is simulated, one fitted to each half of the data."""

    dictionary: Dictionary
    """The one that predicts best. The models and the starts have its history."""
    rows: Array
    starts: Array
    """Histories taken from each half, (2, depth, starts)."""
    box: Array
    """The lowest and highest history in the data; the terms are not extrapolated past it."""
    noise: Array
    """An estimate of the standard deviation of each state's measurement noise."""

    @cached_property
    def halves(self) -> list[Dynamics]:
        """The two models."""
        d = self.dictionary
        box = np.pad(self.box, ((0, 0), (0, d.p)))
        return [replace(Dynamics.of_dictionary(d, rows, 0 * d.x0), box=box) for rows in self.rows]

    @classmethod
    def from_document(
        cls, stored: dict[str, Any], observables: Callable[..., Any] | None
    ) -> "ValidationModels":
        """Read them."""
        d = Dictionary.from_document(stored["dictionary"], observables)
        return cls(
            d,
            read_array(stored["rows"], 2, d.n, d.size + d.p),
            read_array(stored["starts"], 2, d.depth, -1),
            read_array(stored["box"], 2, d.depth),
            read_array(stored["noise"], d.n),
        )


@dataclass(frozen=True, eq=False)
class Candidates:
    """Candidate polytopes, simplest first, and facts about their data."""

    dt: float
    preset: str
    polytopes: list[Polytope]
    validation: ValidationModels | None
    region: Array
    """The lowest and highest value of each state in the data."""
    input_region: Array
    """The same for each input."""
    samples: int
    outliers: int
    """Samples left out, beside those used, as spikes or knocks."""
    warnings: tuple[str, ...] = ()
    """What the assessment holds against the data,"""
    grave: tuple[str, ...] = ()
    """those of them that forbid trust,"""
    accuracy: tuple[float, ...] = ()
    """and for each polytope, the worst state's free-run error on held-out data, over its spread."""
    planning: ForwardModels | None = None
    deviations: Polytope | None = None
    """Of the plant's deviation from the `planning` model; None if the user has fixed the terms."""
    best_accuracy: float | None = None
    """As `accuracy`, for the model that the data was judged by."""
    local: "Candidates | None" = None
    """The same from the samples near the operating point alone, where those fit far better."""

    def _body(self) -> dict[str, Any]:
        body = {item.name: getattr(self, item.name) for item in fields(self)}
        del body["validation"]
        return body | {
            "polytopes": [_dump(polytope) for polytope in self.polytopes],
            "judge": self.validation and _dump(self.validation),
            "planning": self.planning and self.planning.to_document(),
            "deviations": self.deviations and _dump(self.deviations),
            "local": self.local and self.local._body(),
        }

    def to_json(self) -> str:
        """Return the ``polytope`` message."""
        return encode("polytope", self._body() | {"version": 2})  # version 3 is for joints

    @classmethod
    def from_document(
        cls, stored: dict[str, Any], observables: Callable[..., Any] | None
    ) -> "Candidates":
        """Read a message's content."""
        polytopes = [_read_polytope(item, observables) for item in stored["polytopes"]]
        d, validation, best = polytopes[0].dictionary, stored["judge"], stored["best_accuracy"]
        preset = choice("default", "paper")(stored["preset"])
        if (preset == "default") != bool(validation):
            raise ValueError("only the default preset has validation models, and it needs them")
        return cls(
            positive(stored["dt"]),
            preset,
            polytopes,
            validation and ValidationModels.from_document(validation, observables),
            read_array(stored["region"], 2, d.n),
            read_array(stored["input_region"], 2, d.p),
            int(stored["samples"]),
            int(stored["outliers"]),
            tuple(map(str, stored["warnings"])),
            tuple(map(str, stored["grave"])),
            tuple(map(float, stored["accuracy"])),
            stored["planning"] and ForwardModels.from_document(stored["planning"], d),
            stored["deviations"] and _read_polytope(stored["deviations"], observables),
            None if best is None else float(best),
            stored["local"] and cls.from_document(stored["local"], observables),
        )


def _dump(part: Any) -> dict[str, Any]:
    body = {item.name: getattr(part, item.name) for item in fields(part)}
    return body | {"dictionary": part.dictionary.to_document()}


def _read_polytope(stored: dict[str, Any], observables: Callable[..., Any] | None) -> Polytope:
    d = Dictionary.from_document(stored["dictionary"], observables)
    nominal = read_array(stored["nominal"], len(d.fitted), -1)
    shifted = (d.depth - d.n, nominal.shape[1] - d.size - d.p)
    return Polytope(
        d,
        read_array(stored["vertices"], -1, *nominal.shape),
        nominal,
        read_array(stored["halves"], 2, *nominal.shape),
        read_array(stored["shifted_Bw"], *[-1] * (1 + bool(shifted[0]))).reshape(shifted),
        read_array(stored["scale"], d.size),
        read_array(stored["error"], d.n),
        read_array(stored["regional"], -1, *nominal.shape) if stored["regional"] else None,
    )
