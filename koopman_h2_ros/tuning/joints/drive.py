"""What commands the joints during a tuning, and the range that they may use."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ...control.experiment import Keeper
from ...control.references import Trajectory
from ...control.regulators import AnyRegulator
from ...control.signals import Signals
from ...identification.inverse.mechanics import RigidBodies
from ...law.limits import Limits
from ...numerics import Array, wrap
from ...options import ControllerOptions, locate, per_signal
from ..signals import Script, eased
from .holder import Holder
from .touch import Touch
from .watch import Watch

_SPEED, _ACCELERATION = 0.5, 0.6
"""The shares of their limits that a tuning's moves use."""
_BRISK = 4.0, 10.0
"""And at most so many half ranges in a second, and in a second squared."""
_TOUCH = 0.08
"""A touch shows by at least this share of a joint's effort; or of its speeds, or its reach."""
_FRICTION = 0.2
"""The share of its effort that it may take to turn a geared joint round against its friction."""
_SLOW = 0.02
"""Beyond this period, the moves are slower in proportion."""


def _range(options: ControllerOptions, limits: Limits, signals: Signals, x: Array) -> Array:
    """Return the lowest and the highest position of each joint."""
    count = len(options.joints)
    ends, reach = limits.states_near(x, signals.angles)[:, :count], np.full(count, np.inf)
    if options.tuning_range:
        listed = [i for i in locate("integral", options.integral, signals.names) if i < count]
        reach[listed] = per_signal("tuning_range", options.tuning_range, len(listed))
    ends = np.clip(x[:count] + np.outer([-1, 1], reach), *ends)
    return np.where(np.isfinite(ends), ends, np.add.outer([-np.pi, np.pi], x[:count]))


class JointDrive:
    """The `holder` commands, unless a `regulator` is in charge."""

    u: Array
    noise: Array

    def __init__(
        self, options: ControllerOptions, signals: Signals, x: Array, rigid: RigidBodies | None
    ) -> None:
        assert options.dt
        self.count, self.dt, self.interface = signals.p, options.dt, options.command_interface
        self.names, self.inputs = signals.names, signals.input_names
        self.limits, self._wraps = Limits.of(options, signals.n, signals.p), list(signals.angles)
        self.home, self.ends = x[: self.count].copy(), _range(options, self.limits, signals, x)
        self.halves = np.ptp(self.ends, axis=0) / 2
        middle = self.ends.mean(axis=0)
        self.centre = np.where(np.abs(self.home - middle) < 0.3 * self.halves, self.home, middle)
        """The moves go about it. It is where the robot was, unless that is near a limit."""
        self.top_speeds = self.limits.speeds
        if rigid:
            self.top_speeds = np.minimum(self.top_speeds, rigid.chain.limit(2))
        self.slowness = max(self.dt / _SLOW, 1.0)
        self.speeds = np.minimum(_SPEED * self.top_speeds, _BRISK[0] * self.halves / self.slowness)
        most = self.limits.rates if self.interface == "velocity" else self.limits.accelerations
        brisk = np.minimum(_BRISK[1] * self.halves / self.slowness, 6 * self.speeds) / self.slowness
        self.accelerations = np.minimum(_ACCELERATION * most, brisk)
        self.holder = Holder(options, self.limits, rigid)
        efforts, stiffness = np.abs(self.limits.inputs).max(axis=0), self.holder.P.diagonal()
        held_off = np.zeros(self.count)
        if self.interface == "effort":
            np.divide(_FRICTION * efforts, stiffness, out=held_off, where=stiffness > 0)
        self.watch = Watch(self.names, self.home, self.halves, held_off, self.dt)
        sizes = {"effort": efforts, "velocity": 2 * self.speeds}
        self.touch = Touch(
            _TOUCH * sizes.get(self.interface or "", self.halves), self.speeds / 15, self.dt, rigid
        )
        self.has_touched, self.unbroken = False, 0
        """`unbroken` counts the steps since the last gap in the measurements."""
        self._rows: Iterator[tuple[Array, Array]] = iter(())
        """What is left of the holder's path."""
        self.regulator: AnyRegulator | None = None
        self.x, self.q, self.u = x, self.home, np.zeros(self.count)
        """`q` is the positions, with no leaps where they wrap."""
        self.asked, self._speeds = self.home, np.zeros(self.count)
        self.noise, self._step = np.zeros(self.count), np.zeros(self.count)
        self._level = self.holder.level
        """The holder's level when each joint last moved."""

    def steps(self, seconds: float) -> int:
        """Return the steps of some seconds, which are longer in a slow loop."""
        return round(seconds * self.slowness / self.dt)

    @property
    def used(self) -> Array:
        """The share of the way from the centre to an end that each joint has come."""
        away = self.q - self.centre
        return np.asarray(away / np.where(away > 0, *(self.ends - self.centre)[::-1]))

    @property
    def is_limited(self) -> Array:
        """Which commands were cut by a limit."""
        return np.asarray((self.regulator or self.holder).wanted != self.u)

    def command(self, x: Array) -> Array:
        """Return the next command; under a regulator, what is added to that one's."""
        return np.zeros(self.count) if self.regulator else self.holder(x)

    def observe(self, x: Array, u: Array) -> None:
        """Note a step. If the robot does not answer, raise."""
        way = x[: self.count] - self.q
        way[self._wraps] = wrap(way[self._wraps])
        before, self._step = self.u, u - self.u
        self.x, self.u, self.holder.applied = x, u, u
        self.unbroken += 1
        self.q = np.where(np.abs(self.q + way - x[: self.count]) < 1, x[: self.count], self.q + way)
        asked = self.holder.q
        if self.regulator:
            error = self.regulator.planned[: self.count] - self.q
            error[self._wraps] = wrap(error[self._wraps])
            asked = self.q + error
        self.asked, self._speeds = asked, (asked - self.asked) / self.dt
        self.watch.observe(
            self.q, asked, self._speeds, before if self.interface == "position" else None
        )
        self._level = np.where(self.watch.moved, self.holder.level, self._level)

    def feel(self) -> str:
        """Say so if the last step was one of a touch."""
        lead = self.u - self.q if self.interface == "position" else self.u
        if (joint := self.touch.observe(self.q, lead)) is None:
            return ""
        self.has_touched = True
        return (
            f"contact: the robot has touched something, as {self.names[joint]} shows most. Clear "
            "its workspace, or narrow tuning_range"
        )

    def back_away(self) -> Script:
        """Stop where the robot is, and go back to where it was before a touch."""
        if self.regulator:
            self.regulator.release(self.regulator.integrals)
        self.holder.resume(self.q, 0 * self.q, self.u, self._step)
        self.asked = self.q
        yield from self.move(self.touch.poses[0])

    def follow(self, q: Array, v: Array) -> Script:
        """Follow a path that has a row for each step, from the next on."""
        if self.regulator:
            kept = np.append(np.arange(len(q) - 1, 0, -max(round(0.01 / self.dt), 1)), 0)[::-1]
            knots = np.stack([q, v, np.nan * q], axis=1)[kept]
            self.regulator.motion.follow(
                Trajectory(self.dt * (kept + 1), knots, list(range(self.count)))
            )
        rows = self._rows = zip(q, v, strict=True)
        for self.holder.q, self.holder.v in rows:
            yield
        while self.regulator and self.regulator.motion.moving:
            yield

    def catch_up(self, steps: int) -> None:
        """Note a gap. The robot has gone on along the holder's path, so that is kept in time."""
        self.unbroken = 0
        self.touch.forget()
        if self.regulator:
            return
        self.holder.lost += steps
        for row in islice(self._rows, steps):
            self.holder.q, self.holder.v = row

    def way(self, start: Array, goal: Array) -> tuple[Array, Array]:
        """Return q and v of a gentle move from rest to rest."""
        way = goal - start
        least = np.maximum(
            4 * np.abs(way) / self.speeds, np.sqrt(20 * np.abs(way) / self.accelerations)
        )
        steps = max(round(least.max() / self.dt), self.steps(0.3))
        q = start + np.outer(eased(np.arange(steps + 2) / steps), way)
        return q[1:], np.gradient(q, self.dt, axis=0)[1:]

    def move(self, goal: Array) -> Script:
        """Go gently to a pose, from a rest."""
        yield from self.follow(*self.way(self.asked, goal))

    def brake(self) -> Script:
        """Come to rest."""
        self._rows = iter(())
        if self.regulator:
            self.regulator.motion.stop()
            while self.regulator.motion.moving:
                yield
        else:
            self.holder.braking = self.accelerations
            while self.holder.moving:
                yield
            self.holder.braking = None

    def let_the_holder_lead(self) -> None:
        """Take the robot from the regulator, in whatever motion it is."""
        if self.regulator:
            self.holder.resume(self.asked, self._speeds, self.u, self._step)
        self.regulator = None

    def keeper(self) -> Keeper | None:
        """Return the holder, set to brake and to stay. It does not press against a block."""
        holder, stuck = self.holder, self.watch.stuck
        if not holder.holds:
            return None
        self.let_the_holder_lead()
        holder.braking, holder.added = self.accelerations, 0 * holder.added
        holder.q, holder.v = np.where(stuck, self.q, holder.q), np.where(stuck, 0.0, holder.v)
        holder.error = np.where(stuck, 0.0, holder.error)
        holder.level = np.where(stuck, self._level, holder.level)
        holder.integrates[:] = False
        return holder
