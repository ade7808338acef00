"""What the controller is told to do: its state, its law and its goal.

There is no ROS and no clock in here. Each method that may call for a command returns it,
or None for silence.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import OptionError
from ..law.files import AnyLaw
from ..law.joints import JointLaw
from ..numerics import Array, clip
from ..options import ControllerOptions
from .compatibility import require_compatible
from .excitation import Excitation
from .experiment import Experiment, Keeper
from .joints.loads import LoadWatch
from .joints.regulator import JointRegulator
from .pacing import Pacer, Stamps, Watchdog
from .recorder import Overheard, Recorder
from .references import SetPoint, Trajectory, real_numbers
from .regulators import AnyMonitor, AnyRegulator, monitor_of, regulator_of, take_over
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


class Orders:
    """Takes each order, or raises and changes nothing. `states` has the transitions."""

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
        self._wanted: Command = None
        self.regulator: AnyRegulator | None = None
        self.monitor: AnyMonitor | None = None
        self._holds = self._closed = False
        """Whether commands go on after a stop; and whether the last one was the regulator's."""
        self._keeper: Keeper | None = None
        """What holds the robot where a tuning has ended without a law in charge."""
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
        if regulator and not goal.same(regulator.motion.goal) and not self.holding:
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
