"""Answers each measurement, and each silence, under the orders in force."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import DataError, KoopmanError
from ..numerics import LARGEST, Array, is_finite, some
from ..options import ControllerOptions
from .excitation import Excitation
from .experiment import Experiment
from .governed.regulator import Regulator
from .history import BRIDGE
from .joints.monitor import JointMonitor
from .joints.regulator import JointRegulator
from .orders import Command, Orders
from .pacing import GAP, MISSED, Coasting
from .regulators import AnyMonitor, AnyRegulator
from .states import Event, State

BAD_MEASUREMENTS = "bad measurements: not finite, impossible, stale or of the wrong length"


class _Reading(NamedTuple):
    """A measurement that has been accepted."""

    x: Array
    """With NaN for what cannot be true, if whatever is in charge can do without it."""
    is_good: bool
    time: float
    """By its stamp, if it has one."""
    is_stamped: bool


class _Step(NamedTuple):
    """A step of the law that is due."""

    x: Array
    now: float
    seconds: float
    """Since the last command; a period at most."""
    missed: int
    """The steps before this one that had no measurement."""


class _Answered(Exception):
    """A stage has the answer to a measurement, so that the later ones are left out."""

    def __init__(self, command: Command) -> None:
        self.command = command


class Supervisor(Orders):
    """Guards the loop between measurements and commands."""

    def __init__(self, options: ControllerOptions) -> None:
        super().__init__(options)
        self.on_command: Callable[[Array], None] = lambda _: None
        """Is told a command as soon as it is known, before the rest of its step is done."""
        self.stepped: Array | None = None
        """The last step's good measurement. Later ones are ahead of the reference."""
        self._coasting, self._failures, self._bad_at = Coasting(), 0, -math.inf

    def measure(self, x: list[float], now: float, stamp: float | None = None) -> Command:
        """Answer a measurement that came at `now`."""
        if (last := self._overdue(now)) is not None and not self.holding:
            return last
        try:
            reading = self._accept(x, now, stamp)
            self._check_the_limits(reading.x)
            if reading.is_good:
                self._note_the_place(reading.x)
            return self._command(self._pace(reading, now))
        except _Answered as early:
            return early.command

    def watch(self, now: float) -> Command:
        """Answer the passing of time without a measurement."""
        last = self._overdue(now)
        if self.dt and self.steps_blind and (periods := self._coasting.due(now, self.dt)):
            return self._command(_Step(np.full(self.signals.n, np.nan), now, self.dt, periods - 1))
        return last

    def warnings(self) -> list[str]:
        """Return all that is amiss, short of a fault."""
        found, regulator = [], self.regulator
        if self.pacer.clock - self._bad_at < 1.0:
            found.append(BAD_MEASUREMENTS)
        if regulator and self.state is not State.TUNING:  # which leaves the data on purpose
            found += [regulator.motion.note, *self.signals.warnings]
            if self.monitor and self.commanding:
                found += self.monitor.warnings()
        return list(filter(None, found))

    def _trip(self, fault: str) -> None:
        """Latch a fault. The later stages go on only if the plant is being held."""
        last = self.disable(fault)
        if not self.holding:
            raise _Answered(last)

    # ---- 1. Is anything overdue? ----

    def _overdue(self, now: float) -> Command:
        """Latch a fault if good measurements have stopped, or a tuning is overdue."""
        if self.state is State.TUNING and (last := self._tuned(lambda t: t.poll(now))) is not None:
            return last
        if not self.driving or not (fault := self._watchdog.complaint(now, self.timeout)):
            return None
        cause = self.dt and (
            self.pacer.overload(self.dt)
            or self._stamps.complaint
            or self.pacer.complaint(self.dt, least=1)
            or self.signals.complaint
        )
        return self.disable(f"{fault}; {cause}" if cause else fault)

    def _tuned(self, work: Callable[[Experiment], None]) -> Command:
        """Let the tuning do some work, and leave its state if that ends it."""
        assert self.tuning
        try:
            work(self.tuning)
        except KoopmanError as error:
            return self.disable(f"tuning failed: {error}")
        if self.tuning.resumes:
            self._go(Event.RESUME)
        elif self.tuning.passed:
            return self.disable()
        return None

    # ---- 2. Accept the measurement ----

    def _accept(self, x: list[float], now: float, stamp: float | None) -> _Reading:
        """Check a measurement's length, its age and its values."""
        try:
            x = self._fitted(x)
        except KoopmanError as error:
            raise _Answered(self.disable(str(error)) if self.driving else self._reject()) from None
        signals = self.signals
        is_good = sum(map(abs, x[: signals.needed])) < LARGEST
        if not x or len(x) != signals.n or not (is_good or self.steps_blind):
            raise _Answered(self._reject())
        time = now if stamp is None else self._dated(now, stamp)
        state, is_good = signals.screened(x, time, self.commanding and self.is_heeded, is_good)
        if is_good:
            self.measured = state
            if self.driving:
                self._watchdog.feed(now)
        elif self.steps_blind:
            self._note_bad()
        else:
            raise _Answered(self._reject())
        return _Reading(state, is_good, time, stamp is not None)

    def _dated(self, now: float, stamp: float) -> float:
        """Return a message's time. A driver that sends only old ones must run into the timeout."""
        patience = max(3 * (self.dt or 0), self.timeout / 5)
        if (time := self._stamps.date(now, stamp, self.dt or 1, patience)) is None:
            if not self.driving:
                self._stamps.forget()
            raise _Answered(None)
        return time

    @property
    def steps_blind(self) -> bool:
        """Whether whatever is in charge can do without some measured values, or all."""
        if self._keeper and self.holding:
            return True
        if self.state is State.TUNING and self.tuning and self.tuning.steps_blind:
            return True
        regulator = self.regulator
        in_charge = self._closed and self.commanding and self.applied is not None
        return in_charge and isinstance(regulator, JointRegulator) and regulator.motion.begun

    def _note_bad(self) -> None:
        self.counts.rejected += 1
        self._bad_at = self.pacer.clock
        self.recorder.interrupt()
        if self.tuning:
            self.tuning.recorder.interrupt()

    def _reject(self) -> Command:
        """Answer a measurement that makes no step; the next good one resumes."""
        self._note_bad()
        self.pacer.skipped = True
        if not self.commanding:
            return None
        options = self.options
        rides = (self.signals.keeps and not self.signals.hold) or self.state is State.TUNING
        if rides and options.joints and options.command_interface != "velocity":
            return self.applied  # a robot is not let go for one bad message
        self.applied = None if self.signals.keeps and self.applied is None else self.signals.safe
        return self.applied

    def _fitted(self, x: list[float]) -> list[float]:
        """Return a measurement in the length of the state. While that is open, it settles it."""
        if count := len(self.options.joints):  # the velocities are used if they come at first
            fixed = self.regulator or (self.measured is not None and self.enabled)
            if len(x) == 3 * count - self.signals.n and not fixed:
                self._resize(len(x), None)
            x = x[: self.signals.n] if len(x) == 2 * count else x
            x = x + [math.nan] * (self.signals.n - count) if len(x) == count else x
        self._heard = len(x) or self._heard
        settled = (
            self.regulator
            or self.options.state
            or (self.signals.n and (self.collecting or self.driving))
        )
        if len(x) != self.signals.n and x and not settled:
            self._resize(len(x), None)
        if len(x) != self.signals.n and x and self.steps_blind:
            return [math.nan] * self.signals.n
        return x

    # ---- 3. Where is the plant? ----

    def _check_the_limits(self, x: Array) -> None:
        if self.driving and (beyond := self.signals.beyond(x.tolist(), measured=True)):
            self._trip(beyond)

    def _note_the_place(self, x: Array) -> None:
        """Keep the safe command where the plant is."""
        signals, regulator = self.signals, self.regulator
        if signals.hold:
            rest = regulator.planned if regulator and not regulator.motion.moving else None
            applied = self.applied if self.commanding and self.is_heeded else None
            signals.safe = signals.hold.command(x, applied, rest)
        if not (self.is_heeded or self.driving):
            self._go_along(x)

    def _go_along(self, x: Array) -> None:
        """Hold a robot that does not listen wherever it is, so that it may listen again at once."""
        if not self.holding:
            self.applied = None if self.applied is None else self.signals.safe
        elif self._keeper:
            self._keeper.stay(x)
        elif self.regulator:
            self.regulator.release(self.regulator.integrals)

    # ---- 4. Is a step due? ----

    def _pace(self, reading: _Reading, now: float) -> _Step:
        """Pick one measurement in each period, record it, and get over any gap before it."""
        signals, pacer, dt, x = self.signals, self.pacer, self.dt, reading.x
        if dt is None or signals.limits is None:
            raise _Answered(None)
        periods, skipped, pacer.skipped = pacer.admit(reading.time, now, dt), pacer.skipped, False
        if periods is None:
            raise _Answered(self._resumed(dt) if skipped else None)
        if self.enabled and periods > 1 and (slow := pacer.complaint(dt)):
            if not (self.driving or self.collecting or self.holding):
                raise _Answered(None)
            if self.driving or self.collecting:
                self._trip(slow)
        if periods > MISSED:
            self._bridge(x, periods, certain=reading.is_stamped or skipped)
        hasty, missed = pacer.hasty(now, dt), self._coasting.left(pacer.missed, now)
        if reading.is_good:
            self._record(x.tolist(), now, periods, hasty)
        if not self.commanding:
            signals.past.add(x, signals.safe)
        if missed < 0 or not self.commanding:
            raise _Answered(None)
        self.stepped = x if reading.is_good else self.stepped
        return _Step(x, pacer.clock, dt * min(1.0, periods), missed)

    def _resumed(self, dt: float) -> Command:
        """End a bad measurement's safe command, though no step is due."""
        signals = self.signals
        if not (self.commanding and signals.limits) or self._wanted is None:
            return None
        previous = signals.safe if self.applied is None else self.applied
        self.applied = signals.limits.clip(self._wanted, previous, dt)
        return self.applied

    def _record(self, x: list[float], now: float, periods: float, hasty: bool) -> None:
        recorder = self.recorder if self.collecting else None
        if self.state is State.TUNING and self.tuning and self.tuning.records:
            recorder = self.tuning.recorder
        if recorder:
            own = None if self.applied is None else self.applied.tolist()
            acted = own if self.driving else self.overheard.close(now)
            fits = acted is not None and len(acted) == self.signals.p
            follows = fits and not hasty and periods < GAP and not self.pacer.missed
            recorder.add(x, acted if follows else None)

    def _bridge(self, x: Array, periods: float, certain: bool) -> None:
        """Get over a gap. Unstamped messages may be merely late, so that it is not `certain`."""
        signals = self.signals
        if periods > BRIDGE + 1.5:
            signals.past.empty = True
        elif certain:
            held = signals.safe if self.applied is None else self.applied
            signals.past.bridge(x, round(periods) - 1, held, signals.angles)
        if isinstance(self.regulator, Regulator):
            self.regulator.observer.expected = None

    # ---- 5. Command ----

    def _command(self, step: _Step) -> Command:
        """Make a step of whatever is in charge."""
        if self._keeper and self.holding:
            self.applied, self._closed = self._keeper(step.x), False
            return self.applied
        experiment = self._experiment
        if isinstance(experiment, Excitation) and experiment.steps_left <= 0:
            return self.disable()
        if self.state is State.TUNING and self.tuning and step.missed:
            self.tuning.catch_up(step.missed)
        added: Array = np.zeros(self.signals.p)
        if experiment and (is_finite(step.x) or not experiment.closed_loop):
            added = experiment.command(step.x, self.signals.angles)
        closed = self.regulator if experiment is None or experiment.closed_loop else None
        try:
            u = self._input(step, closed, added)
        except KoopmanError as error:  # it overflows, or the user's own observables failed
            return self._fail(error)
        self.applied, self._wanted = u, closed.wanted if closed else added
        self._closed, self._failures = bool(closed), 0
        self.on_command(u)
        self._finish(step.x, u, added, closed)
        return self.applied

    @property
    def _experiment(self) -> Excitation | Experiment | None:
        """What adds to the command, if anything does."""
        if self.state is State.EXCITING:
            return self._excitation
        return self.tuning if self.state is State.TUNING and self.driving else None

    def _input(self, step: _Step, closed: AnyRegulator | None, added: Array) -> Array:
        signals, (x, now, seconds, missed) = self.signals, step
        assert signals.limits
        previous = signals.safe if self.applied is None else self.applied
        if isinstance(closed, JointRegulator):
            u = closed.command(x, now, self.applied, added, missed, seconds)
        elif closed:
            u = closed.command(x, now, previous, added, missed, seconds)
        else:
            first = added if self.applied is None and signals.keeps else previous
            u = signals.limits.clip(added, first, seconds)
        if not is_finite(u):
            raise DataError(f"the command overflows at {x}")
        return u

    def _fail(self, error: KoopmanError) -> Command:
        """Answer a step in which the law gave no command. If that goes on, it is a fault."""
        self._failures += 1
        if self.driving and self._failures * (self.dt or 0) > self.timeout:
            return self.disable(f"the law keeps failing: {error}")
        return self._reject()

    # ---- 6. Watch, and get ready for the next step ----

    def _finish(self, x: Array, u: Array, added: Array, closed: AnyRegulator | None) -> None:
        """Do all that the command need not wait for."""
        experiment, past = self._experiment, self.signals.past
        self.counts.commands += 1
        self.counts.saturated += some(u != self._wanted)
        if closed and self.monitor:
            closed.advance(integrates=self.state is not State.EXCITING)
            stall = self.monitor.observe(x, u, added)
            if experiment is None and (trouble := self._trouble(stall, self.monitor)):
                self.disable(trouble)
                return
        if isinstance(closed, JointRegulator):  # a law that needs the past takes over at rest
            past.empty = True
        elif not closed and is_finite(x):
            past.add(x, u)
        if self.state is State.TUNING and experiment and is_finite(x):
            self._tuned(lambda tuning: tuning.observe(x, u, self.monitor))
        elif self.state is State.TUNING and self.tuning:
            self.tuning.catch_up(1)

    def _trouble(self, stall: str, monitor: AnyMonitor) -> str:
        """Return the fault of a contact, a stall or an oscillation, and take its force off."""
        if isinstance(monitor, JointMonitor) and self.driving and (contact := monitor.contact()):
            return contact
        found = stall if self.options.detect_stalls else ""
        if not found and monitor.oscillating and self.signals.interface:
            found = monitor.oscillation()
        if found and isinstance(monitor, JointMonitor):
            monitor.relieve()
        elif found and found == stall and self.regulator and self._can_hold():
            self.regulator.release(self.regulator.integrals)
        if self.fault and found.startswith("oscillation") and found not in self.fault:
            self.fault += f"; {found}"  # which is the likely cause
        return "" if self.holding else found
