"""Soft feedback that needs no model. It leads the robot through a tuning, and holds it after one.

    u = feedforward + level + P e + D e',        level' = I e

The feedforward is the reference's position, its speed, or the URDF's gravity.
"""

import numpy as np

from ...control.joints.limiter import Limiter
from ...errors import OptionError
from ...identification.inverse.mechanics import RigidBodies
from ...law.limits import Limits
from ...numerics import Array, wrap
from ...options import ControllerOptions, per_signal
from .firmness import Firmness

_SERVO = {"position": (0.0, 1.0), "velocity": (3.0, 0.0), "effort": (0.0, 0.0)}
"""P and I without the owner's gains."""
_SLOW = 0.05
"""Beyond this period, they are lower in proportion."""
_FALLEN, _FALLING, _FIRST_SECONDS = 0.002, 0.15, 0.5
"""An arm that has gone so far, with this share of the acceleration that the URDF gives it in a
free fall, has no driver that adds gravity. That shows within the first moments."""
SOFT = 8.0
"""The bandwidth, in rad/s, of gains that are worked out from an inertia."""


def _owners_gains(options: ControllerOptions, count: int) -> tuple[Array, Array]:
    """Return P and D, from `hold_p` and `hold_d` or from `excitation_gain`."""
    if not options.excitation_gain:
        P, D = (per_signal(n, getattr(options, n) or [0.0], count) for n in ("hold_p", "hold_d"))
        return np.diag(P), np.diag(D)
    given = np.array(options.excitation_gain, dtype=float)
    if given.size not in (count**2, 2 * count**2):
        raise OptionError("excitation_gain needs a row for each joint, and a column for each state")
    whole = np.zeros((count, 2 * count))
    whole[:, : given.size // count] = -given.reshape(count, -1)
    return whole[:, :count], whole[:, count:]


class Holder:
    """Call it with each measurement, which may have NaN. It follows `q` and `v`."""

    level: Array
    q: Array
    v: Array

    def __init__(
        self, options: ControllerOptions, limits: Limits, rigid: RigidBodies | None
    ) -> None:
        assert options.dt and options.command_interface
        count, self._dt, self._rigid = len(options.joints), options.dt, rigid
        self._interface, self._wraps = options.command_interface, list(options.joint_angles())
        self._limiter = Limiter(limits, self._interface, options.dt)
        self.P, self.D = _owners_gains(options, count)
        usual, self._usual_integral = np.array(_SERVO[self._interface]) * min(_SLOW / self._dt, 1)
        if not self.P.any():
            self.P = usual * np.eye(count)
        self._find_rates()
        self._firmness: Firmness | None = None
        if options.hold_p and self._interface == "effort":
            self._firmness = Firmness(np.ptp(limits.inputs, axis=0), options.dt)
        self.level, self.added = np.zeros(count), np.zeros(count)
        """The integrator, and an excitation."""
        self.q, self.v = np.zeros(count), np.zeros(count)
        self.braking: Array | None = None
        """If set, the reference brakes by itself, with these accelerations."""
        self.integrates = np.ones(count, dtype=bool)
        self.lost = 0
        """The steps since the last measurement that had none."""
        self.has_begun = False
        """Whether it has seen every joint."""
        self._weighs = False
        """Whether the feedforward is the URDF's gravity."""
        self._first: list[Array] | None = None
        """The first errors, while it is open whether the arm falls."""

    def _find_rates(self) -> None:
        """Set I, and the filter of e', from P and D."""
        P, D = np.abs(self.P.diagonal()), np.abs(self.D.diagonal())
        lead = np.divide(D, P, out=0 * P, where=P > 0)
        self._filter = np.minimum(10 * self._dt / np.maximum(lead, 1e-9), 1.0)
        self._I = self._usual_integral * np.eye(len(P))
        if self._interface == "effort":
            self._I = self.P / np.maximum(
                np.where(lead > 0, 4 * lead, 2.0), max(0.4, 20 * self._dt)
            )

    @property
    def holds(self) -> bool:
        """Whether every joint has some feedback."""
        return self._interface != "effort" or bool(self.P.diagonal().all())

    @property
    def moving(self) -> bool:
        """Whether the reference moves."""
        return bool(self.v.any())

    def stiffen(self, joint: int, inertia: float, bandwidth: float) -> None:
        """Give a joint the gains for an inertia."""
        self.P[joint, joint] = inertia * bandwidth**2
        self.D[joint, joint] = 1.6 * inertia * bandwidth
        self._find_rates()

    def trust_the_gains(self) -> None:
        """Stop softening them. They have led the robot through its moves."""
        if self._firmness:
            self._firmness.settle()

    def start(self, q: Array, holding: Array | None, applied: Array | None) -> None:
        """Stay at `q`. `holding` is the command that does that, if it is known."""
        self.resume(q, 0 * q, applied, 0 * q)
        if self._interface == "effort" and self._rigid:
            gravity = self._rigid.gravity(q)
            self._weighs = holding is not None and bool(holding @ gravity > gravity @ gravity / 2)
            self._first = None if holding is not None and holding.any() else []
        self.level = 0 * q if holding is None else holding - self._feedforward()
        if self._firmness and applied is not None:  # nothing falls while the gains are soft
            self._firmness.start_softly()

    def stay(self, x: Array) -> None:
        """Take the place where the robot is for the one to hold."""
        q = x[: len(self.q)]
        self.resume(np.where(np.isnan(q), self.q, q), 0 * self.q, self.applied, self._limiter.step)

    def resume(self, q: Array, v: Array, applied: Array | None, step: Array) -> None:
        """Take over a robot in motion, whose command has last changed by `step`."""
        self.q, self.v, self.applied, self._limiter.step = q.copy(), v.copy(), applied, step
        self.error, self._rate, self.wanted = 0 * q, 0 * q, applied

    def _feedforward(self) -> Array:
        if self._interface != "effort":
            return self.q if self._interface == "position" else self.v
        return self._rigid.gravity(self.q) if self._rigid and self._weighs else 0 * self.q

    def _notice_a_fall(self, errors: list[Array], rigid: RigidBodies) -> None:
        """Start to carry the arm's weight if it falls, by ``acceleration = speed^2 / (2 way)``."""
        errors.append(self.error)
        span = max(round(0.01 / self._dt), 1)
        if len(errors) * self._dt > _FIRST_SECONDS:
            self._first = None
        if len(errors) <= span or np.abs(self.error).max() < _FALLEN:
            return
        gravity, inertia = rigid.gravity(self.q), rigid.inertia(self.q)
        way, before = gravity @ inertia @ self.error, gravity @ inertia @ errors[-1 - span]
        speed = (way - before) / (span * self._dt)
        if way > 0 and speed > 0 and speed**2 / (way + before) > _FALLING * (gravity @ gravity):
            self._weighs, self._first = True, None
            for joint in np.flatnonzero(self.P.diagonal() == 0):
                self.stiffen(int(joint), inertia[joint, joint], 1.5 * SOFT)

    def __call__(self, x: Array) -> Array:
        """Return the next command."""
        dt = self._dt
        if self.braking is not None:
            self.v = self.v * (1 - 1 / max(np.abs(self.v / self.braking).max() / dt, 1.0))
            self.q = self.q + dt * self.v
        error = self.q - x[: len(self.q)]
        error[self._wraps] = wrap(error[self._wraps])
        blind = np.isnan(error)
        error = np.where(blind, self.error * (self._interface == "effort"), error)
        self._rate += self._filter * ((error - self.error) / ((1 + self.lost) * dt) - self._rate)
        self.lost *= bool(blind.all())
        self.error, self.has_begun = error, True
        if self._first is not None and self._rigid:
            self._notice_a_fall(self._first, self._rigid)
        share = self._firmness.share if self._firmness else 1.0
        feedback = share**2 * (self.P @ error) + share * (self.D @ self._rate)
        self.wanted = self._feedforward() + self.level + feedback + self.added
        self.applied = self._limiter(self.wanted, self.applied)
        if self._firmness:
            self._firmness.observe(feedback)
        rise = share**3 * (dt * self._I @ error)
        unlimited = (self.wanted - self.applied) * rise <= 0
        self.level = self.level + np.where(self.integrates & unlimited & ~blind, rise, 0.0)
        return self.applied
