"""The controller's decisions: when to command, what to command, and when to stop.

There is no ROS and no clock in here. Each method that may call for a command returns it,
or None for silence.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import KoopmanError, OptionError, TuningError
from ..law.law import Law
from ..numerics import LARGEST, Array
from ..options import ControllerOptions
from .compatibility import require_compatible
from .excitation import Excitation
from .experiment import Experiment
from .governed.monitor import Monitor
from .governed.regulator import Regulator
from .history import BRIDGE
from .pacing import GAP, Pacer, Stamps, Watchdog
from .recorder import Overheard, Recorder
from .references import SetPoint, Trajectory, real_numbers
from .signals import Signals
from .states import IDLE, TRANSITIONS, Event, State

Command = Array | None
_STARTS = {"control": Event.CONTROL, "excite": Event.EXCITE, "record": Event.RECORD}


@dataclass
class Counts:
    """Totals for the diagnostics."""

    commands: int = 0
    saturated: int = 0
    rejected: int = 0


class Supervisor:
    """Guards the loop between measurements and commands. `states` has its transitions."""

    def __init__(self, options: ControllerOptions) -> None:
        self.options, self.state, self.fault = options, State.DISABLED, ""
        self.signals, self.counts = Signals(options, len(options.state)), Counts()
        self.pacer, self._stamps, self._watchdog = Pacer(), Stamps(), Watchdog()
        self.recorder, self.overheard = Recorder(), Overheard()
        self.dt = self._checked_period(options.dt)
        self.measured: Array | None = None
        """The last good measurement."""
        self._heard: int | None = None
        """The length of the last measurement, good or not."""
        self.applied: Command = None
        """The last command given; None until the first."""
        self.on_command: Callable[[Array], None] = lambda _: None
        """Is told a command as soon as it is known, before the rest of its step is done."""
        self._wanted: Command = None
        self.regulator: Regulator | None = None
        self.monitor: Monitor | None = None
        self.reference: SetPoint | None = None
        self.orders = 0
        """Counts all that replaces a motion: references, trajectories and changes of state."""
        self.least_timeout = 0.25
        self._stay = False
        """Whether enabling holds the plant, as it does after a trajectory."""
        self._excitation: Excitation | None = None
        self.tuning: Experiment | None = None

    @property
    def enabled(self) -> bool:
        """Whether something has been started, and has not ended."""
        return self.state not in IDLE

    @property
    def driving(self) -> bool:
        """Whether measurements are answered with commands."""
        if self.state is State.TUNING:
            return bool(self.tuning and self.tuning.moves)
        return self.state is State.CONTROLLING or self.state is State.EXCITING

    @property
    def collecting(self) -> bool:
        """Whether `recorder` takes samples."""
        return self.state is State.EXCITING or self.state is State.RECORDING

    @property
    def timeout(self) -> float:
        """The longest silence allowed, in seconds."""
        return self.options.timeout or max(self.least_timeout, 5 * (self.dt or 0))

    def _checked_period(self, dt: float | None) -> float | None:
        if dt and self.options.timeout and self.options.timeout < dt:
            raise OptionError(
                f"timeout = {self.options.timeout:g} s is shorter than the period of {dt:g} s, so "
                "it would trip between any two measurements"
            )
        return dt

    def _go(self, event: Event, fault: str = "") -> None:
        """Make a transition, if the table has it, and leave the old state's work behind."""
        if (after := TRANSITIONS.get((self.state, event))) is None:
            return
        before, running = self.state, self.driving
        self.state, self.fault, self._wanted = after, fault, None
        self.orders += 1
        self.recorder.interrupt()
        if self.signals.hold and before in IDLE and self.enabled:
            self.applied = None  # something else may have moved the plant since
        if before is State.TUNING and self.tuning:
            self.tuning.end(fault or "it was stopped")
            self.install(self.tuning.law)
        if before in IDLE or before is State.WAITING:
            self._watchdog = Watchdog(patient=event is Event.GAIN and self._watchdog.patient)
            self.overheard = Overheard()
            self.pacer.resume()
            self._stamps.forget()
        if regulator := self.regulator:
            self.monitor = Monitor(regulator)
            if not (running and self.driving):
                self._restart(regulator)
            elif after is State.TUNING:
                regulator.motion.stop()

    def _restart(self, regulator: Regulator) -> None:
        regulator.restart(None if self._stay else self.reference or regulator.motion.home)

    def offer(self, law: Law) -> None:
        """Put a law in force, or raise. During a tuning, it is the one to go back to."""
        options, signals = self.options, self.signals
        moved = self.counts.commands > 0 or self.state in (State.EXCITING, State.TUNING)
        n = signals.n if options.state or self.measured is not None else self._heard
        if law.dictionary.n in (count := len(options.joints), 2 * count) and not self.driving:
            n = law.dictionary.n  # a gain on the positions alone
        p = signals.p if moved or options.input else None
        require_compatible(law, options, n, p, self.dt if moved else options.dt)
        self._checked_period(law.dt)
        fitted = Signals(options, law.dictionary.n, law)
        if self.state is State.TUNING and self.tuning:
            self.tuning.before = law
            return
        if self.driving and self.measured is not None and (beyond := fitted.beyond(self.measured)):
            raise OptionError(f"under the limits of that gain, {beyond}")
        self.install(law)
        self._go(Event.GAIN)

    def install(self, law: Law | None) -> Regulator | None:
        """Swap the law. A motion that is under way goes on."""
        old, self.regulator, self.monitor = self.regulator, None, None
        self._resize(law.dictionary.n if law else self.signals.n, law)
        if law:
            regulator = Regulator(law, self.signals.limits, self.signals.past)
            self.regulator, self.monitor = regulator, Monitor(regulator)
            self.dt = self.options.dt or law.dt
            self._restart(regulator)
            if old and self.driving and old.past is regulator.past:
                regulator.inherit(old)
        return self.regulator

    def _resize(self, n: int, law: Law | None) -> None:
        old, new = self.signals, Signals(self.options, n, law)
        self.signals = new
        if (old.n, old.p) == (new.n, new.p):
            new.past = old.past
            if new.hold and old.hold:
                new.safe, new.hold.droop = old.safe, old.hold.droop
        self.measured = self.measured if old.n == n else None
        self.applied = self.applied if old.p == new.p else None
        if (early := self.reference) and (len(early.target) != n or new.beyond(early.target)):
            self.reference, self._stay = None, self.state is State.CONTROLLING

    def move_to(self, values: Sequence[float]) -> None:
        """Take a set-point: a whole state, or the integrated states alone. If it is bad, raise."""
        if self.state is State.TUNING:
            raise OptionError("the controller is tuning")
        numbers, regulator = real_numbers("a reference", values).ravel(), self.regulator
        goal: SetPoint | None = SetPoint(numbers, list(range(len(numbers))))
        if regulator:
            goal = SetPoint.of(regulator.law, numbers)
        if not (goal and len(goal.target) == (self.signals.n or len(numbers) or 1)):
            raise OptionError(f"a reference needs {self.signals.n} numbers, not {len(numbers)}")
        if beyond := self.signals.beyond(goal.target):
            raise OptionError(f"in the reference, {beyond}")
        if regulator and not goal.same(self.reference):
            regulator.motion.aim(goal)
        self.reference, self._stay = goal, False
        self.orders += 1

    def controlling(self) -> Regulator:
        """Return the regulator; raise unless it is in control."""
        if not (self.regulator and self.state is State.CONTROLLING):
            raise OptionError(
                f"the controller is not controlling ({self.state.value}); enable it first"
            )
        return self.regulator

    def follow(self, trajectory: Trajectory, start: float | None = None) -> None:
        """Take a trajectory that begins at `start`, or with the next step. If it is bad, raise."""
        motion, last = self.controlling().motion, self.pacer.clock
        if start is not None and (late := last - start - trajectory.times[-1]) > 0:
            raise OptionError(f"the trajectory ended {late:.3g} s ago, by its stamp")
        motion.follow(trajectory, start)
        self.reference, self._stay = None, True
        self.orders += 1

    def enable(self, *, patient: bool = False) -> None:
        """Clear a fault and start the mode; if it cannot start, raise.

        If `patient`, the first measurement may take any time to come.
        """
        if self.enabled:
            return
        options, signals = self.options, self.signals
        if options.mode != "control":
            if self.dt is None or signals.limits is None:
                raise OptionError(f"mode {options.mode} needs dt, and input or input_limits")
            if options.mode == "excite":
                if options.excite_closed_loop and not self.regulator:
                    raise OptionError("excite_closed_loop is set, and there is no gain yet")
                run = self._excitation.run + 1 if self._excitation else 0
                if signals.hold and signals.hold.droop is None:
                    raise OptionError("no measurement has come, so the plant's place is not known")
                place = signals.safe if signals.hold else None
                self._excitation = Excitation(
                    options, signals.limits, self.dt, run, signals.n, place
                )
        if options.on_enable == "hold":
            self.reference, self._stay = None, True
        self._go(_STARTS[options.mode])
        self._watchdog.patient = patient
        if self.regulator:
            self._go(Event.GAIN)

    def intention(self) -> str:
        """Name the state, and where the plant will go."""
        if self.state not in (State.CONTROLLING, State.WAITING):
            return self.state.value
        where = "it stays where it is" if self._stay else "it goes to the operating point"
        if self.regulator and self.regulator.motion.on_trajectory:
            where = "it follows its trajectory"
        elif not self._stay and (
            goal := self.reference or (self.regulator and self.regulator.motion.home)
        ):
            names = self.signals.names or [f"x{i + 1}" for i in goal.given]
            where = "it goes to the last reference" if self.reference else where
            where += "".join(f", {names[i]} = {goal.target[i]:.4g}" for i in goal.given)
        return f"{self.state.value}: {where}"

    def tune(self, make: Callable[[bool], Experiment]) -> None:
        """Start the tuning that `make` returns, given whether the plant is held. Or raise."""
        if (self.state, Event.TUNE) not in TRANSITIONS:
            raise OptionError(f"the controller is {self.state.value}; disable it first")
        if self.options.mode == "record":
            raise OptionError("in the record mode another controller drives; set mode to control")
        self.options.require_tunable()
        self.tuning, self.reference, self._stay = make(self.state is State.CONTROLLING), None, False
        self._go(Event.TUNE)

    def disable(self, fault: str = "") -> Command:
        """Stop; a fault stays latched until the next `enable` or `disable`."""
        silent = self.state is State.TUNING and not self.driving  # the topic may be another's
        self._go(Event.FAULT if fault else Event.STOP, fault)
        return None if silent else self.safe()

    def safe(self) -> Command:
        """Return the safe command, unless another controller is driving."""
        unknown = self.signals.limits is None or (
            (hold := self.signals.hold) and hold.droop is None
        )
        if unknown or self.options.mode == "record":
            return None
        self.applied = self.signals.safe
        return self.applied

    def _tuned(self, work: Callable[[Experiment], None]) -> Command:
        """Let the tuning do some work, and leave its state if that ends it."""
        assert self.tuning
        try:
            work(self.tuning)
        except TuningError as error:
            return self.disable(f"tuning failed: {error}")
        if self.tuning.resumes:
            self._go(Event.RESUME)
        elif self.tuning.passed:
            return self.disable()
        return None

    def watch(self, now: float) -> Command:
        """Latch a fault if good measurements have stopped, or a tuning is overdue."""
        if self.state is State.TUNING and (last := self._tuned(lambda t: t.poll(now))) is not None:
            return last
        if not self.driving or not (fault := self._watchdog.complaint(now, self.timeout)):
            return None
        cause = self.dt and (
            self.pacer.overload(self.dt)
            or self._stamps.complaint
            or self.pacer.complaint(self.dt, least=1)
        )
        return self.disable(f"{fault}; {cause}" if cause else fault)

    def _reject(self) -> Command:
        """Answer a bad measurement; the next good one resumes."""
        self.counts.rejected += 1
        self.pacer.skipped = True
        self.recorder.interrupt()
        if self.tuning:
            self.tuning.recorder.interrupt()
        return self.safe() if self.driving else None

    def measure(self, x: list[float], now: float, stamp: float | None = None) -> Command:
        """Answer a measurement that came at `now`."""
        if (late := self.watch(now)) is not None:
            return late
        if count := len(self.options.joints):  # the velocities are used if they come at first
            fixed = self.regulator or (self.measured is not None and self.enabled)
            if len(x) == 3 * count - self.signals.n and not fixed:
                self._resize(len(x), None)
            x = x[: self.signals.n] if len(x) == 2 * count else x
        self._heard, pacer, driving = len(x) or self._heard, self.pacer, self.driving
        if len(x) != self.signals.n and x and not (self.regulator or self.options.state):
            try:
                if not (self.signals.n and (self.collecting or driving)):
                    self._resize(len(x), None)
            except KoopmanError as error:
                return self.disable(str(error)) if driving else self._reject()
        signals, dt = self.signals, self.dt
        if not x or len(x) != signals.n or not sum(map(abs, x)) < LARGEST:
            return self._reject()
        time: float | None = now
        patience = max(3 * (dt or 0), self.timeout / 5)
        if stamp is not None and (time := self._stamps.date(now, stamp, dt or 1, patience)) is None:
            if not driving:
                self._stamps.forget()
            return None  # a driver that sends only old messages must run into the timeout
        state = self.measured = np.array(x)
        if driving:
            self._watchdog.feed(now)
            if beyond := signals.beyond(x):
                return self.disable(beyond)
        if signals.hold:
            resting = bool(self.regulator and not self.regulator.motion.moving)
            signals.safe = signals.hold.command(state, self.applied if driving else None, resting)
        if dt is None or signals.limits is None:
            return None
        periods, skipped, pacer.skipped = pacer.admit(time or 0.0, now, dt), pacer.skipped, False
        if periods is None:  # no step of the model, but a bad measurement's safe command ends here
            if skipped and driving and self._wanted is not None:
                self.applied = signals.limits.clip(self._wanted, signals.safe, dt)
                return self.applied
            return None
        if self.enabled and periods > 1 and (slow := pacer.complaint(dt)):
            return self.disable(slow) if driving or self.collecting else None
        if periods > 1.5:
            self._bridge(state, periods, certain=stamp is not None or skipped)
        self._record(x, now, periods, hasty=pacer.hasty(now, dt))
        if driving:
            return self._command(state, dt * min(1.0, periods))
        signals.past.add(state, signals.safe)
        return None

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
        if self.regulator:
            self.regulator.observer.expected = None

    def _command(self, x: Array, seconds: float) -> Command:
        signals, regulator, monitor, pacer = self.signals, self.regulator, self.monitor, self.pacer
        assert signals.limits
        previous = signals.safe if self.applied is None else self.applied
        added, experiment = 0 * previous, None
        if self.state is not State.CONTROLLING:
            experiment = self._excitation if self.state is State.EXCITING else self.tuning
        if isinstance(experiment, Excitation) and experiment.steps_left <= 0:
            return self.disable()
        if experiment:
            added = experiment.command(x, signals.angles)
        closed = regulator if experiment is None or experiment.closed_loop else None
        try:
            if closed:
                u = closed.command(x, pacer.clock, previous, added, pacer.missed, seconds)
            else:
                u = signals.limits.clip(added, previous, seconds)
        except KoopmanError:  # it overflows, or the user's own observables failed
            return self._reject()
        if not np.isfinite(u).all():
            return self._reject()
        self.applied, self._wanted = u, closed.wanted if closed else added
        self.on_command(u)
        self.counts.commands += 1
        self.counts.saturated += bool((u != self._wanted).any())
        if closed and monitor:
            closed.advance(integrates=self.state is not State.EXCITING)
            stall = monitor.observe(x, u, added)
            if stall and experiment is None and self.options.detect_stalls:
                return self.disable(stall)
        else:
            signals.past.add(x, u)
        if self.state is State.TUNING:
            self._tuned(lambda tuning: tuning.observe(x, u, monitor))
        return self.applied
