"""The step: ``u = u_model(q, v, a) + scaling(q) S g``, where g is made of the tracking error."""

from dataclasses import replace

import numpy as np

from ...errors import DataError
from ...identification.inverse.model import DIRECTION
from ...law.joints import Feedback, JointLaw
from ...law.limits import Limits
from ...numerics import Array, clip, is_finite, largest, some, wrap
from ..history import BRIDGE, History
from ..references import SetPoint
from .feedforward import Feedforward
from .limiter import Limiter
from .loads import Loads, LoadWatch, heaviest
from .motion import JointMotion
from .reference import DRAG, LATE

RATE = 0.3
"""The share of an effort's rate limit that the feedback counts on."""
_COASTING = 0.25
"""Under an effort or a velocity, a robot goes on through a gap; up to this many seconds are made up
for. Under a position it waits."""


class JointRegulator:
    """Runs a law. A step is a `command` and an `advance`. A measured NaN is a blind joint."""

    def __init__(
        self,
        law: JointLaw,
        limits: Limits | None = None,
        past: History | None = None,
        loads: Loads | None = None,
    ) -> None:
        self.law, self.limits, model = law, limits or law.limits, law.model
        self.past = past or History(law.dictionary.n, model.count)
        """Not used here; a law of the other kind may need it next."""
        self.watch = LoadWatch(law, loads) if loads and any(loads) else None
        self._loaded = replace(law, model=self.watch.model) if self.watch else law
        """The law, with a model that carries the load."""
        self._heaviest = heaviest(law, loads)
        self._needs = Feedforward(self._loaded.model, law.dt)
        self.motion = JointMotion(self._loaded, self.limits, self._heaviest)
        self._count, self._wraps = model.count, list(law.dictionary.angles)
        self._is_scaled = model.interface == "effort"
        self._most_missed = BRIDGE if model.interface == "position" else round(_COASTING / law.dt)
        is_limited = self._is_scaled and np.isfinite(self.limits.rates).any()
        self._rates = self.limits.rates if is_limited else None
        self.slowed = 1.0
        """How many times slower than designed the feedback runs, after an oscillation."""
        self._slowing: Array | float = 1.0
        self._limiter = Limiter(self.limits, model.interface, law.dt)
        self.feedback, self.strength = law.feedback, 1.0
        self._g: Array = np.zeros((law.feedback.past + 3, model.count))
        """Rows of e, e', the past w, and the integrals."""
        self._scaling: Array = np.eye(model.count)
        self._seen: Array = np.zeros((5, model.count))
        self.u_model = self.wanted = self.applied = law.dictionary.u0
        self.restart(self.motion.home)

    @property
    def integrals(self) -> Array:
        """A copy of them."""
        return self._g[-1].copy()

    @property
    def planned(self) -> Array:
        """The reference's state, and the model's command, at the last step."""
        return np.append(self._seen[:2].ravel()[: self.law.dictionary.n], self.u_model)

    def restart(self, goal: SetPoint | None) -> None:
        """Empty the integrators. Go to `goal` from wherever the robot is, or stay there."""
        self.motion.restart(goal)
        self._g[:] = 0.0
        self.error: Array = np.full(self._count, np.nan)
        """The last measured position less the reference."""
        self.place: Array = np.full(self._count, np.inf)
        self.resting_integrals: Array = np.zeros(self._count)
        """Where each joint has last moved to, and its integral then."""
        self._stuck: Array = np.zeros(self._count)
        """The part of each integral that dry friction holds up."""
        self.leashed: Array | None = None
        """The error in leashes, if any is beyond one."""
        self._needs.forget()
        if self.watch:
            self.watch.residuals.forget()
        self._takes_over = False

    def release(self, integrals: Array) -> None:
        """Stay where the robot is, with the integrators back at some earlier values."""
        self.restart(None)
        self._g[-1] = self.resting_integrals = integrals
        self._g[2:-1] = self.feedback.steady[1] * integrals

    def give_way(self, way: Array, integrals: Array) -> None:
        """Let go of the error, and back away from where the robot is."""
        error = np.nan_to_num(self.error)
        self.motion.drag(error)
        self.motion.retreat(way)
        self._g[0], self.error, self.leashed = 0.0, self.error - error, None
        self._carry(self.strength * self.feedback.steady[1] * integrals)

    def ease(self) -> None:
        """Go on from the last command without a jump. The robot must be at rest."""
        self._takes_over = True

    def use(self, feedback: Feedback, strength: float = 1.0) -> None:
        """Run another gain, times a `strength`, with the same steady command."""
        load = self.strength * (self.feedback.steady * self._g[[0, -1]]).sum(axis=0)
        self._stuck *= self.strength * self.feedback.steady[1] / (strength * feedback.steady[1])
        self.feedback, self.strength, self.slowed, self._slowing = feedback, strength, 1.0, 1.0
        self._carry(load)

    def _carry(self, load: Array) -> None:
        """Set the integrals so that the steady feedback, at the present error, is `load`."""
        stiffness, integral = self.feedback.steady
        self._g[2:-1] = load / self.strength
        self._g[-1] = (load / self.strength - stiffness * self._g[0]) / integral
        self.resting_integrals = self.integrals

    def inherit(self, other: "JointRegulator") -> None:
        """Take over from a regulator that is running, with no jump in the command."""
        self.motion, self._limiter.step = other.motion, other._limiter.step
        if self.watch and other.watch:
            self.watch.payload.carry(other.watch.payload.load)
        self.motion.adopt(self._loaded, self.limits, self._heaviest)
        if self.motion.begun:
            self._g[:2], self.error, self.place = other._g[:2], other.error, other.place
            self._stuck = (
                other._stuck * other.strength * other.feedback.steady[1] / self.feedback.steady[1]
            )
            self._feed_forward()
            steady = other.strength * (other.feedback.steady * other._g[[0, -1]]).sum(axis=0)
            self._carry(
                np.linalg.solve(
                    self._scaling, other.u_model + other._scaling @ steady - self.u_model
                )
            )

    def _feed_forward(self) -> None:
        """Find the command that the reference needs, and the scaling of the feedback."""
        self._seen = self.motion.reference.read()
        self.u_model = self._needs(*self._seen[2:])
        if self._is_scaled:
            self._scaling = self._loaded.model.inertia(self._seen[2])

    def _compare(self, x: Array, periods: int) -> None:
        """Put the error and its rate into g. A reference that is too far away is dragged along."""
        count, (q, v), leash = self._count, self.motion.reference.rows[-1], self.feedback.leash
        error = x[:count] - q
        if self._wraps:
            error[self._wraps] = wrap(error[self._wraps])
        if self.law.uses_speeds:
            self._g[1] = x[count:] - v
        else:
            self._g[1] = (error - self.error) / (periods * self.law.dt)
        self.leashed = None
        if some(np.abs(error) > leash):
            known, spare = np.nan_to_num(error), LATE * np.abs(v)
            self.leashed = np.sign(known) * np.maximum(np.abs(known) - spare, 0) / leash
            if (excess := largest(self.leashed) / DRAG) > 1:  # all joints alike, to keep the path
                self.motion.drag(way := known * (1 - 1 / excess))
                error -= way
        self._g[0] = self.error = error
        if not is_finite(self._g[:2].ravel()):
            self._g[:2] = np.nan_to_num(self._g[:2])

    def _slow_down(self) -> None:
        """Run the loop at a share of its speed. P, D and I go by its square, itself and its cube.

        A loop of frequency f changes its acceleration by about ``f^3 e`` and ``f^2 e'``. Beyond
        what `rate_limits` allow, it would swing for ever.
        """
        slowing: Array = np.full(self._count, self.slowed)
        if self._rates is not None:
            jerks = RATE * self._rates / np.abs(self._scaling.diagonal())
            squared = self.strength * np.abs(self.feedback.steady[0])
            by_error, by_rate = np.abs(self._g[:2]) * squared / jerks
            slowing = np.max([np.cbrt(by_error * np.sqrt(squared)), np.sqrt(by_rate), slowing], 0)
        self._g[:2] /= slowing**2, slowing
        self._slowing = slowing

    def command(
        self,
        x: Array,
        now: float,
        previous: Array | None,
        added: Array | float = 0.0,
        missed: int = 0,
        seconds: float | None = None,
    ) -> Array:
        """Return the command for the measurement `x`; if there is none, raise.

        `previous` is the last command, `added` an excitation, and `missed` the steps since the
        last one that had no measurement. `seconds` are those since `previous`, if under a period.
        """
        motion, dt = self.motion, self.law.dt
        if not motion.begun:
            if np.isnan(x[: self._count]).any():
                raise DataError("not every joint has been measured yet")
            motion.begin(x[: self._count], now)
            missed = 0
        for age in range(min(missed, self._most_missed), -1, -1):
            motion.tick(now - age * dt, self.leashed)
        self._x = x[: self._count]
        if self.watch and missed:
            self.watch.residuals.forget()
        self._compare(x, 1 + missed)
        self._feed_forward()
        if self._takes_over and previous is not None:
            self._carry(np.linalg.solve(self._scaling, previous - added - self.u_model))
            self._stuck = clip(self._g[-1], -self.feedback.stiction, self.feedback.stiction)
        self._takes_over = False
        if self._rates is not None or self.slowed > 1:
            self._slow_down()
        self._w = self.feedback.gain.dot(self._g.ravel())
        self.wanted = self.u_model + self._scaling.dot(self.strength * self._w) + added
        if self.law.model.interface == "velocity" and not motion.moving:
            self.wanted[np.isnan(self.error)] = 0.0  # with no feedback, nothing else stands still
        if not is_finite(self.wanted):
            self.restart(None)
            raise DataError(f"the command overflows at {x}")
        self.applied = self._limiter(self.wanted, previous, seconds)
        return self.applied

    def _weigh(self, watch: LoadWatch) -> None:
        """Have the model take up a load, and with it what the integrators have gathered of that."""
        added = watch.observe(self._x, self.applied, self._seen[3:] if some(self.moved) else None)
        if added is not None:
            integrals = self._g[-1]
            taken = np.linalg.solve(self._scaling, added) / (
                self.strength * self.feedback.steady[1]
            )
            integrals -= clip(taken, np.minimum(integrals, 0), np.maximum(integrals, 0))
            self._stuck = clip(self._stuck, np.minimum(integrals, 0), np.maximum(integrals, 0))

    def advance(self, *, integrates: bool = True) -> None:
        """Finish the step of the last `command`, which need not wait for this."""
        g, feedback = self._g, self.feedback
        g[3:-1] = g[2:-2]
        g[2] = self._w
        self.moved = np.abs(self._x - self.place) > self.law.pace.still
        """Which joints have moved in this step."""
        np.copyto(self.place, self._x, where=self.moved)
        if self.watch:
            self._weigh(self.watch)
        if not integrates:
            return
        # A joint that stands still, or is beyond its leash, shows no load. It may be blocked.
        answers = self.moved if self.leashed is None else self.moved & (np.abs(self.leashed) < 1)
        np.copyto(self.resting_integrals, g[-1], where=answers)
        rise = self.law.dt / self._slowing * g[0]
        if some(self.wanted != self.applied):  # it does not push further into a limit
            rise *= (self.wanted - self.applied) * rise >= 0
        summed = clip(
            g[-1] + rise,
            self.resting_integrals - feedback.window,
            self.resting_integrals + feedback.window,
        )
        summed = clip(summed, -feedback.most, feedback.most)
        # What it gathers against dry friction is dropped in motion, where the model gives that.
        standing = 1 - np.abs(self._needs.features[DIRECTION])
        stuck = clip(
            self._stuck + (summed - g[-1]) * standing, -feedback.stiction, feedback.stiction
        )
        self._stuck = stuck * standing
        g[-1] = summed - stuck + self._stuck
