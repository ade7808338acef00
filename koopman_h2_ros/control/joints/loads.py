"""What the residual tells: the load that the last link carries, and the force that it meets."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import OptionError
from ...identification.inverse.chain import GRAVITY_ON_EARTH
from ...identification.inverse.mechanics import LoadedBodies
from ...identification.inverse.model import TORQUE, InverseModel
from ...law.files import AnyLaw
from ...law.joints import JointLaw
from ...numerics import Array, is_finite
from .contact import Contact
from .payload import Payload
from .residual import Residuals, Sample, effects, noise

ALARMING = 0.2
"""Beyond this share of `contact_force`, the force is estimated in every step."""
AWAKE = 0.3
"""The load is estimated for so many seconds after a joint has moved."""
_VISIBLE = 10.0
"""Behind a servo, the heaviest load must show by this many times the residual's noise, at a third
of the joints."""


class Loads(NamedTuple):
    """The options of the same names."""

    max_payload: float | None = None
    contact_force: float | None = None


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
            f"contact_force = {contact_force:g} N is too small: the least force that this "
            f"controller can tell from its own errors is {law.least_force:g} N"
        )


def heaviest(law: JointLaw, loads: Loads | None) -> InverseModel | None:
    """Return the law's model with `max_payload` at the tool, if there is one."""
    if not (loads and loads.max_payload and law.model.rigid):
        return None
    bodies = LoadedBodies(law.model.rigid, is_weighed=not law.model.adds_gravity)
    bodies.carry(np.array([loads.max_payload, 0.0, 0.0, 0.0]))
    return replace(law.model, mechanics=bodies)


class LoadWatch:
    """Estimates both. `model` is the law's, with the load on its last link."""

    def __init__(self, law: JointLaw, loads: Loads) -> None:
        assert law.model.rigid
        bodies = LoadedBodies(law.model.rigid, is_weighed=not law.model.adds_gravity)
        self.model = replace(law.model, mechanics=bodies)
        self.residuals, self.contact = Residuals(law, self.model), Contact(law, bodies)
        self.payload = Payload(law, bodies, loads.max_payload or 0.0)
        self.limit = loads.contact_force or np.inf
        self._awake, self._waking = 0, math.ceil(AWAKE / law.dt)
        self._planned: Array = np.zeros((2, law.model.count))
        self.sample: Sample | None = None
        self.force = 0.0
        """The size of the force on the tool that no load within `max_payload` explains."""

    def observe(self, q: Array, u: Array, planned: Array | None) -> Array | None:
        """Note a step. If the load has jumped, return what that adds to the command.

        `planned` is the reference's speed and acceleration; or None if no joint has moved, since an
        arm that stands still may be blocked.
        """
        self._awake -= 1
        if planned is not None:
            self._awake, self._planned = self._waking, planned
        if not is_finite(q):
            self.residuals.forget()
        elif sample := self.residuals.observe(q, u, self.force > ALARMING * self.limit):
            mass, most = float(self.payload.load[0]), self.payload.most
            self.sample, self.force = sample, self.contact.force(sample, mass, most - mass)
            if self.residuals.is_due and self._awake > 0 and self.force < most * GRAVITY_ON_EARTH:
                return self.payload.weigh(sample, *self._planned)
        return None
