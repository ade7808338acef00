"""The inverse model: from a motion to the command that makes it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...documents import read_array
from ...numerics import Array
from ...options.declaration import choice, number
from .mechanics import Mechanics, Polynomial, RigidBodies, read_mechanics

TORQUE, SPEED, ACCELERATION, DIRECTION, GRAVITY, LOADED, WEIGHTED, ONE = range(8)
"""Each joint's features. LOADED and WEIGHTED are friction that grows with the load: the direction
times the size of the torque, and of gravity."""
FEATURES, FADING = 8, 4
"""Their number; and that of the first ones, which may also have an effect that fades."""
_EACH = np.ones(FEATURES)
_NUDGE = 1e-4


def features(torque: Array, gravity: Array, v: Array, a: Array, direction: Array) -> Array:
    """Stack the features along a first axis."""
    found = np.empty((FEATURES, *v.shape))
    found[TORQUE], found[SPEED], found[ACCELERATION], found[ONE] = torque, v, a, 1.0
    found[DIRECTION], found[GRAVITY] = direction, gravity
    found[LOADED], found[WEIGHTED] = direction * np.abs(torque), direction * np.abs(gravity)
    return found


def _inertial(coefficients: Array) -> tuple[Array, Array]:
    """Return the factors on the bodies' mass matrix, and the matrix of the rotors."""
    return np.outer(coefficients[TORQUE], np.ones(coefficients.shape[1])), np.diag(
        coefficients[ACCELERATION]
    )


class Linearisation(NamedTuple):
    """Near a rest: ``u = stiffness e + damping e' + inertia e'' + (fading part)``."""

    stiffness: Array
    damping: Array
    inertia: Array
    fading_damping: Array
    fading_inertia: Array


@dataclass(frozen=True, eq=False)
class InverseModel:
    """``u = lasting . features + washout(fading . features)``, plus q under a position interface.

    A command serves the motion that is `latency` seconds after it. The washout is
    ``s T / (1 + s T)`` with T = `recovery`: a servo with an integrator gives way to a load, and
    then recovers.
    """

    interface: str
    mechanics: Mechanics
    lasting: Array
    """(FEATURES, joints)"""
    fading: Array
    """(FADING, joints)"""
    recovery: float
    latency: float
    creep: Array
    """The speed of each joint over which its dry friction sets in."""

    @property
    def count(self) -> int:
        """The number of joints."""
        return len(self.creep)

    @property
    def rigid(self) -> RigidBodies | None:
        """The rigid bodies, if the model has a URDF's geometry."""
        return self.mechanics if isinstance(self.mechanics, RigidBodies) else None

    @property
    def adds_gravity(self) -> bool:
        """Whether the robot's driver was found to add gravity to an effort."""
        return self.interface == "effort" and bool(self.lasting[GRAVITY].any())

    def features(self, q: Array, v: Array, a: Array) -> Array:
        """Return those of one sample."""
        torque, gravity = self.mechanics.torques(q, v, a), self.mechanics.gravity(q)
        return features(torque, gravity, v, a, np.tanh(v / self.creep))

    def dry_friction(self, own: Array) -> Array:
        """Return the command that dry friction takes, under the loads of the features `own`."""
        loaded = self.lasting[LOADED] * np.abs(own[TORQUE]) + self.lasting[WEIGHTED] * np.abs(
            own[GRAVITY]
        )
        return np.asarray(self.lasting[DIRECTION] + loaded)

    def steady(self, q: Array, own: Array) -> Array:
        """Return the command at the pose q with the features `own`, once nothing fades."""
        u = _EACH.dot(self.lasting * own)
        return np.asarray(u + q if self.interface == "position" else u)

    def command(self, q: Array, v: Array, a: Array) -> Array:
        """Return the steady command for one sample of a motion."""
        return self.steady(q, self.features(q, v, a))

    def commands(self, q: Array, v: Array, a: Array) -> Array:
        """Return the steady commands for some samples, one row each."""
        torque = np.array([self.mechanics.torques(*sample) for sample in zip(q, v, a, strict=True)])
        gravity = np.array([self.mechanics.gravity(pose) for pose in q])
        own = features(torque, gravity, v, a, np.tanh(v / self.creep))
        u = (self.lasting[:, None] * own).sum(axis=0)
        return np.asarray(u + q if self.interface == "position" else u)

    @cached_property
    def _inertial(self) -> tuple[Array, Array]:
        return _inertial(self.lasting)

    def inertia(self, q: Array, coefficients: Array | None = None) -> Array:
        """Return how the command changes with the accelerations; for an effort, M(q) and rotors."""
        scales, rotors = self._inertial if coefficients is None else _inertial(coefficients)
        return np.asarray(scales * self.mechanics.inertia(q) + rotors)

    def linearised(self, q: Array) -> Linearisation:
        """Return the model of small errors at a pose. Dry friction is left out."""
        rest, nudges = np.zeros(len(q)), _NUDGE * np.eye(len(q))
        rises = [self.command(q + e, rest, rest) - self.command(q - e, rest, rest) for e in nudges]
        return Linearisation(
            np.transpose(rises) / (2 * _NUDGE),
            np.diag(self.lasting[SPEED]),
            self.inertia(q),
            np.diag(self.fading[SPEED]),
            self.inertia(q, self.fading),
        )

    def poses(self, count: int, region: Array, seed: int = 0) -> Array:
        """Draw poses of the workspace: by the URDF's limits, or else within the data's `region`."""
        low, high = region
        if rigid := self.rigid:
            middle = region.mean(axis=0)
            low = np.maximum(rigid.chain.limit(0), middle - np.pi)
            high = np.minimum(rigid.chain.limit(1), middle + np.pi)
        return low + (high - low) * np.random.default_rng(seed).random((count, self.count))

    @property
    def is_local(self) -> bool:
        """Whether it has terms in the pose that hold only where the data was."""
        return isinstance(self.mechanics, Polynomial) and bool(self.mechanics.coefficients.any())

    def describe(self) -> str:
        """Summarise the model in a line."""
        kind = "rigid bodies from the URDF" if self.rigid else "a polynomial of the motion"
        if isinstance(self.mechanics, Polynomial) and not self.mechanics.coefficients.any():
            kind = "each joint by itself"
        gravity = ", the driver's own gravity" * self.adds_gravity
        return f"{kind}, with friction{gravity} and a latency of {1e3 * self.latency:.3g} ms"

    def to_document(self) -> dict[str, Any]:
        """Return plain data."""
        names = "interface", "lasting", "fading", "recovery", "latency", "creep"
        return {n: getattr(self, n) for n in names} | {"mechanics": self.mechanics.to_document()}

    @classmethod
    def from_document(cls, stored: dict[str, Any], count: int) -> "InverseModel":
        """Read a stored model of `count` joints."""
        if (creep := read_array(stored["creep"], count)).min() <= 0:
            raise ValueError("a joint's creep is not positive")
        return cls(
            choice("position", "velocity", "effort")(stored["interface"]),
            read_mechanics(stored["mechanics"], count),
            read_array(stored["lasting"], FEATURES, count),
            read_array(stored["fading"], FADING, count),
            number(0, strict=True)(stored["recovery"]),
            number(-1, 100)(stored["latency"]),
            creep,
        )
