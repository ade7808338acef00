"""The part of an inverse model that couples the joints: rigid bodies, or else a polynomial.

Both take and give one value for each joint, in the order of `joints`.
"""

from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from ...documents import read_array
from ...numerics import Array, Flags, clip, wrap
from .chain import PARAMETERS, Chain, inertia_of, pinocchio


class RigidBodies:
    """``tau = Y(q, v, a) bodies``, by the recursive Newton-Euler algorithm.

    `weighed` are the parameters that `gravity` uses. They differ from `bodies` where a driver adds
    gravity by a model of its own.
    """

    def __init__(self, chain: Chain, bodies: Array, weighed: Array) -> None:
        self.chain, self.bodies, self.weighed = chain, bodies, weighed
        self._pin = pinocchio()
        self._model, self._weighed = chain.built(bodies), chain.built(weighed)
        self._data = self._model.createData()
        in_order = chain.order == tuple(range(len(bodies)))
        self._to_bodies: Any = slice(None) if in_order else np.array(chain.order)
        self._to_joints: Any = slice(None) if in_order else np.argsort(chain.order)

    def torques(self, q: Array, v: Array, a: Array) -> Array:
        """Return the torques of a motion, gravity included."""
        own = self._to_bodies
        found: Array = self._pin.rnea(self._model, self._data, q[own], v[own], a[own])
        return found[self._to_joints]

    def gravity(self, q: Array) -> Array:
        """Return the torques that hold a pose."""
        own = q[self._to_bodies]
        found: Array = self._pin.computeGeneralizedGravity(self._weighed, self._data, own)
        return found[self._to_joints]

    def inertia(self, q: Array) -> Array:
        """Return the mass matrix M(q)."""
        found: Array = self._pin.crba(self._model, self._data, q[self._to_bodies])
        return found.reshape(len(q), -1)[self._to_joints][:, self._to_joints]

    def regressor(self, q: Array, v: Array, a: Array) -> Array:
        """Return Y: a row for each joint, and a column for each entry of `bodies`."""
        own, compute = self._to_bodies, self._pin.computeJointTorqueRegressor
        found: Array = compute(self._model, self._data, q[own], v[own], a[own])
        return found.reshape(len(q), -1)[self._to_joints].copy()

    def to_document(self) -> dict[str, Any]:
        """Return plain data."""
        return {"chain": self.chain.to_document(), "bodies": self.bodies, "weighed": self.weighed}


def point_mass(mass: float, x: float, y: float, z: float) -> Array:
    """Return the parameters of a body that is one point."""
    inertia = y * y + z * z, -x * y, x * x + z * z, -x * z, -y * z, x * x + y * y
    return mass * np.array([1.0, x, y, z, *inertia])


def load_basis(tool: Array) -> Array:
    """Return how a body's parameters change with a mass at the tool, and with its first moment."""
    slopes = [(point_mass(1, *(tool + e)) - point_mass(1, *(tool - e))) / 2 for e in np.eye(3)]
    return np.array([point_mass(1, *tool), *slopes])


class LoadedBodies(RigidBodies):
    """A copy of some rigid bodies whose last one can carry a point mass.

    The load `is_weighed` unless `gravity` stands for a driver, which does not know of it.
    """

    def __init__(self, rigid: RigidBodies, is_weighed: bool) -> None:
        super().__init__(rigid.chain, rigid.bodies, rigid.weighed)
        chain, pin = self.chain, self._pin
        self._last, self._basis = chain.last, load_basis(chain.tool)
        self._frames = {}
        for body in range(len(chain.order)):
            ends = chain.placements[np.equal(chain.parents, body), :, 3]
            end = chain.tool if body == self._last else ends[0] if len(ends) else np.zeros(3)
            place = pin.SE3(np.eye(3), end.copy())
            frame = pin.Frame(f"end{body}", body + 1, 0, place, pin.FrameType.OP_FRAME)
            self._frames[body] = self._model.addFrame(frame, False)
        self._data = self._model.createData()
        if is_weighed:
            self._weighed = self._model

    def carry(self, load: Array) -> None:
        """Take a mass, and its first moment about the tool."""
        centre = self.chain.tool + load[1:] / (load[0] or 1.0)
        body = self.bodies[self._last] + point_mass(load[0], *centre.tolist())
        self._model.inertias[self._last + 1] = inertia_of(body)

    def load_regressor(self, q: Array, v: Array, a: Array) -> Array:
        """Return each joint's torque for a unit of each entry of a load: (4, joints)."""
        first = PARAMETERS * self._last
        return self._basis.dot(self.regressor(q, v, a)[:, first : first + PARAMETERS].T)

    def _jacobian(self, q: Array, body: int) -> Array:
        pin, frame = self._pin, self._frames[body]
        found: Array = pin.computeFrameJacobian(
            self._model, self._data, q[self._to_bodies], frame, pin.LOCAL_WORLD_ALIGNED
        )
        return found.reshape(6, -1)[:, self._to_joints]

    def tool_jacobian(self, q: Array) -> Array:
        """Return the tool's speed and then its turning, along the base's axes: (6, joints)."""
        return self._jacobian(q, self._last)

    def link_jacobians(self, q: Array) -> dict[int, Array]:
        """Return the speed of each body's far end: (3, joints)."""
        return {body: self._jacobian(q, body)[:3] for body in self._frames}


class Polynomial:
    """What can be learnt without the geometry: ``tau = coefficients @ terms``.

    Each term is a product of three entries of ``[1, d, v, a]``, where d is the pose from the
    middle of `box`. Outside that box, d stays what it is at the edge.
    """

    def __init__(self, box: Array, wraps: Flags, coefficients: Array | None = None) -> None:
        count = box.shape[1]
        d, v, a = (range(1 + k * count, 1 + (k + 1) * count) for k in range(3))
        terms = [(i, 0, 0) for i in (*d, *a)] + [(i, i, i) for i in d]
        terms += [(*pair, 0) for each in (d, v) for pair in combinations_with_replacement(each, 2)]
        terms += [(*pair, 0) for pair in product(d, a)]
        self.terms, self.box, self.wraps = np.array(terms), box, wraps
        self.coefficients = np.zeros((count, len(terms))) if coefficients is None else coefficients
        self._middle, self._half = box.mean(axis=0), np.ptp(box, axis=0) / 2

    def _pose(self, q: Array) -> Array:
        away = q - self._middle
        away = np.where(self.wraps, wrap(away), away) if self.wraps.any() else away
        return clip(away, -self._half, self._half)

    def regressor(self, q: Array, v: Array, a: Array) -> Array:
        """Return the terms, of one sample or of a row for each."""
        entries = np.concatenate((np.ones((*q.shape[:-1], 1)), self._pose(q), v, a), axis=-1)
        return np.asarray(entries[..., self.terms].prod(axis=-1))

    def torques(self, q: Array, v: Array, a: Array) -> Array:
        """Return the torques of a motion."""
        return self.coefficients.dot(self.regressor(q, v, a))

    def gravity(self, q: Array) -> Array:
        """Return zeros: gravity is not told from the other torques."""
        return np.zeros(len(q))

    def inertia(self, q: Array) -> Array:
        """Return how the torques change with the accelerations."""
        count = len(q)
        slopes = self.coefficients[:, -count * count :].reshape(count, count, count)
        return np.asarray(self.coefficients[:, count : 2 * count] + self._pose(q).dot(slopes))

    def to_document(self) -> dict[str, Any]:
        """Return plain data."""
        return {"box": self.box, "wraps": self.wraps, "coefficients": self.coefficients}


Mechanics = RigidBodies | Polynomial


def read_mechanics(stored: dict[str, Any], count: int) -> Mechanics:
    """Read either kind, for `count` joints."""
    if "chain" in stored:
        sets = (read_array(stored[key], count, PARAMETERS) for key in ("bodies", "weighed"))
        return RigidBodies(Chain.from_document(stored["chain"], count), *sets)
    box, wraps = read_array(stored["box"], 2, count), read_array(stored["wraps"], count) != 0
    shape = Polynomial(box, wraps).coefficients.shape
    return Polynomial(box, wraps, read_array(stored["coefficients"], *shape))
