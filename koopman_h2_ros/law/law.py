"""The law of any plant: a gain on its observables, and a forward model under a governor."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..documents import encode, read_array
from ..errors import OptionError
from ..identification.forward.dynamics import Dynamics
from ..identification.forward.models import ForwardModels
from ..identification.observables import Dictionary
from ..numerics import Array, nonzero, spectral_radius, wrap
from ..upgrades import as_controller_version
from .base import CertifiedLaw
from .setup import Setup
from .tables import Moves, Tables


@dataclass(frozen=True, eq=False)
class Law(CertifiedLaw):
    """The content of a controller file of version 1 to 3."""

    gain: Array
    """S, on the observables and then the integrals."""
    integral: tuple[int, ...]
    predictor: Array
    """The nominal model's rows of ``[A B]`` for the state."""
    error: Array
    """The RMS one-step error of each state, in training."""
    planning: Setup | None = None
    """Absent under the paper's preset, and from files of version 1."""
    moves: Moves | None = None
    """Stored from version 3 on. Any other law gets them when it is put to use."""
    version: int = 3
    """That of its file, so that a file that is saved again is the same file."""

    @cached_property
    def setup(self) -> Setup:
        """`planning`; or, for a law that has none, what its trajectories are made from."""
        if self.planning:
            return self.planning
        d = self.dictionary
        A, B = d.linearise(self.predictor)
        model = Dynamics(d.linear(), np.hstack([A, B, np.zeros((d.depth, 1))])[: d.n])
        feedback = self.gain[:, : d.size] @ d.slope()
        slowest = np.clip(spectral_radius(A + B @ feedback), 0.5, 0.999)
        spans = nonzero(np.ptp(self.region, axis=0) / 2)
        reach = np.minimum(
            np.ptp(self.limits.inputs, axis=0) / 2, nonzero(np.abs(feedback[:, : d.n]) @ spans)
        )
        return Setup(
            ForwardModels(model),
            d.linear(),
            feedback,
            self.integral,
            np.diag(1 / spans),
            np.diag(1 / reach),
            np.hstack([self.region, [d.u0 - reach, d.u0 + reach]]),
            periods=float(np.log(0.1) / np.log(slowest)),
        )

    @property
    def held(self) -> list[int]:
        """The states that a reference is for."""
        return self.setup.held

    @property
    def spans(self) -> Array:
        """Half the data's range, of each state and then each input."""
        return self.setup.spans

    @property
    def response(self) -> float:
        """The steps that a move takes, if no limit slows it."""
        return self.setup.response

    @property
    def observables(self) -> list[str]:
        """The name of each column of S."""
        d = self.dictionary
        return d.labels + [f"integral({d.state_names[i]})" for i in self.integral]

    def describe(self) -> str:
        """Summarise the law in a line."""
        return self.dictionary.describe()

    @property
    def outdated(self) -> str:
        """Why a new tuning would be better, if this is a law for `joints`."""
        if not self.certificate.get("command_interface"):
            return ""
        return (
            "This controller has no inverse model of its joints, so it is good only slowly and "
            "near where it was tuned. A new tuning, with `urdf`, is better."
        )

    @cached_property
    def steadying(self) -> Array:
        """The matrix from the nominal model's drift in a step to the input that best stops it."""
        weights = 1 / nonzero(self.region[1] - self.region[0])
        effect = weights[:, None] * self.dictionary.held_input_effect(self.predictor)
        sizes = nonzero(np.linalg.norm(effect, axis=0))
        return np.asarray(-np.linalg.pinv(effect / sizes, 1e-2) * weights / sizes[:, None])

    def _steady_input(self, reference: Array) -> Array:
        """Return the input under which the nominal model stays nearest to `reference`."""
        d = self.dictionary
        g = d.lift(d.at_rest(reference, np.zeros(d.p)))
        return self.steadying @ (self.predictor[:, : d.size] @ g - reference)

    def resting_at(self, reference: Array) -> Array:
        """Return the state and input with which a reference goes straight into the gain."""
        d = self.dictionary
        target = reference - d.x0
        target[list(d.angles)] = wrap(target[list(d.angles)])
        with np.errstate(all="ignore"):
            finite = np.isfinite(d.lift(d.at_rest(target, d.u0))).all()
            if not (finite and np.isfinite(holding := self._steady_input(target)).all()):
                raise OptionError(f"the model overflows at the reference {reference}")
        return np.append(d.x0 + target, d.u0 + holding)

    def to_json(self) -> str:
        """Return the controller file's text, which is also the ``gain`` message."""
        body = {
            "dt": self.dt,
            "bound": self.bound,
            "observables": self.dictionary.labels,
            "gain": self.gain,
            "integral": self.integral,
            **self.limits.to_document(),
            "dictionary": self.dictionary.to_document(),
            "predictor": self.predictor,
            "error": self.error,
            "region": self.region,
            "certificate": self.certificate,
        }
        body["margins"] = asdict(self.margins)
        body["planning"] = self.planning and self.planning.to_document()
        if self.planning and self.moves:
            body["moves"] = {kind: t.to_document() for kind, t in self.moves._asdict().items()}
        version = min(self.version, 3 if "moves" in body else 2)
        return encode("controller", as_controller_version(body, version), sealed=True)

    @classmethod
    def from_document(cls, stored: dict[str, Any], observables: Callable[..., Any] | None) -> "Law":
        """Read a controller file's content."""
        d = Dictionary.from_document(stored["dictionary"], observables)
        integral = tuple(stored["integral"])
        if not all(type(index) is int and 0 <= index < d.n for index in integral):
            raise ValueError("it integrates something that is not a state")
        setup, moves = (
            stored["planning"] and Setup.from_document(stored["planning"], d, integral),
            None,
        )
        if stored["moves"] is not None:
            moves = Moves(*(Tables.from_document(stored["moves"][k], setup) for k in Moves._fields))
        return cls(
            *cls.shared_from_document(stored, d),
            read_array(stored["gain"], d.p, d.size + len(integral)),
            integral,
            read_array(stored["predictor"], d.n, d.size + d.p),
            read_array(stored["error"], d.n),
            setup or None,
            moves,
            stored["version"],
        )
