"""A designed control law: the content of the controller file and of the ``gain`` topic."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..documents import decoding, encode, read_array
from ..identification.observables import Dictionary
from ..numerics import Array, nonzero
from ..options import ranges
from ..options.declaration import number, positive
from .margins import Margins


@dataclass(frozen=True, eq=False)
class Law:
    """``u = S [g; integrals]``, with all that is needed to run it and to supervise it."""

    dictionary: Dictionary
    dt: float
    gain: Array
    integral: tuple[int, ...]
    limits: Array
    """The lowest and highest value of each input."""
    bound: float
    predictor: Array
    """The nominal model's rows of ``[A B]`` for the state."""
    error: Array
    """The RMS one-step error of each state, in training."""
    region: Array
    """The lowest and highest value of each state, in training."""
    certificate: dict[str, Any]
    """How the gain was designed, and the matrices that its bound is about."""
    margins: Margins = Margins()

    def steady_input(self, reference: Array) -> Array:
        """Return the input under which the nominal model stays nearest to `reference`."""
        d = self.dictionary
        g = d.lift(d.at_rest(reference, np.zeros(d.p)))
        drift = self.predictor[:, : d.size] @ g - reference
        weights = 1 / nonzero(self.region[1] - self.region[0])
        effect = weights[:, None] * d.held_input_effect(self.predictor)
        sizes = nonzero(np.linalg.norm(effect, axis=0))
        return np.linalg.lstsq(effect / sizes, -weights * drift, 1e-2)[0] / sizes

    def to_json(self) -> str:
        """Return the controller file's text, which is also the ``gain`` message."""
        body = {
            "dt": self.dt,
            "bound": self.bound,
            "observables": self.dictionary.labels,
            "gain": self.gain,
            "integral": self.integral,
            "input_limits": [[v if np.isfinite(v) else None for v in r] for r in self.limits.T],
            "dictionary": self.dictionary.to_document(),
            "predictor": self.predictor,
            "error": self.error,
            "region": self.region,
            "certificate": self.certificate,
        }
        if self.margins.disk is None:
            body["version"] = 1
        else:
            body["margins"] = asdict(self.margins)
        return encode("controller", body, sealed=True)

    @classmethod
    def from_json(cls, text: str, observables: Callable[..., Any] | None = None) -> "Law":
        """Read a controller file's text."""
        with decoding("controller", text, sealed=True) as stored:
            d = Dictionary.from_document(stored["dictionary"], observables)
            integral = tuple(stored["integral"])
            if not all(type(index) is int and 0 <= index < d.n for index in integral):
                raise ValueError("it integrates something that is not a state")
            limits = [
                [-np.inf if low is None else float(low), np.inf if high is None else float(high)]
                for low, high in stored["input_limits"]
            ]
            return cls(
                d,
                positive(stored["dt"]),
                read_array(stored["gain"], d.p, d.size + len(integral)),
                integral,
                ranges("input_limits", limits, d.p),
                number(0)(stored["bound"]),
                read_array(stored["predictor"], d.n, d.size + d.p),
                read_array(stored["error"], d.n),
                read_array(stored["region"], 2, d.n),
                dict(stored["certificate"]),
                Margins.from_document(stored["margins"]) if stored["version"] > 1 else Margins(),
            )
