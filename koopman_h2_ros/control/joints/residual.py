"""The residual: the command that was given, less the one that the measured motion needs.

It is what a load or a contact takes. An acceleration from measured positions is mostly noise, so
both sides of the model's equation are smoothed by one window.
"""

import math
from typing import NamedTuple

import numpy as np

from ...identification.inverse.model import DIRECTION, GRAVITY, TORQUE, InverseModel
from ...law.joints import JointLaw
from ...numerics import Array, clip, wrap
from .feedforward import Feedforward

WINDOW, PERIOD = 0.07, 0.03
"""Seconds: the window's length, and about the time between two residuals."""
FRICTION, EFFORT = 0.15, 0.02
"""The shares of the dry friction, and of the whole command, by which a good model is off."""


class Sample(NamedTuple):
    """The smoothed pose, and for each joint the residual with what is unknown of it."""

    q: Array
    residual: Array
    hidden: Array
    """The dry friction of a joint that stands or turns round, which may act either way."""
    variance: Array

    @property
    def certain(self) -> Array:
        """The part of the residual that friction cannot explain."""
        return self.residual - clip(self.residual, -self.hidden, self.hidden)


def taps(law: JointLaw) -> Array:
    """Return the rows that make q, v, a, the acting command and its change in a period.

    They multiply a history, newest first.
    """
    window = np.hanning(max(round(WINDOW / law.dt), 3) + 2)[1:-1]
    late = 1 + law.model.latency / law.dt
    ages = np.arange(math.ceil(late) + 2)
    rows = (ages == 1, (1.0 * (ages == 0) - (ages == 2)) / (2 * law.dt))
    curvature = (1.0 * (ages == 0) - 2 * (ages == 1) + (ages == 2)) / law.dt**2
    sooner, acting, later = (np.maximum(1 - np.abs(ages - late + k), 0) for k in (1, 0, -1))
    every = (*rows, curvature, acting, (sooner - later) / 2)
    return np.array([np.convolve(row, window / window.sum()) for row in every])


def stride(law: JointLaw) -> int:
    """Return the steps from one residual to the next."""
    return max(round(PERIOD / law.dt), 1)


def effects(law: JointLaw) -> Array:
    """Return each joint's command for a unit of a load's torque."""
    lasting = law.model.lasting
    return np.asarray(lasting[TORQUE] + lasting[GRAVITY] * (not law.model.adds_gravity))


def noise(law: JointLaw) -> Array:
    """Return the residual's standard deviation: what the model missed, and the sensors' noise."""
    inertias = np.abs(law.model.inertia(law.dictionary.x0[: law.model.count]).diagonal())
    sensors = (
        law.pace.still
        / 8
        * (inertias * np.linalg.norm(taps(law)[2]) + (law.model.interface == "position"))
    )
    return np.hypot(2 * law.misses, sensors)


def slowest(law: JointLaw) -> Array:
    """Return the least speed of each joint whose direction is sure."""
    return 2 * law.model.creep + law.pace.still / WINDOW


class Residuals:
    """Keeps the recent positions and commands."""

    def __init__(self, law: JointLaw, model: InverseModel) -> None:
        self._model, self._taps, self._stride = model, taps(law), stride(law)
        self._needs = Feedforward(model, self._stride * law.dt)
        self._variance, self._slowest = noise(law) ** 2, slowest(law)
        self._wraps, self._count = list(law.dictionary.angles), model.count
        self._history = np.zeros((self._taps.shape[1], 2 * model.count))
        self._known, self.is_due = 0, False

    def forget(self) -> None:
        """Note that the next step does not follow the last."""
        self._known = 0

    def observe(self, q: Array, u: Array, urgent: bool) -> Sample | None:
        """Note a step. Return a residual, if one is due or `urgent`."""
        history, count, wraps = self._history, self._count, self._wraps
        history[1:] = history[:-1]
        history[0, :count], history[0, count:] = q, u
        if wraps and self._known:
            history[0, wraps] = history[1, wraps] + wrap(q[wraps] - history[1, wraps])
        self._known += 1
        self.is_due = (self._known - len(history)) % self._stride == 0
        if self._known < len(history) or not (self.is_due or urgent):
            return None
        if self._known == len(history):
            self._needs.forget()
        smoothed = self._taps.dot(history)
        q, v, a = smoothed[:3, :count]
        needed, features = self._needs(q, v, a), self._needs.features
        residual = smoothed[3, count:] - needed
        if self._model.interface == "position":
            needed -= q
            residual[wraps] = wrap(residual[wraps])
        elif self._model.interface == "effort":
            # A command may act a period sooner or later than it did in the tuning.
            change = np.abs(smoothed[4, count:])
            residual -= clip(residual, -change, change)
        friction = self._model.dry_friction(features)
        unsure = clip(2 - np.abs(v) / (self._slowest + WINDOW / 2 * np.abs(a)), 0.0, 1.0)
        hidden = unsure * friction
        variance = self._variance + (FRICTION * friction + hidden) ** 2 + (EFFORT * needed) ** 2
        return Sample(q, residual + hidden * features[DIRECTION], hidden, variance)
