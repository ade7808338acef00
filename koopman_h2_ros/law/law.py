"""A designed control law: the content of the controller file and of the ``gain`` topic."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..documents import decoding, encode, read_array
from ..errors import OptionError
from ..identification.dynamics import Dynamics
from ..identification.observables import Dictionary
from ..identification.planning_models import PlanningModels
from ..numerics import Array, nonzero, spectral_radius, wrap
from ..options.declaration import number, positive
from ..planning.goals import SetPoint
from ..planning.plan import Plan
from .limits import Limits
from .margins import Margins
from .setup import Setup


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

    @cached_property
    def setup(self) -> Setup:
        """`planning`; or, for a law that has none, what its trajectories are planned with."""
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

    def as_tuned(self) -> "Law":
        """Return the law, marked so."""
        return replace(self, certificate=self.certificate | {"tuned": True})

    def steady_input(self, reference: Array) -> Array:
        """Return the input under which the nominal model stays nearest to `reference`."""
        d = self.dictionary
        g = d.lift(d.at_rest(reference, np.zeros(d.p)))
        drift = self.predictor[:, : d.size] @ g - reference
        weights = 1 / nonzero(self.region[1] - self.region[0])
        effect = weights[:, None] * d.held_input_effect(self.predictor)
        sizes = nonzero(np.linalg.norm(effect, axis=0))
        return np.linalg.lstsq(effect / sizes, -weights * drift, 1e-2)[0] / sizes

    def resting_at(self, reference: Array) -> Plan:
        """Return the plan of a plant that stays at `reference`, without the planner."""
        d = self.dictionary
        target = reference - d.x0
        target[list(d.angles)] = wrap(target[list(d.angles)])
        with np.errstate(all="ignore"):
            finite = np.isfinite(d.lift(d.at_rest(target, d.u0))).all()
            if not (finite and np.isfinite(holding := self.steady_input(target)).all()):
                raise OptionError(f"the model overflows at the reference {reference}")
        return Plan(0, (d.x0 + target)[None], (d.u0 + holding)[None])

    def resting_near(self, x: Array) -> Plan:
        """The same for the point of rest that is nearest to a measurement, which may be moving."""
        d, setup = self.dictionary, self.setup
        held, error = setup.completed([]), x - d.x0
        error[list(d.angles)] = wrap(error[list(d.angles)])
        rests = setup.rests * setup.spans[:, None]
        rest = (
            rests @ np.linalg.lstsq(rests[held], error[held], None)[0] if held else 0 * rests[:, 0]
        )
        inputs = np.clip(d.u0 + rest[d.n :], *self.limits.inputs)
        return Plan(0, (d.x0 + rest[: d.n])[None], inputs[None])

    def set_point(self, values: Array) -> SetPoint | None:
        """Read a reference: a whole state, or the integrated states alone; else None."""
        d = self.dictionary
        if len(values) == d.n:
            return SetPoint(values, list(range(d.n)))
        if len(values) != len(self.integral) or not self.integral:
            return None
        target = d.x0.copy()
        target[list(self.integral)] = values
        return SetPoint(target, list(self.integral))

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
        if self.margins.disk is None:
            body["version"] = 1  # so that a file that is saved again is the same file
            del body["rate_limits"], body["state_limits"]
        else:
            body["margins"] = asdict(self.margins)
            body["planning"] = self.planning and self.planning.to_document()
        return encode("controller", body, sealed=True)

    @classmethod
    def from_json(cls, text: str, observables: Callable[..., Any] | None = None) -> "Law":
        """Read a controller file's text."""
        with decoding("controller", text, sealed=True) as stored:
            d = Dictionary.from_document(stored["dictionary"], observables)
            integral = tuple(stored["integral"])
            if not all(type(index) is int and 0 <= index < d.n for index in integral):
                raise ValueError("it integrates something that is not a state")
            planning = stored["version"] > 1 and stored["planning"]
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
                Margins.from_document(stored["margins"]) if stored["version"] > 1 else Margins(),
                Setup.from_document(planning, d, integral) if planning else None,
            )
