"""A designed control law: the content of the controller file and of the ``gain`` topic."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..documents import VERSIONS, decoding, encode, read_array, read_text
from ..errors import FormatError, OptionError
from ..identification.dynamics import Dynamics
from ..identification.observables import Dictionary
from ..identification.planning_models import PlanningModels
from ..numerics import Array, nonzero, spectral_radius, wrap
from ..options.declaration import number, positive
from .limits import Limits
from .margins import Margins
from .setup import Setup
from .tables import Moves, Tables


@dataclass(frozen=True, eq=False)
class Law:
    """``u = S [g; integrals]``, with all that is needed to run it and to supervise it."""

    dictionary: Dictionary
    dt: float
    gain: Array
    integral: tuple[int, ...]
    limits: Limits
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
    planning: Setup | None = None
    """Absent under the paper's preset, and from files of version 1."""
    moves: Moves | None = None
    """Stored from version 3 on. Any other law gets them when it is put to use."""
    version: int = VERSIONS["controller"]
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
            PlanningModels(model),
            d.linear(),
            feedback,
            self.integral,
            np.diag(1 / spans),
            np.diag(1 / reach),
            np.hstack([self.region, [d.u0 - reach, d.u0 + reach]]),
            periods=float(np.log(0.1) / np.log(slowest)),
        )

    @property
    def tuned(self) -> bool:
        """Whether the law passed a trial on the robot."""
        return bool(self.certificate.get("tuned"))

    def as_tuned(self, safe_command: list[float] | str | None) -> "Law":
        """Return the law, marked so, with the safe command that it was tuned under."""
        marks = {"tuned": True, "safe_command": safe_command}
        return replace(self, certificate=self.certificate | marks)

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
        body["version"] = version = min(self.version, 3 if self.planning and self.moves else 2)
        if version == 1:
            del body["rate_limits"], body["state_limits"]
        else:
            body["margins"] = asdict(self.margins)
            body["planning"] = self.planning and self.planning.to_document()
        if version > 2 and self.moves:
            body["moves"] = {kind: t.to_document() for kind, t in self.moves._asdict().items()}
        return encode("controller", body, sealed=True)

    @classmethod
    def from_json(cls, text: str, observables: Callable[..., Any] | None = None) -> "Law":
        """Read a controller file's text."""
        with decoding("controller", text, sealed=True) as stored:
            d = Dictionary.from_document(stored["dictionary"], observables)
            integral = tuple(stored["integral"])
            if not all(type(index) is int and 0 <= index < d.n for index in integral):
                raise ValueError("it integrates something that is not a state")
            version, setup, moves = stored["version"], None, None
            if version > 2 or (version > 1 and stored["planning"]):
                setup = Setup.from_document(stored["planning"], d, integral)
            if version > 2 and setup:
                kinds = (stored["moves"][kind] for kind in Moves._fields)
                moves = Moves(*(Tables.from_document(kind, setup) for kind in kinds))
            return cls(
                d,
                positive(stored["dt"]),
                read_array(stored["gain"], d.p, d.size + len(integral)),
                integral,
                Limits.from_document(stored, d.n, d.p),
                number(0)(stored["bound"]),
                read_array(stored["predictor"], d.n, d.size + d.p),
                read_array(stored["error"], d.n),
                read_array(stored["region"], 2, d.n),
                dict(stored["certificate"]),
                Margins.from_document(stored["margins"]) if version > 1 else Margins(),
                setup,
                moves,
                version,
            )


def load_law(path: str | os.PathLike[str], observables: Callable[..., Any] | None) -> Law:
    """Read a controller file."""
    text = read_text(path)
    try:
        return Law.from_json(text, observables)
    except FormatError as error:
        raise FormatError(f"{path}: {error}") from None


def saved_law(path: str | None, observables: Callable[..., Any] | None) -> Law | None:
    """Return the controller at `save_to`, if there is a file."""
    return load_law(path, observables) if path and Path(path).expanduser().is_file() else None
