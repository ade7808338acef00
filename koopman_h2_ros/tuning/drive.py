"""What commands the plant during a tuning, and the watch that is kept over it."""

import numpy as np

from ..control.excitation import simple_gain
from ..control.governed.regulator import Regulator
from ..control.references import Trajectory
from ..control.signals import Signals
from ..errors import TuningError
from ..law.limits import Limits
from ..numerics import Array, clip
from ..options import ControllerOptions, locate, per_signal
from .headroom import Headroom
from .holder import Holder
from .signals import Script, eased, sweep_steps

STOP = 0.95
"""At this share of the way to a limit, a tuning ends."""
HOLD_IT = "A plant that falls, drifts or lies on a stop needs hold_p and hold_d, which hold it"
_ABSENT, _LASTING = 0.4, 4
"""A sensor is lost when the effect of this share of an input's range is missing, for some
blocks;"""
_REPEATS = 8
"""or when it is noisy, and yet repeats one value so many times."""


class _OwnersGains:
    """The feedback that the user gave: `hold_p` and `hold_d`, or `excitation_gain`."""

    def __init__(self, options: ControllerOptions, signals: Signals, held: list[int]) -> None:
        self._held, self._angles, dt = held, signals.angles, options.dt or 1.0
        self._matrix = simple_gain(options, signals.n, signals.p)
        self.P, self._D = (
            np.array(per_signal(name, getattr(options, name) or [0.0], signals.p))
            for name in ("hold_p", "hold_d")
        )
        self._D /= dt
        self._share = 1 / np.fmax(np.abs(self._D / (self.P + 1e-300)) / 10, 1)
        self._speed, self._last = np.zeros(signals.p), None
        self.given = bool(self._matrix or self.P.any())

    def __call__(self, x: Array, reference: Array) -> Array | float:
        if not self.P.any():
            return self._matrix(x, self._angles) if self._matrix else 0.0
        error = (reference - x)[self._held]
        change = 0 if self._last is None else error - self._last
        self._speed, self._last = self._speed + self._share * (change - self._speed), error  # type: ignore[assignment]
        return np.asarray(self.P * error + self._D * self._speed)


class Drive:
    """The command is the owner's feedback, plus the `holder`'s, plus the `excitation`.

    While a `regulator` is in charge, it is that one's, plus the excitation.
    """

    def __init__(self, options: ControllerOptions, signals: Signals, x: Array) -> None:
        assert options.dt
        self.names, self.inputs, self.dt = signals.names, signals.input_names, options.dt
        self.limits = Limits.of(options, signals.n, signals.p)
        self.integral = list(locate("integral", options.integral, signals.names))
        self.rest = (
            np.array(per_signal("operating_input", options.operating_input, signals.p))
            if options.operating_input
            else signals.safe
        )
        self.room = self.limits.inputs
        """The part of `input_limits` that sets the size of an excitation."""
        if signals.hold and options.tuning_range:  # the command is a position
            reach = np.outer([-1, 1], per_signal("", options.tuning_range, signals.p))
            self.room = np.clip(self.rest + reach, *self.room)
        self.ranges = np.ptp(self.room, axis=0)
        self.slew = np.minimum(self.ranges / sweep_steps(self.dt), self.limits.rates * self.dt)
        """The most that a smooth command changes in a step."""
        ends = self.limits.states_near(x, signals.angles)
        if options.tuning_range:
            reach = np.outer([-1, 1], per_signal("", options.tuning_range, len(self.integral)))
            ends[:, self.integral] = np.clip(x[self.integral] + reach, *ends[:, self.integral])
        self.headroom = Headroom(ends, x, self.integral, signals.angles)
        self.positions = bool(signals.hold)
        self.gains = _OwnersGains(options, signals, self.integral)
        self.x, self.u = x, self.rest
        self.anchor, self.reference = x.copy(), x.copy()
        """Where the owner's feedback pulls, and where the holder or the regulator is to go."""
        self.excitation: Array = np.zeros(signals.p)
        self.holder: Holder | None = None
        self.regulator: Regulator | None = None
        self.rows: list[Array] = []
        """The measurement, and what was added to the owner's feedback, at each step."""
        self.noisy, self._repeats = np.zeros(signals.n, dtype=bool), np.zeros(signals.n)
        self._usual, self._absent = self.rest, np.zeros(signals.p)

    @property
    def held(self) -> list[int]:
        """The states that a move is for."""
        if self.regulator:
            return self.regulator.law.held
        return self.holder.held if self.holder else self.integral

    @property
    def strain(self) -> float:
        """The share of its way that any state uses because the plant moves, as a speed does."""
        held, home, x = self.held, self.headroom.home, self.x
        if self.regulator:
            away: Array | float = self.regulator.motion.rests(x[None, held])[0, : len(x)] - home
        else:
            away = self.holder.moved[: len(x)] @ (x - home)[held] if self.holder else 0.0
        return float(np.delete(self.headroom.shares(x - away), held).max(initial=0))

    @property
    def pinned(self) -> Array:
        """1 or -1 for each input that is at a limit, less what the excitation may take."""
        low, high = self.limits.inputs + np.outer([1, -1], 0.02 * self.ranges)
        return 1.0 * (self.u > high) - (self.u < low)

    def command(self, x: Array) -> Array:
        """Return the next input; under a regulator, what is added to that one's."""
        x = self.headroom.unwrapped(x)
        self._base = self.rest + self.gains(x, self.anchor)
        level = self.holder.command(x, self.reference) if self.holder else 0.0
        self._wanted = wanted = self._base + level + self.excitation
        if self.regulator:
            return self.excitation
        return wanted if self.gains.given else clip(wanted, self.u - self.slew, self.u + self.slew)

    def observe(self, x: Array, u: Array) -> None:
        """Note a step. If a sensor seems lost, raise."""
        x = self.headroom.unwrapped(x)
        self._repeats = (self._repeats + 1) * (x == self.x) * self.noisy
        self.x, self.u = x, u
        self.headroom.observe(x)
        self.rows.append(np.append(x, u - self._base))
        if self._repeats.max() > _REPEATS:
            raise TuningError(f"the sensor of {self.names[self._repeats.argmax()]} has frozen")
        if holder := self.holder:
            # An excitation that is cut off at a limit must not push the holder's level away.
            cut, own = u - self._wanted, -self.excitation
            holder.correct(
                cut if self.regulator else cut - clip(cut, np.minimum(own, 0), np.maximum(own, 0))
            )
            self._usual = self._usual + (u - self._usual) / (200 * holder.block)
            push = (u - self._usual) / self.ranges
            absent = (holder.missing * np.sign(push) > _ABSENT * self.ranges) & (
                abs(push) > _ABSENT / 2
            )
            self._absent = (self._absent + 1) * absent
            if self._absent.max() > _LASTING * max(holder.block, 3):
                raise TuningError(self.unanswered(int(self._absent.argmax())))

    def unanswered(self, index: int) -> str:
        """Say that an input has stopped having its effect."""
        return (
            f"the plant has stopped answering {self.inputs[index]}. A sensor may have come loose, "
            "the drive may be off, or something is in the way"
        )

    def move(self, goal: Array, steps: float, leads: Array | float = 0.0) -> Script:
        """Move the held states to those of `goal`, smoothly. This is slower near other limits.

        `leads`, from -1 to 1, make some states go early and others late, which bends the path.
        """
        start, held, share = self.reference.copy(), self.held, 0.0
        if self.regulator:
            knots = goal[held] * np.array([[[1], [0], [0]]])
            self.regulator.motion.follow(Trajectory(np.array([steps * self.dt]), knots, held))
        for _ in range(round(4 * steps)):
            pace = 1 if self.regulator else min(max((0.75 - self.strain) / 0.25, 0), 1)
            share = min(1.0, share + pace / steps)
            self.reference = start + (goal - start) * eased(share + leads * share * (1 - share))
            yield
            if share >= 1:
                break

    def stop(self) -> None:
        """Brake, and stay there."""
        self.reference, self.excitation = self.x.copy(), 0 * self.excitation
        if self.regulator:
            self.regulator.motion.stop()
