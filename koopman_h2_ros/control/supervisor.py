"""The controller's decisions: when to command, what to command, and when to stop.

There is no ROS and no clock in here. Each method that may call for a command returns it,
or None for silence, and the node publishes what it is given.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.episodes import default_names
from ..errors import KoopmanError, OptionError, TuningError
from ..law.law import Law
from ..law.limits import Limits
from ..numerics import LARGEST, Array
from ..options import ControllerOptions
from ..planning.goals import SetPoint, Trajectory
from ..planning.service import PlanService
from ..tuning.sequence import Designer, Tuning
from .compatibility import require_compatible
from .envelope import Envelope
from .excitation import Excitation
from .monitor import Monitor
from .pacing import Pacer, Watchdog
from .recorder import Overheard, Recorder
from .regulator import Regulator
from .signals import BRIDGE, Signals
from .states import IDLE, TRANSITIONS, Event, State

Command = list[float] | None
_STARTS = {"control": Event.CONTROL, "excite": Event.EXCITE, "record": Event.RECORD}


@dataclass
class Counts:
    """Totals for the diagnostics."""

    commands: int = 0
    saturated: int = 0
    rejected: int = 0


class _Step(NamedTuple):
    """A command that is on its way, and what it came from."""

    x: list[float]
    state: Array
    added: Array | None
    """What was added to the law's proposal; None if the law had no part."""


class Supervisor:
    """Guards the loop between measurements and commands. `states` has its transitions."""

    def __init__(self, options: ControllerOptions, planner: PlanService | None = None) -> None:
        self.options, self._planner = options, planner
        self.state, self.fault = State.DISABLED, ""
        self.signals, self.counts = Signals(options), Counts()
        self.pacer, self._watchdog = Pacer(), Watchdog()
        self.recorder, self.overheard = Recorder(), Overheard()
        self.dt = self._checked_period(options.dt)
        p = options.input_count()
        self.envelope = None if p is None else Envelope.of(options, p)
        self.applied: Command = None
        """The last command given; None until the first."""
        self._step: _Step | None = None
        # The law in force, and what it is asked for.
        self.regulator: Regulator | None = None
        self.monitor: Monitor | None = None
        self.reference: SetPoint | None = None
        self._stay = False
        """Whether a trajectory came after the last reference: then enabling holds the plant."""
        # The last experiment of each kind.
        self._excitation: Excitation | None = None
        self.tuning: Tuning | None = None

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
    def input_names(self) -> tuple[str, ...]:
        """The names of the inputs, as far as they are known."""
        count = len(self.envelope.safe) if self.envelope else 0
        return self.options.input or default_names("u", count)

    @property
    def timeout(self) -> float:
        """The longest silence allowed, in seconds."""
        return self.options.timeout or max(0.25, 5 * (self.dt or 0))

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
        before, self.state, self.fault, self._step = self.state, after, fault, None
        self.recorder.interrupt()
        if before is State.TUNING and self.tuning:
            self.tuning.end(fault or "it was stopped")
            self._install(self.tuning.outcome)
        if before in IDLE or before is State.WAITING:
            self._watchdog = Watchdog(patient=event is Event.GAIN and self._watchdog.patient)
            self.overheard = Overheard()
            self.pacer.resume()
        if self.regulator and before is not State.TUNING and after is not State.TUNING:
            self.regulator.clear_integrals()
        if self.regulator:
            self.regulator.guidance.restart(self.reference, stay=self._stay)
            self.monitor = Monitor(self.regulator.law, self.regulator.limits)
            self._replay()

    def offer(self, law: Law) -> None:
        """Put a law in force, with the delay history intact; if it does not fit, raise.

        During a tuning, it is the one to go back to.
        """
        signals, options = self.signals, self.options
        moved = self.counts.commands > 0 or self.state in (State.EXCITING, State.TUNING)
        p = len(self.input_names) if moved or options.input else None
        n = signals.n if signals.confirmed else signals.heard
        require_compatible(law, options, n, p, self.dt if moved else options.dt)
        self._checked_period(law.dt)
        if self.state is State.TUNING and self.tuning:
            self._fitted(law)
            self.tuning.before = law
        else:
            self._install(law)
            self._go(Event.GAIN)

    def _fitted(self, law: Law) -> tuple[Envelope, Regulator]:
        d = law.dictionary
        limits = Limits.of(self.options, d.n, d.p).within(law.limits)
        return Envelope.of(self.options, d.p, law.limits), Regulator(law, limits, self._planner)

    def _install(self, law: Law | None) -> Regulator | None:
        if law is None:
            self.regulator = self.monitor = None
            return None
        envelope, regulator = self._fitted(law)
        self._resize(law.dictionary.n, law)
        regulator.guidance.restart(self.reference, stay=self._stay)
        if self.envelope is None or len(self.envelope.safe) != len(envelope.safe):
            self.signals.past.clear()
            self.applied = None
        elif self.regulator:
            regulator.inherit(self.regulator)
        self.regulator, self.envelope = regulator, envelope
        self.monitor, self.dt = Monitor(law, regulator.limits), self.options.dt or law.dt
        self._replay()
        return regulator

    def _resize(self, n: int, law: Law | None) -> None:
        self.signals.resize(n, law)
        early = self.reference  # one that came before it could be checked
        if early and (len(early.target) != n or self.signals.beyond(early.target.tolist())):
            self.reference = None

    def _replay(self) -> None:
        """Rebuild the regulator's history from the measurements and commands on record."""
        if self.regulator and self.monitor:
            self.regulator.forget()
            self.monitor.interrupt()
            try:
                for x, u in list(self.signals.past)[-self.regulator.law.setup.memory - 1 :]:
                    self.regulator.recall(np.array(x), np.array(u))
            except KoopmanError:  # the user's own observables failed
                self.regulator.forget()

    def follow(self, values: Sequence[float]) -> None:
        """Take a set-point: a whole state, or the integrated states alone. If it is bad, raise."""
        if self.state is State.TUNING:
            raise OptionError("the controller is tuning")
        numbers, regulator, n = np.array(values, dtype=float), self.regulator, self.signals.n
        goal: SetPoint | None = SetPoint(numbers, list(range(len(numbers))))
        if regulator:
            goal = regulator.law.set_point(numbers)
        if not (
            goal and len(goal.target) == (n or len(numbers) or 1) and np.isfinite(numbers).all()
        ):
            raise OptionError(f"a reference needs {n} finite numbers, not {list(values)}")
        if beyond := self.signals.beyond(goal.target.tolist()):
            raise OptionError(f"in the reference, {beyond}")
        if regulator and (not goal.same(self.reference) or regulator.guidance.failure):
            regulator.guidance.aim(goal)
        self.reference, self._stay = goal, False

    def follow_trajectory(self, trajectory: Trajectory, delay: float = 0.0) -> None:
        """Take a trajectory that begins `delay` steps from now. If it is bad, raise."""
        regulator = self.regulator
        if not (regulator and self.state is State.CONTROLLING):
            raise OptionError(
                f"the controller is not controlling ({self.state.value}); enable it first"
            )
        d = regulator.law.dictionary
        regulator.limits.require_inside(trajectory.points, trajectory.given, d)
        regulator.guidance.follow(trajectory, delay)
        self.reference, self._stay = None, True

    def enable(self, *, patient: bool = False) -> None:
        """Clear a fault and start the mode; if it cannot start, raise.

        If `patient`, the first measurement may take any time to come.
        """
        if self.enabled:
            return
        options = self.options
        if options.mode != "control":
            if self.dt is None or self.envelope is None:
                raise OptionError(f"mode {options.mode} needs dt, and input or input_limits")
            if options.mode == "excite":
                if options.excite_closed_loop and not self.regulator:
                    raise OptionError("excite_closed_loop is set, and there is no gain yet")
                run = self._excitation.run + 1 if self._excitation else 0
                self._excitation = Excitation(options, self.envelope, self.dt, run, self.signals.n)
        self._go(_STARTS[options.mode])
        self._watchdog.patient = patient
        if self.regulator:
            self._go(Event.GAIN)

    def tune(self, designer: Designer, wiring: Callable[[], str]) -> None:
        """Start a tuning; `wiring` names any fault of the topics. If it cannot start, raise."""
        options = self.options
        if (self.state, Event.TUNE) not in TRANSITIONS:
            raise OptionError(f"the controller is {self.state.value}; disable it first")
        if options.mode == "record":
            raise OptionError("in the record mode another controller drives; set mode to control")
        options.require_tunable()
        controlling, self.reference, self._stay = self.state is State.CONTROLLING, None, False
        self.tuning = Tuning(
            options, self.signals, self.input_names, designer, wiring, self._install,
            self.regulator, holding=controlling,
        )  # fmt: skip
        self._go(Event.TUNE)
        if controlling and self.regulator:
            self.regulator.guidance.restart(None, stay=True)

    def disable(self, fault: str = "") -> Command:
        """Stop; a fault stays latched until the next `enable` or `disable`."""
        silent = self.state is State.TUNING and not self.driving  # the topic may be another's
        self._go(Event.FAULT if fault else Event.STOP, fault)
        return None if silent else self.safe()

    def safe(self) -> Command:
        """Return the safe command, unless another controller is driving."""
        if self.envelope is None or self.options.mode == "record":
            return None
        self.applied = self.envelope.safe
        return self.applied

    def _tuned(self, work: Callable[[Tuning], None]) -> Command:
        """Let the tuning do some work, and leave its state if that ends it."""
        assert self.tuning
        try:
            work(self.tuning)
        except TuningError as error:
            return self.disable(f"tuning failed: {error}")
        if not self.tuning.passed:
            return None
        if not self.tuning.holding:
            return self.disable()
        self._go(Event.RESUME)
        return None

    def watch(self, now: float) -> Command:
        """Latch a fault if good measurements have stopped, or a tuning is overdue."""
        if self.state is State.TUNING and (last := self._tuned(lambda t: t.poll(now))):
            return last
        if not self.driving or not (fault := self._watchdog.complaint(now, self.timeout)):
            return None
        slow = self.dt and self.pacer.complaint(self.dt, least=1)
        return self.disable(f"{fault}; {slow}" if slow else fault)

    def reject(self) -> Command:
        """Answer a bad measurement; the next good one resumes."""
        self.counts.rejected += 1
        self.pacer.skipped = True
        self.recorder.interrupt()
        if self.tuning:
            self.tuning.recorder.interrupt()
        return self.safe() if self.driving else None

    def measure(self, x: list[float], now: float, stamp: float | None = None) -> Command:
        """Answer a measurement. Call `settle` once the answer is on its way."""
        if (late := self.watch(now)) is not None:
            return late
        signals, pacer = self.signals, self.pacer
        signals.heard = len(x) or signals.heard
        if len(x) != signals.n and x:
            busy = signals.n and (self.collecting or (self.driving and self.state is State.TUNING))
            try:
                if not (self.regulator or self.options.state or busy):
                    self._resize(len(x), None)
            except KoopmanError as error:
                return self.disable(str(error)) if self.driving else self.reject()
        if len(x) != signals.n or not sum(map(abs, x)) < LARGEST:
            return self.reject()
        if stamp is not None and stamp == pacer.last:
            return None  # a driver that repeats a frozen message must run into the timeout
        signals.confirmed, driving = True, self.driving
        if driving:
            self._watchdog.feed(now)
            if beyond := signals.beyond(x):
                return self.disable(beyond)
        if self.dt is None or self.envelope is None:
            return None
        periods = pacer.admit(now if stamp is None else stamp, self.dt)
        skipped, pacer.skipped = pacer.skipped, False
        if periods is None:
            # The loop resumes at once after a bad measurement, but this is not a step of the model.
            command = self._command(x, self.envelope, self.dt) if skipped and driving else None
            self._step = None
            return command
        if self.enabled and periods > 1 and (slow := pacer.complaint(self.dt)):
            return self.disable(slow) if driving or self.collecting else None
        if periods > 1.5:
            self._bridge(x, periods, certain=stamp is not None or skipped)
        self._record(x, now, periods, hasty=pacer.hasty(now, self.dt))
        if not driving:
            signals.past.append((x, self.envelope.safe))
            return None
        return self._command(x, self.envelope, self.dt * min(1.0, periods))

    def _record(self, x: list[float], now: float, periods: float, hasty: bool) -> None:
        recorder = self.recorder if self.collecting else None
        if self.state is State.TUNING and self.tuning and self.tuning.records:
            recorder = self.tuning.recorder
        if recorder:
            acted = self.applied if self.driving else self.overheard.close(now)
            fits = acted is not None and len(acted) == len(self.input_names)
            recorder.add(x, acted if fits and not hasty else None, periods)

    def _bridge(self, x: list[float], periods: float, certain: bool) -> None:
        """Get over a gap. Unstamped messages may be merely late, so that it is not `certain`."""
        if self.regulator and certain and periods < math.inf:
            self.regulator.guidance.step += round(periods) - 1  # a plan keeps to its times
        if periods > BRIDGE + 1.5 or not self.signals.past:
            self.signals.past.clear()
        elif certain:
            self.signals.bridge(x, periods, self.applied)
        self._replay()

    def _command(self, x: list[float], envelope: Envelope, dt: float) -> Command:
        state, proposal = np.array(x), None
        experiment: Excitation | Tuning | None = None
        if self.state is not State.CONTROLLING:
            experiment = self._excitation if self.state is State.EXCITING else self.tuning
        if isinstance(experiment, Excitation) and experiment.steps_left <= 0:
            return self.disable()
        try:
            if self.regulator and (experiment is None or experiment.closed_loop):
                proposal = self.regulator.propose(state)
        except KoopmanError:  # the user's own observables failed
            return self.reject()
        total = experiment.command(state, self.signals.angles, proposal) if experiment else proposal
        wanted = [] if total is None else total.tolist()
        if total is None or not math.isfinite(sum(wanted)):
            return self.reject()
        self.applied = envelope.limit(wanted, self.applied or envelope.safe, dt)
        self.counts.commands += 1
        self.counts.saturated += self.applied != wanted
        self._step = _Step(x, state, None if proposal is None else total - proposal)
        return self.applied

    def settle(self) -> Command:
        """Do the bookkeeping of the last step, which its command need not wait for."""
        if self._step is None or self.applied is None:
            return None
        (x, state, added), self._step, u = self._step, None, np.array(self.applied)
        self.signals.past.append((x, self.applied))
        if added is not None and self.regulator and self.monitor:
            self.regulator.commit(u, added, frozen=self.state is State.EXCITING)
            self.monitor.observe(state, self.regulator, u, added)
        if self.state is State.TUNING:
            return self._tuned(lambda tuning: tuning.observe(state, u, self.monitor))
        return None
