"""What the residual tells: the load that the last link carries, and the force that it meets."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import OptionError
from ...identification.inverse.chain import GRAVITY_ON_EARTH
from ...identification.inverse.mechanics import LoadedBodies
from ...identification.inverse.model import GRAVITY, TORQUE
from ...law.files import AnyLaw
from ...law.joints import JointLaw
from ...numerics import Array
from .residual import WINDOW, Residuals, Sample, noise, stride

MEMORY, QUICK, JUMP = 2.0, 1.3, 2.0
"""The load is a mean over these seconds. But once its mass stays off by so many standard deviations,
it is one over this many time constants of the feedback. Any quicker, it would shake the arm."""
OFFSET = 0.2
"""The furthest that a load's centre or a contact lies from the tool, as a share of the arm's reach."""
AWAKE = 0.3
"""The load is estimated for so many seconds after a joint has moved."""
BACK, FURTHEST = 0.03, 0.1
"""From a contact the arm backs away by this share of its reach, and no joint by more than this."""
_VISIBLE = 10.0
"""Behind a servo, the heaviest load must show by this many times the residual's noise, at a third of the joints."""


class Loads(NamedTuple):
    """The options of the same names."""

    max_payload: float | None = None
    contact_force: float | None = None


def effects(law: JointLaw) -> Array:
    """Return each joint's command for a unit of a load's torque."""
    lasting = law.model.lasting
    return lasting[TORQUE] + lasting[GRAVITY] * (not law.model.adds_gravity)


def wrench_sizes(law: JointLaw) -> Array:
    """Return about how large a force on the tool, and then a moment, can be."""
    assert law.model.rigid
    chain, efforts = (
        law.model.rigid.chain,
        np.abs(law.limits.inputs).min(axis=0) / effects(law).clip(1e-12),
    )
    known = efforts if law.model.interface == "effort" else chain.limit(3)
    strongest = known.max(where=np.isfinite(known), initial=0) or 100 * chain.reach
    return np.repeat([1.0, OFFSET * chain.reach / 2], 3) * strongest / chain.reach / 2


def memories(law: JointLaw) -> tuple[float, float]:
    """Return the most and the fewest residuals that the load is a mean over."""
    period = stride(law) * law.dt
    quick = max(QUICK / law.feedback.bandwidth.min(), WINDOW, 2 * period)
    return max(MEMORY, 4 * quick) / period, quick / period


def cannot_weigh(law: AnyLaw, max_payload: float) -> str:
    """Say why a law cannot estimate a load; empty if it can."""
    if not (isinstance(law, JointLaw) and law.model.rigid):
        return "the controller's model has no URDF"
    torque = max_payload * GRAVITY_ON_EARTH * law.model.rigid.chain.reach / 2
    lasting = torque * (effects(law) - law.model.fading[TORQUE])
    if law.model.interface != "effort" and (lasting > _VISIBLE * noise(law)).mean() < 1 / 3:
        return "the robot's own servo is so stiff that a load does not show"
    return ""


def require_contact(law: AnyLaw, contact_force: float) -> None:
    """Refuse a `contact_force` that a law could not tell from its own errors."""
    if not (isinstance(law, JointLaw) and law.model.rigid and law.model.interface == "effort"):
        raise OptionError(
            "contact_force needs a controller for an effort interface, tuned with `urdf`"
        )
    if law.least_force is None:
        raise OptionError("contact_force needs a tuning, which measures the least force that shows")
    if contact_force < law.least_force:
        raise OptionError(
            f"contact_force = {contact_force:g} N is too small: the least force that this controller "
            f"can tell from its own errors is {law.least_force:g} N"
        )


class LoadWatch:
    """Estimates both. `model` is the law's, with the load on its last link."""

    def __init__(self, law: JointLaw, max_payload: float) -> None:
        assert law.model.rigid
        self._bodies = LoadedBodies(law.model.rigid, is_weighed=not law.model.adds_gravity)
        self.model = replace(law.model, mechanics=self._bodies)
        self.residuals = Residuals(law, self.model)
        self._effects, self._most, period = effects(law), max_payload, stride(law) * law.dt
        self._offset = OFFSET * self._bodies.chain.reach
        self._longest, self._shortest = memories(law)
        self._wrench_prior = np.diag(wrench_sizes(law) ** -2.0)
        # Residuals within a window are alike, so it takes several to outweigh the prior once.
        sizes = np.array([1.0, *[self._offset / 10] * 3]) * (max_payload or 1.0)
        self._load_prior = np.diag(max(WINDOW / period, 1) / sizes**2)
        self.load: Array = np.zeros(4)
        """The mass, and its first moment about the tool."""
        self._information, self._count, self._surprise = np.zeros((4, 4)), self._longest, 0.0
        self._awake, self._waking = 0, math.ceil(AWAKE / law.dt)
        self._planned = np.zeros((2, law.model.count))
        self.sample: Sample | None = None
        self.force = 0.0
        """The size of the force on the tool that no load within `max_payload` explains."""

    def carry(self, load: Array) -> None:
        """Take the nearest load that is physically possible."""
        mass, moment = min(max(load[0], 0.0), self._most), load[1:]
        size = float(moment.dot(moment)) ** 0.5
        self.load = load * (min(mass * self._offset / size, 1.0) if size else 1.0)
        self.load[0] = mass
        self._bodies.carry(self.load)

    def observe(self, q: Array, u: Array, planned: Array | None) -> Array | None:
        """Note a step. If the load has jumped, return what that adds to the command.

        `planned` is the reference's speed and acceleration; or None if no joint has moved, since an
        arm that stands still may be blocked.
        """
        self._awake -= 1
        if planned is not None:
            self._awake, self._planned = self._waking, planned
        if math.isnan(q.sum()):
            self.residuals.forget()
        elif sample := self.residuals.observe(q, u):
            self.sample, self.force = sample, self._force(sample)
            if self._awake > 0 and self.force < self._most * GRAVITY_ON_EARTH:
                return self._weigh(sample)
        return None

    def _force(self, sample: Sample) -> float:
        """Solve ``residual = -J' wrench``, by least squares with a prior."""
        J = self._bodies.tool_jacobian(sample.q) * self._effects
        weighted = J / sample.variance
        x, y, down = np.linalg.solve(
            weighted.dot(J.T) + self._wrench_prior, weighted.dot(sample.residual)
        )[:3].tolist()
        mass = float(self.load[0])
        down -= min(max(down, -mass * GRAVITY_ON_EARTH), (self._most - mass) * GRAVITY_ON_EARTH)
        return float((x * x + y * y + down * down) ** 0.5)

    def _weigh(self, sample: Sample) -> Array | None:
        """Make a step of recursive least squares on ``residual = Y (change of the load)``.

        Y is that of the planned motion. A vibration would be in both sides, and pass for a load.
        """
        Y = self._bodies.load_regressor(sample.q, *self._planned) * self._effects
        weighted = Y / sample.variance
        information, pull = weighted.dot(Y.T), weighted.dot(sample.certain)
        self._surprise += (
            (pull[0] / (information[0, 0] + 1e-30) ** 0.5 - self._surprise) * 2 / self._shortest
        )
        has_jumped = abs(self._surprise) > JUMP
        self._count = min(self._count + 1, self._shortest if has_jumped else self._longest)
        self._information += (information - self._information) / self._count
        pull[1:] -= self._load_prior[1, 1] / self._longest * self.load[1:]
        change = np.linalg.solve(
            self._count * self._information + information + self._load_prior, pull
        )
        before = self.load
        self.carry(before + change)
        return (self.load - before).dot(Y) if self._count < 3 * self._shortest else None

    def way_out(self) -> Array:
        """Return a change of the pose that yields to the last force."""
        assert self.sample
        torques = -self.sample.certain / self._effects
        way = torques * (
            BACK * self._bodies.chain.reach * self.force / (torques.dot(torques) + 1e-12)
        )
        return np.asarray(way / max(np.abs(way).max() / FURTHEST, 1.0))

    def touched_link(self) -> str:
        """Name the link on which one force best explains the last residual."""
        assert self.sample
        chain, sizes = self._bodies.chain, np.sqrt(self.sample.variance)
        residual, misfits = self.sample.residual / sizes, {}
        for body, J in self._bodies.link_jacobians(self.sample.q).items():
            rows = np.vstack([(J * self._effects / sizes).T, np.sqrt(self._wrench_prior[:3, :3])])
            misfits[body] = np.linalg.lstsq(rows, np.append(residual, np.zeros(3)), None)[1][0]
        best = min(misfits, key=lambda body: misfits[body])
        return chain.links[
            best if misfits[chain.last] > 2 * misfits[best] + len(sizes) else chain.last
        ]
