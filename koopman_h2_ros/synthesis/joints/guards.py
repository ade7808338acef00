"""What the step needs beside its gain: its ordinary pace, and how far it may push."""

import numpy as np

from ...identification.inverse.model import DIRECTION, LOADED, SPEED, WEIGHTED
from ...identification.inverse.polytope import JointPolytope
from ...law.joints import Feedback, Pace
from ...law.limits import Limits
from ...numerics import Array, nonzero
from .gains import Workspace

_APPROACH = 0.07
"""Seconds over which a set-point is eased into, unless `response_time` asks for longer."""
_QUICKEST, _SERVO, _SLOWEST = 0.1, 0.35, 2.0
"""Seconds to the top speed: the least; the least behind a servo, whose effort is unknown; and the
most."""
_USABLE = 0.75
"""The share of its effort that a joint spends on an ordinary move."""


class Guards:
    """Works them out from the model, over the poses of the workspace."""

    def __init__(self, polytope: JointPolytope, workspace: Workspace, limits: Limits) -> None:
        model = self._model = polytope.model
        self._polytope, self._places, self._limits = polytope, workspace.places, limits
        count, rest = model.count, np.zeros(model.count)
        self._unit = np.clip(np.ptp(polytope.region, axis=0)[:count] / 0.6, 0.05, 1.0)
        """A radian, or as much of the joint's own unit as means the same."""
        if rigid := model.rigid:
            self._unit[
                [j for j, s in zip(rigid.chain.order, rigid.chain.slides, strict=True) if not s]
            ] = 1.0
        self._inertias = np.array([model.inertia(q) for q in self._places])
        self._inertia = np.abs(np.diagonal(self._inertias, axis1=1, axis2=2)).max(axis=0)
        self._holding = np.array([model.command(q, rest, rest) for q in self._places])
        self._holding -= self._places * (model.interface == "position")
        weights = np.abs([model.mechanics.torques(q, rest, rest) for q in self._places])
        loaded = (model.lasting[LOADED] + model.lasting[WEIGHTED]) * weights.max(axis=0)
        self._friction = model.lasting[DIRECTION] + loaded
        # Without input_limits, a joint is taken to have twice the effort of a brisk move.
        brisk = np.abs(self._holding).max(axis=0) + self._friction + 10 * self._unit * self._inertia
        efforts = np.abs(limits.inputs).min(axis=0)
        self._efforts = np.where(efforts < np.inf, efforts, 2 * brisk)

    def _affordable(self, inertias: Array, loads: Array, efforts: Array, most: Array) -> Array:
        """Return accelerations that all joints can have at once, in nine of ten poses."""
        spare = np.maximum(_USABLE * efforts - np.percentile(loads, 90, axis=0), 0.1 * efforts)
        masses = np.percentile(np.abs(inertias), 90, axis=0)
        alone = np.minimum(spare / nonzero(masses.diagonal()), most)
        shares = np.maximum(masses @ alone / spare, 1)
        # A joint gives way as far as those that it burdens need it to.
        burdens = masses * alone / spare[:, None] > 0.1
        return np.asarray(alone / np.where(burdens, shares[:, None], 1).max(axis=0))

    def pace(self, response_time: float | None) -> Pace:
        """Return the pace of set-points and streams."""
        model, polytope, limits = self._model, self._polytope, self._limits
        speeds = limits.speeds.copy()
        if model.rigid:
            speeds = np.where(speeds < np.inf, speeds, model.rigid.chain.limit(2))
        speeds = np.where(speeds < np.inf, speeds, 2 * nonzero(polytope.speeds))
        most = speeds / (_QUICKEST if model.interface == "effort" else _SERVO)
        if model.interface == "effort":
            # An acceleration comes at once, so its effort must too.
            most = np.minimum(most, 0.05 * limits.rates / self._inertia)
            quickest = most
            loads = np.abs(self._holding) + self._friction + model.lasting[SPEED] * speeds / 2
            most = self._affordable(self._inertias, loads, self._efforts, most)
        elif rigid := model.rigid:  # the URDF has no rotors, so its inertias are doubled
            inertias = 2 * np.array([rigid.inertia(q) for q in self._places])
            loads = np.abs([rigid.gravity(q) for q in self._places])
            most = np.maximum(
                self._affordable(inertias, loads, rigid.chain.limit(3), most), most / 2
            )
        noise, most = (
            polytope.noise[: model.count],
            np.maximum(most, np.minimum(speeds, self._unit) / _SLOWEST),
        )
        return Pace(
            speeds,
            most,
            np.maximum(quickest, most) if model.interface == "effort" else most,
            np.full(model.count, max(_APPROACH, 3 * polytope.dt, (response_time or 0) / 2)),
            6 * noise + 2e-4 * self._unit,
            6 * noise + 0.01 * self._unit,
        )

    def feedback(self, gain: Array, bandwidth: Array) -> Feedback:
        """Return a gain with its leash, and the bounds on its integrals."""
        model, unit, misses = self._model, self._unit, self._polytope.misses
        found = Feedback(gain, bandwidth, unit, unit, unit, unit)
        (stiffness, integral), stiction = np.abs(found.steady), self._friction
        if model.interface == "effort":  # on its leash, a joint pushes with half of its effort
            leash = np.clip(self._efforts / 2 / (stiffness * self._inertia), 0.03 * unit, unit / 4)
            least = np.abs(np.diagonal(self._inertias, axis1=1, axis2=2)).min(axis=0)
            breakaway = stiffness * leash / 2 + (2 * self._friction + 3 * misses) / least
            most = breakaway + self._efforts / 2 / least
            stiction = stiction / np.median(
                np.abs(np.diagonal(self._inertias, axis1=1, axis2=2)), axis=0
            )
        elif model.interface == "velocity":
            leash = 0.02 * unit + 4 * misses / np.maximum(stiffness, 1)
            breakaway = stiffness * leash / 4 + 2 * self._friction + 3 * misses
            most = 2 * breakaway + np.abs(self._holding).max(axis=0)
        else:  # let go from its leash, a servo sets off with an ordinary acceleration
            softness = np.maximum(self._inertia, model.lasting[SPEED] ** 2 / 4)
            leash = (
                np.minimum((0.004 + 15 * softness / (1 + stiffness)) * unit, unit / 2) + 4 * misses
            )
            breakaway = leash / 2 + 2 * self._friction
            most = 2 * (leash + self._friction + np.abs(self._holding).max(axis=0))
        return Feedback(
            gain, bandwidth, leash, *np.array([breakaway, most, stiction + 1e-9 * most]) / integral
        )

    def chatter(self, feedback: Feedback) -> float:
        """Return the command's noise, as a share of its range or of its change in a step."""
        polytope, count, limits = self._polytope, self._model.count, self._limits
        error, rate = (
            block.diagonal() for block in np.hsplit(feedback.gain, feedback.past + 3)[:2]
        )
        noise = polytope.noise[:count]
        if polytope.uses_speeds:
            shaken = np.hypot(error * noise, rate * polytope.noise[count:])
        else:
            shaken = np.hypot(error + rate / polytope.dt, rate / polytope.dt) * noise
        room = np.minimum(np.ptp(limits.inputs, axis=0), 5 * limits.rates * polytope.dt)
        if self._model.interface == "position":
            room = np.minimum(
                room, np.minimum(self._unit, 5 * limits.accelerations * polytope.dt**2)
            )
        return float(
            (shaken * (self._inertia if self._model.interface == "effort" else 1) / room).max()
        )
