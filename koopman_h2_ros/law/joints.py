"""The law of a robot that is described by `joints`: an inverse model, and feedback on its error."""

from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..documents import encode, read_array
from ..identification.inverse.model import InverseModel
from ..identification.observables import Dictionary
from ..numerics import Array, nonzero
from ..options.declaration import boolean
from .base import CertifiedLaw

RESPONSE = 3.0
"""A loop's response time is about this over its bandwidth."""
Part = TypeVar("Part", "Feedback", "Pace")


@dataclass(frozen=True, eq=False)
class Feedback:
    """``w = S g``, where ``g = [e, e', past w, integral of e]`` and e is the positions' error.

    The command gains ``M(q) w`` under an effort interface, and w itself under the others. All but
    the gain have one value for each joint.
    """

    gain: Array
    bandwidth: Array
    """In rad/s."""
    leash: Array
    """The error beyond which the reference waits for the robot."""
    window: Array
    """How far an integral may change while its joint stands still,"""
    most: Array
    """and how large it may become."""
    stiction: Array
    """The integral that is worth the joint's dry friction."""

    @property
    def past(self) -> int:
        """The number of past w in g."""
        return int(self.gain.shape[1] // len(self.gain) - 3)

    @cached_property
    def steady(self) -> Array:
        """Each joint's steady w for a unit of error, and of its integral: (2, joints)."""
        own = np.array([block.diagonal() for block in np.hsplit(self.gain, self.past + 3)])
        return np.asarray(own[[0, -1]] / (1 - own[2:-1].sum(axis=0)))


@dataclass(frozen=True, eq=False)
class Pace:
    """How the joints move when nobody says how fast. Each has one value for each joint."""

    speeds: Array
    accelerations: Array
    """All joints can have these at once, nearly anywhere;"""
    quickest: Array
    """and a move has up to these, where its efforts allow."""
    approach: Array
    """The seconds over which a move eases into its set-point."""
    still: Array
    """A joint that moves less than this stands still."""
    slack: Array
    """A measured position may pass its limit by this much, so that a goal may lie on the limit."""


@dataclass(frozen=True, eq=False)
class JointLaw(CertifiedLaw):
    """The content of a controller file of version 4."""

    model: InverseModel
    feedback: Feedback
    pace: Pace
    misses: Array
    """The RMS error of the model's commands on held-out data."""
    uses_speeds: bool
    """Whether e' comes from the measured speeds; if not, from the change of e."""
    ladder: tuple[Feedback, ...] = ()
    """For a tuning: the gains to try on the robot, the gentlest first;"""
    plain: InverseModel | None = None
    """and on a servo, the plain lead that the model must beat."""

    @property
    def gain(self) -> Array:
        """S."""
        return self.feedback.gain

    @property
    def integral(self) -> tuple[int, ...]:
        """The states with integral action: the positions."""
        return tuple(range(self.model.count))

    @property
    def held(self) -> list[int]:
        """The states that a reference is for."""
        return list(self.integral)

    @cached_property
    def spans(self) -> Array:
        """Half the data's range, of each state."""
        return nonzero(np.ptp(self.region, axis=0) / 2)

    @property
    def response(self) -> float:
        """The steps in which the loop removes an error."""
        return float(RESPONSE / self.feedback.bandwidth.min() / self.dt)

    @property
    def least_force(self) -> float | None:
        """The least force on the tool, in newtons, that its tuning could tell from its errors."""
        found = (self.certificate.get("trial") or {}).get("least_force")
        return None if found is None else float(found)

    @property
    def observables(self) -> list[str]:
        """The name of each column of S."""
        d, ages = self.dictionary, range(1, self.feedback.past + 1)
        positions = d.state_names[: d.p]
        return [
            *positions,
            *(d.state_names[d.p :] if self.uses_speeds else (f"rate({q})" for q in positions)),
            *(f"{name}[k-{age}]" for age in ages for name in d.input_names),
            *(f"integral({name})" for name in positions),
        ]

    def describe(self) -> str:
        """Summarise the law in a line."""
        return f"{self.model.describe()}; feedback of {self.feedback.bandwidth.min():.3g} rad/s"

    def to_json(self) -> str:
        """Return the controller file's text, which is also the ``gain`` message."""
        body = {
            "dt": self.dt,
            "bound": self.bound,
            "observables": self.observables,
            **asdict(self.feedback),
            **self.limits.to_document(joints=True),
            "dictionary": self.dictionary.to_document(),
            "inverse": self.model.to_document(),
            "pace": asdict(self.pace),
            "misses": self.misses,
            "uses_speeds": self.uses_speeds,
            "region": self.region,
            "certificate": self.certificate,
            "margins": asdict(self.margins),
        }
        if self.ladder:
            body["ladder"] = [asdict(rung) for rung in self.ladder]
        if self.plain:
            body["plain"] = self.plain.to_document()
        return encode("controller", body, sealed=True)

    @classmethod
    def from_document(cls, stored: dict[str, Any]) -> "JointLaw":
        """Read a controller file's content."""
        d, uses_speeds = Dictionary.from_document(stored["dictionary"], None), stored["uses_speeds"]
        if d.n != 2 * d.p and (d.n != d.p or boolean(uses_speeds)):
            raise ValueError("its states are not those of its joints")
        return cls(
            *cls.shared_from_document(stored, d),
            InverseModel.from_document(stored["inverse"], d.p),
            _read(Feedback, stored, d.p),
            _read(Pace, stored["pace"], d.p),
            read_array(stored["misses"], d.p),
            boolean(uses_speeds),
            tuple(_read(Feedback, rung, d.p) for rung in stored.get("ladder", ())),
            InverseModel.from_document(stored["plain"], d.p) if "plain" in stored else None,
        )


def _read(kind: type[Part], stored: dict[str, Any], count: int) -> Part:
    found = {}
    for name in (item.name for item in fields(kind)):
        if name == "gain":
            found[name] = read_array(stored[name], count, -1)
            if found[name].shape[1] % count or found[name].shape[1] < 4 * count:
                raise ValueError("its gain does not have the columns of its joints")
        else:
            found[name] = read_array(stored[name], count)
            if found[name].min() <= 0:
                raise ValueError(f"its {name} must be positive")
    return kind(**found)
