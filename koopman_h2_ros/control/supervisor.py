"""The controller's decisions: when to command, what to command, and when to stop.

There is no ROS and no clock in here. Each method that may call for a command returns it,
or None for silence.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import DataError, KoopmanError, OptionError, TuningError
from ..law.files import AnyLaw
from ..law.joints import JointLaw
from ..numerics import LARGEST, Array, clip, is_finite, some
from ..options import ControllerOptions
from .compatibility import require_compatible
from .excitation import Excitation
from .experiment import Experiment, Keeper
from .governed.regulator import Regulator
from .history import BRIDGE
from .joints.loads import LoadWatch
from .joints.monitor import JointMonitor
from .joints.regulator import JointRegulator
from .pacing import GAP, Coasting, Pacer, Stamps, Watchdog
from .recorder import Overheard, Recorder
from .references import SetPoint, Trajectory, real_numbers
from .regulators import AnyMonitor, AnyRegulator, monitor_of, regulator_of, take_over
from .signals import Signals
from .states import IDLE, TRANSITIONS, Event, State

Command = Array | None
BAD_MEASUREMENTS = "bad measurements: not finite, impossible, stale or of the wrong length"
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
        self.regulator: AnyRegulator | None = None
        self.monitor: AnyMonitor | None = None
        self._holds = self._closed = False
        """Whether commands go on after a stop; and whether the last one was the regulator's."""
        self._keeper: Keeper | None = None
        """What holds the robot where a tuning has ended without a law in charge."""
        self._coasting, self._failures = Coasting(), 0
        self._bad_at = -math.inf
        self.reference: SetPoint | None = None
        self.orders = 0
        """Counts all that replaces a motion: references, trajectories and changes of state."""
        self.least_timeout = 0.25
        self._stay = False
        """Whether enabling holds the plant, as it does after a trajectory."""
        self._excitation: Excitation | None = None
        self.tuning: Experiment | None = None
        self.is_heeded = True
        """Whether the commands reach the robot, as far as is known."""
        self._confirmed: tuple[AnyRegulator, Array] | None = None
        """The regulator and its integrals, when that was last known."""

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
    def holding(self) -> bool:
        """Whether the robot is being braked and held, though nothing else is asked of it."""
        return self._holds and not self.driving and self.options.mode != "record"

    @property
    def braking(self) -> bool:
        """Whether a robot that is held has yet to come to rest."""
        if not (self.holding and self.is_heeded):
            return False
        if self._keeper:
            return self._keeper.moving
        return bool(self.regulator and self.regulator.motion.moving)

    @property
    def commanding(self) -> bool:
        """Whether commands are sent, for whatever reason."""
        return self.driving or self.holding

    @property
    def collecting(self) -> bool:
        """Whether `recorder` takes samples."""
        return self.state is State.EXCITING or self.state is State.RECORDING

    @property
    def load_watch(self) -> LoadWatch | None:
        """What estimates the load and the force, if anything does."""
        return self.regulator.watch if isinstance(self.regulator, JointRegulator) else None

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
        before, running = self.state, self.commanding and self.applied is not None
        if before is State.TUNING and self.tuning:
            if self.driving:
                self._keeper = None if self._closed and self.tuning.law else self.tuning.keeper()
            self.tuning.end(fault or "it was stopped")
            self.install(self.tuning.law)
        self.state, self.fault, self._wanted = after, fault, None
        self.orders += 1
        self.recorder.interrupt()
        self._holds = running and self._can_hold() and after is not State.RECORDING
        if self.signals.keeps and before in IDLE and self.enabled and not running:
            self.applied = None  # something else may have moved the plant since
        if before in IDLE or before is State.WAITING:
            self._expect_measurements(patient=event is Event.GAIN and self._watchdog.patient)
        if regulator := self.regulator:
            self.monitor = monitor_of(regulator)
            self._redirect(regulator, before, running and self._closed and self.commanding)
        if self.driving or not self._holds:
            self._keeper = None

    def _expect_measurements(self, patient: bool = False) -> None:
        """Start to time the measurements afresh."""
        self._watchdog, self.overheard = Watchdog(patient), Overheard()
        self.pacer.resume()
        self._stamps.forget()

    def _can_hold(self) -> bool:
        """Tell whether something can go on commanding. If not, `signals.safe` is the last word."""
        regulator, signals = self.regulator, self.signals
        able = isinstance(regulator, JointRegulator) or (regulator and not signals.hold)
        return bool(signals.keeps and (able or self._keeper))

    def _redirect(self, regulator: AnyRegulator, before: State, goes_on: bool) -> None:
        """Give the regulator the goal of a new state."""
        if not goes_on:
            self._restart(regulator)
            if self._keeper:
                regulator.ease()
        elif self.state is not State.CONTROLLING:
            regulator.motion.stop()
        elif before is State.WAITING:
            if isinstance(regulator, JointRegulator):
                regulator.use(regulator.law.feedback)
            if not self._stay:
                regulator.motion.aim(self.reference or regulator.motion.home)

    def _restart(self, regulator: AnyRegulator) -> None:
        stays = self._stay or self.holding
        regulator.restart(None if stays else self.reference or regulator.motion.home)

    def offer(self, law: AnyLaw) -> None:
        """Put a law in force, or raise. During a tuning, it is the one to go back to."""
        options, signals, old = self.options, self.signals, self.regulator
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
        if old and type(old.law) is not type(law) and self.commanding and old.motion.moving:
            raise OptionError("that gain makes its moves another way; wait until the robot rests")
        self.install(law)
        self._holds = self._holds and self._can_hold()
        self._go(Event.GAIN)

    def install(self, law: AnyLaw | None, weighs: bool = True) -> AnyRegulator | None:
        """Swap the law. A motion that is under way goes on. Unless it `weighs`, it has no loads."""
        old, self.regulator, self.monitor = self.regulator, None, None
        self._resize(law.dictionary.n if law else self.signals.n, law)
        if law:
            regulator = regulator_of(
                law, self.signals.limits, self.signals.past, self.signals.loads if weighs else None
            )
            self.regulator, self.monitor = regulator, monitor_of(regulator)
            self.dt = self.options.dt or law.dt
            self._restart(regulator)
            alike = old and self.commanding and old.law.dictionary.p == law.dictionary.p
            if (
                old
                and alike
                and (old.past is regulator.past or isinstance(regulator, JointRegulator))
            ):
                take_over(regulator, old)
        return self.regulator

    def _resize(self, n: int, law: AnyLaw | None) -> None:
        old, new = self.signals, Signals(self.options, n, law)
        self.signals = new
        if (old.n, old.p) == (new.n, new.p):
            new.past = old.past
            if old.readings and new.readings:
                new.readings.go_on_from(old.readings)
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
        if regulator and not goal.same(self.reference) and not self.holding:
            regulator.motion.aim(goal)
        self.reference, self._stay = goal, False
        self.orders += 1

    def controlling(self) -> AnyRegulator:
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
        if signals.readings and signals.readings.doubts:  # the user vouches for them
            signals.readings.forget()
            self._closed = False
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

    def holding_command(self) -> Command:
        """Return the command that keeps a resting robot where it is, if that is known."""
        signals, x = self.signals, self.measured
        law = self.regulator.law if self.regulator else None
        if self.applied is not None or x is None or not signals.limits:
            return self.applied
        rest = np.zeros(signals.p)
        if signals.interface == "velocity":
            return rest
        if isinstance(law, JointLaw):
            return clip(law.model.command(x[: signals.p], rest, rest), *signals.limits.inputs)
        return signals.safe if signals.hold else None

    def heed(self, acting: Command = None) -> None:
        """Note that the commands reach the robot. One that is handed over rests under `acting`."""
        signals, regulator = self.signals, self.regulator
        if acting is not None and signals.limits:
            self.applied = clip(acting, *signals.limits.inputs)
            self._expect_measurements()
            if signals.hold and self.measured is not None:
                signals.safe = signals.hold.rest_under(self.applied, self.measured)
            if regulator:
                self._restart(regulator)
                regulator.ease()
        self.is_heeded = True
        self._confirmed = (regulator, regulator.integrals) if regulator else None

    def unheed(self, reason: str) -> None:
        """Note that they do not, which is a fault while we drive. A hold goes on."""
        if not self.is_heeded:
            return
        if self.driving:
            self.disable(reason)
        self.is_heeded = False
        if self._confirmed and self._confirmed[0] is self.regulator:
            self.regulator.release(self._confirmed[1])

    def safe(self) -> Command:
        """Return the safe command, unless another controller is driving."""
        signals = self.signals
        if signals.limits is None or self.options.mode == "record":
            return None
        if not (self.holding or (signals.keeps and self.applied is None)):
            self.applied = signals.safe
        return self.applied

    def last_word(self) -> Command:
        """Stop, and return the command that the plant can be left with for ever."""
        command = self.disable()
        if command is not None and self.holding and self.signals.interface == "velocity":
            return 0 * command
        return command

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
        """Answer the passing of time without a measurement."""
        last = self._overdue(now)
        if self.dt and self._steps_blind and (periods := self._coasting.due(now, self.dt)):
            return self._command(np.full(self.signals.n, np.nan), now, self.dt, periods - 1)
        return last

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

    @property
    def _steps_blind(self) -> bool:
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
        if len(x) != self.signals.n and x and self._steps_blind:
            return [math.nan] * self.signals.n
        return x

    def measure(self, x: list[float], now: float, stamp: float | None = None) -> Command:
        """Answer a measurement that came at `now`."""
        if (last := self._overdue(now)) is not None and not self.holding:
            return last
        try:
            x = self._fitted(x)
        except KoopmanError as error:
            return self.disable(str(error)) if self.driving else self._reject()
        signals, dt = self.signals, self.dt
        good = sum(map(abs, x[: signals.needed])) < LARGEST
        if not x or len(x) != signals.n or not (good or self._steps_blind):
            return self._reject()
        time: float | None = now
        patience = max(3 * (dt or 0), self.timeout / 5)
        if stamp is not None and (time := self._stamps.date(now, stamp, dt or 1, patience)) is None:
            if not self.driving:
                self._stamps.forget()
            return None  # a driver that sends only old messages must run into the timeout
        state, good = signals.screened(x, time or 0.0, self.commanding and self.is_heeded, good)
        if good:
            self.measured = state
            if self.driving:
                self._watchdog.feed(now)
        elif self._steps_blind:
            self._note_bad()
        else:
            return self._reject()
        if self.driving and (beyond := signals.beyond(state.tolist(), measured=True)):
            last = self.disable(beyond)
            if not self.holding:
                return last
        if signals.hold and good:
            rest = (
                self.regulator.planned
                if self.regulator and not self.regulator.motion.moving
                else None
            )
            applied = self.applied if self.commanding and self.is_heeded else None
            signals.safe = signals.hold.command(state, applied, rest)
        if good and not (self.is_heeded or self.driving):
            self._go_along(state)
        if dt is None or signals.limits is None:
            return None
        return self._paced(state, good, time or 0.0, now, stamped=stamp is not None)

    def _go_along(self, x: Array) -> None:
        """Hold a robot that does not listen wherever it is, so that it may listen again at once."""
        if not self.holding:
            self.applied = None if self.applied is None else self.signals.safe
        elif self._keeper:
            self._keeper.stay(x)
        elif self.regulator:
            self.regulator.release(self.regulator.integrals)

    def _paced(self, x: Array, good: bool, time: float, now: float, stamped: bool) -> Command:
        """Make a step of a measurement, if one is due."""
        signals, pacer, dt = self.signals, self.pacer, self.dt
        assert dt and signals.limits
        periods, skipped, pacer.skipped = pacer.admit(time, now, dt), pacer.skipped, False
        if periods is None:  # no step of the model, but a bad measurement's safe command ends here
            if skipped and self.commanding and self._wanted is not None:
                previous = signals.safe if self.applied is None else self.applied
                self.applied = signals.limits.clip(self._wanted, previous, dt)
                return self.applied
            return None
        if self.enabled and periods > 1 and (slow := pacer.complaint(dt)):
            last = self.disable(slow) if self.driving or self.collecting else None
            if not self.holding:
                return last
        if periods > 1.5:
            self._bridge(x, periods, certain=stamped or skipped)
        hasty, missed = pacer.hasty(now, dt), self._coasting.left(pacer.missed, now)
        if good:
            self._record(x.tolist(), now, periods, hasty)
        if not self.commanding:
            signals.past.add(x, signals.safe)
            return None
        return None if missed < 0 else self._command(x, pacer.clock, dt * min(1.0, periods), missed)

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

    def _command(self, x: Array, now: float, seconds: float, missed: int) -> Command:
        """Make a step. Where `x` has NaN, whatever is in charge can do without."""
        signals, regulator, seen = self.signals, self.regulator, is_finite(x)
        assert signals.limits
        if self._keeper and self.holding:
            self.applied, self._closed = self._keeper(x), False
            return self.applied
        previous = signals.safe if self.applied is None else self.applied
        added = 0 * previous
        experiment: Excitation | Experiment | None = None
        if self.state is State.EXCITING:
            experiment = self._excitation
        elif self.state is State.TUNING and self.driving:
            experiment = self.tuning
        if isinstance(experiment, Excitation) and experiment.steps_left <= 0:
            return self.disable()
        if experiment and (seen or not experiment.closed_loop):
            added = experiment.command(x, signals.angles)
        closed = regulator if experiment is None or experiment.closed_loop else None
        try:
            if isinstance(closed, JointRegulator):
                u = closed.command(x, now, self.applied, added, missed, seconds)
            elif closed:
                u = closed.command(x, now, previous, added, missed, seconds)
            else:
                first = added if self.applied is None and signals.keeps else previous
                u = signals.limits.clip(added, first, seconds)
            if not is_finite(u):
                raise DataError(f"the command overflows at {x}")
        except KoopmanError as error:  # it overflows, or the user's own observables failed
            return self._fail(error)
        self.applied, self._wanted = u, closed.wanted if closed else added
        self._closed, self._failures = bool(closed), 0
        self.on_command(u)
        self.counts.commands += 1
        self.counts.saturated += some(u != self._wanted)
        if closed and self.monitor:
            closed.advance(integrates=self.state is not State.EXCITING)
            stall = self.monitor.observe(x, u, added)
            if experiment is None and (trouble := self._trouble(stall, self.monitor)):
                return self.disable(trouble)
        if isinstance(closed, JointRegulator):  # a law that needs the past takes over at rest
            signals.past.empty = True
        elif not closed and seen:
            signals.past.add(x, u)
        if self.state is State.TUNING and experiment and seen:
            self._tuned(lambda tuning: tuning.observe(x, u, self.monitor))
        return self.applied

    def _fail(self, error: KoopmanError) -> Command:
        """Answer a step in which the law gave no command. If that goes on, it is a fault."""
        self._failures += 1
        if self.driving and self._failures * (self.dt or 0) > self.timeout:
            return self.disable(f"the law keeps failing: {error}")
        return self._reject()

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
