"""The controller's decisions: when to command, what to command, and when to stop.

There is no ROS and no clock in here. Each method that may call for a command returns it,
or None for silence, and the node publishes what it is given.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from ..data.episodes import default_names
from ..errors import KoopmanError, OptionError
from ..numerics import LARGEST, TURN, Array, wrap
from ..options import MAX_DELAYS, ControllerOptions, ranges
from ..planning.goals import SetPoint, Trajectory
from ..planning.service import PlanService
from .compatibility import require_compatible
from .envelope import Envelope
from .excitation import Excitation
from .law import Law
from .limits import Limits
from .monitor import Monitor
from .pacing import Pacer
from .recorder import TOLERANCE, Overheard, Recorder
from .regulator import Regulator

Command = list[float] | None
_OPEN = (-math.inf, math.inf)
BRIDGE = 5
"""Up to this many missing samples are interpolated in the delay history; more clear it."""


class Supervisor:
    """Guards the loop between measurements and commands."""

    def __init__(self, options: ControllerOptions, planner: PlanService | None = None) -> None:
        self.options, self._planner = options, planner
        self.enabled = False
        self.fault: str | None = None
        self.regulator: Regulator | None = None
        self.monitor: Monitor | None = None
        self.reference: SetPoint | None = None
        self._stay = False
        """Whether a trajectory came after the last reference: then enabling holds the plant."""
        self.pacer, self.recorder, self.overheard = Pacer(), Recorder(), Overheard()
        self.dt = options.dt
        self.applied: Command = None
        """The last command given; None until the first."""
        self.rejected = self.commands = self.saturated = 0
        self._n = len(options.state) or None
        self._confirmed = bool(options.state)
        """Whether a measurement, or the options, have shown that `_n` is the plant's."""
        self._heard: int | None = None
        self._last_good: float | None = None
        self._answered = -math.inf
        self._skipped = False
        self._past: deque[tuple[list[float], list[float]]] = deque(maxlen=MAX_DELAYS)
        self._step: tuple[list[float], Array, bool] | None = None
        self._excitation: Excitation | None = None
        self._runs = 0
        self._bounds: list[tuple[int, float, float]] = []
        self._angles: tuple[int, ...] = ()
        p = options.input_count()
        self.envelope = None if p is None else Envelope.of(options, p)
        if self._n:
            self._size(self._n, None)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states, as far as they are known."""
        if self.regulator and not self.options.state:
            return self.regulator.law.dictionary.state_names
        return self.options.state or default_names("x", self._n or 0)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the inputs, as far as they are known."""
        return self.options.input or default_names(
            "u", len(self.envelope.safe) if self.envelope else 0
        )

    @property
    def timeout(self) -> float:
        """The longest silence allowed, in seconds."""
        return self.options.timeout or max(0.25, 5 * (self.dt or 0))

    @property
    def driving(self) -> bool:
        """Whether measurements are answered with commands."""
        mode = self.options.mode
        return self.enabled and (mode == "excite" or (mode == "control" and bool(self.regulator)))

    @property
    def _size_is_fixed(self) -> bool:
        collecting = self.enabled and self.options.mode != "control"
        return bool(self.regulator or self.options.state or (collecting and self._n))

    def _limits(self, law: Law) -> Limits:
        """Return the tighter of the options' limits and the law's."""
        return Limits.of(self.options, law.dictionary.n, law.dictionary.p).within(law.limits)

    def _size(self, n: int, law: Law | None) -> None:
        """Check the options that depend on the number of states, and adopt that number."""
        limits = ranges("state_limits", self.options.state_limits, n)
        low, high = (self._limits(law).states if law else limits).tolist()
        names = self.options.state or (law.dictionary.state_names if law else default_names("x", n))
        angles = self.options.angle_indices(names) + (law.dictionary.angles if law else ())
        self._bounds = [(i, low[i], high[i]) for i in range(n) if (low[i], high[i]) != _OPEN]
        if n != self._n:
            self._past.clear()
        self._n, self._angles = n, tuple(set(angles))
        early = self.reference  # one that came before it could be checked
        if early is not None and (len(early.target) != n or self._beyond(early.target.tolist())):
            self.reference = None

    def offer(self, law: Law) -> None:
        """Put a law in force, with the delay history intact; if it does not fit, raise."""
        moved = self.commands > 0 or self._excitation is not None
        p = len(self.input_names) if moved or self.options.input else None
        n = self._n if self._confirmed else self._heard
        require_compatible(law, self.options, n, p, self.dt if moved else self.options.dt)
        envelope = Envelope.of(self.options, law.dictionary.p, law.limits)
        regulator = Regulator(law, self._limits(law), self._planner)
        self._size(law.dictionary.n, law)
        regulator.guidance.restart(self.reference, stay=self._stay)
        if self.envelope is None or len(self.envelope.safe) != len(envelope.safe):
            self._past.clear()
            self.applied = None
        elif self.regulator:
            regulator.inherit(self.regulator)
        self.regulator, self.monitor, self.envelope = regulator, Monitor(law), envelope
        self.dt = self.options.dt or law.dt
        self._replay()

    def _replay(self) -> None:
        """Rebuild the regulator's history from the measurements and commands on record."""
        if self.regulator and self.monitor:
            self.regulator.forget()
            self.monitor.interrupt()
            try:
                for x, u in list(self._past)[-self.regulator.law.setup.memory - 1 :]:
                    self.regulator.recall(np.array(x), np.array(u))
            except KoopmanError:  # the user's own observables failed
                self.regulator.forget()

    def follow(self, values: Sequence[float]) -> None:
        """Take a set-point: a whole state, or the integrated states alone. If it is bad, raise."""
        numbers, regulator = np.array(values, dtype=float), self.regulator
        goal: SetPoint | None = SetPoint(numbers, list(range(len(numbers))))
        if regulator:
            goal = regulator.law.set_point(numbers)
        if (
            not goal
            or len(goal.target) != (self._n or max(1, len(numbers)))
            or not np.isfinite(numbers).all()
        ):
            raise OptionError(f"a reference needs {self._n} finite numbers, not {list(values)}")
        if beyond := self._beyond(goal.target.tolist()):
            raise OptionError(f"in the reference, {beyond}")
        if regulator and (not goal.same(self.reference) or regulator.guidance.failure):
            regulator.guidance.aim(goal)
        self.reference, self._stay = goal, False

    def follow_trajectory(self, trajectory: Trajectory, delay: float = 0.0) -> None:
        """Take a trajectory that begins `delay` steps from now. If it is bad, raise."""
        regulator = self.regulator
        if not (regulator and self.driving and self.options.mode == "control"):
            raise OptionError("the controller is not controlling; enable it first")
        regulator.limits.require_inside(
            trajectory.points, trajectory.given, regulator.law.dictionary
        )
        regulator.guidance.follow(trajectory, delay)
        self.reference, self._stay = None, True

    def _restart_motion(self) -> None:
        if self.regulator:
            self.regulator.guidance.restart(self.reference, stay=self._stay)

    def enable(self) -> None:
        """Clear a fault and start the mode; if it cannot start, raise."""
        if self.enabled:
            return
        options = self.options
        if options.mode != "control":
            if self.dt is None or self.envelope is None:
                raise OptionError(f"mode {options.mode} needs dt, and input or input_limits")
            if options.mode == "excite":
                if options.excite_closed_loop and not self.regulator:
                    raise OptionError("excite_closed_loop is set, and there is no gain yet")
                self._excitation = Excitation(options, self.envelope, self.dt, self._runs, self._n)
                self._runs += 1
        self.enabled, self.fault, self._last_good = True, None, None
        self.overheard = Overheard()
        self.pacer.resume()
        if self.regulator:
            self.regulator.clear_integrals()
        self._restart_motion()
        self._replay()

    def disable(self, fault: str | None = None) -> Command:
        """Stop; a fault stays latched until the next `enable` or `disable`."""
        self.enabled, self.fault, self._excitation, self._step = False, fault, None, None
        self.recorder.interrupt()
        self._restart_motion()
        return self.safe()

    def safe(self) -> Command:
        """Return the safe command, unless another controller is driving."""
        if self.envelope is None or self.options.mode == "record":
            return None
        self.applied = self.envelope.safe
        return self.applied

    def watch(self, now: float) -> Command:
        """Latch a fault if good measurements have stopped."""
        if self._last_good is None or not self.driving:
            return None
        self._last_good = min(self._last_good, now)  # a simulated clock can restart
        if now - self._last_good <= self.timeout:
            return None
        fault = f"timeout: no good measurement for {self.timeout:g} s"
        slow = self.dt and self.pacer.complaint(self.dt, least=1)
        return self.disable(f"{fault}; {slow}" if slow else fault)

    def _beyond(self, x: Sequence[float]) -> str | None:
        for index, low, high in self._bounds:
            value = x[index]
            if index in self._angles and high - low < TURN:
                value = (low + high) / 2 + wrap(value - (low + high) / 2)
            if not low <= value <= high:
                name = self.state_names[index]
                return f"{name} = {value:.4g} is outside state_limits, {low:g} to {high:g}"
        return None

    def reject(self) -> Command:
        """Answer a bad measurement; the next good one resumes."""
        self.rejected += 1
        self._skipped = True
        self.recorder.interrupt()
        return self.safe() if self.driving else None

    def measure(self, x: list[float], now: float, stamp: float | None = None) -> Command:
        """Answer a measurement. Call `settle` once the answer is on its way."""
        if (late := self.watch(now)) is not None:
            return late
        self._heard = len(x) or self._heard
        if len(x) != self._n and x and not self._size_is_fixed:
            try:
                self._size(len(x), None)
            except KoopmanError as error:
                return self.disable(str(error)) if self.driving else self.reject()
        if len(x) != self._n or not sum(map(abs, x)) < LARGEST:
            return self.reject()
        if stamp is not None and stamp == self.pacer.last:
            return None  # a driver that repeats a frozen message must run into the timeout
        self._confirmed, driving = True, self.driving
        self._last_good = now if driving else None
        if driving and (beyond := self._beyond(x)):
            return self.disable(beyond)
        if self.dt is None or self.envelope is None:
            return None
        periods = self.pacer.admit(now if stamp is None else stamp, self.dt)
        skipped, self._skipped = self._skipped, False
        if periods is None:
            # The loop resumes at once after a bad measurement, but this is not a step of the model.
            command = self._command(x, self.envelope, self.dt) if skipped and driving else None
            self._step = None
            return command
        if self.enabled and periods > 1 and (slow := self.pacer.complaint(self.dt)):
            return self.disable(slow) if driving or self.options.mode == "record" else None
        if periods > 1.5:
            self._bridge(x, periods, certain=stamp is not None or skipped)
        if self.enabled and self.options.mode != "control":
            acted = self.applied if driving else self.overheard.close(now)
            fits = acted is not None and len(acted) == len(self.envelope.safe)
            # In a backlog the stamps are even, but the last command was sent too late to act.
            hasty = 0 < now - self._answered < (1 - TOLERANCE) * self.dt
            self.recorder.add(x, acted if fits and not hasty else None, periods)
        self._answered = now
        if not driving:
            self._past.append((x, self.envelope.safe))
            return None
        return self._command(x, self.envelope, self.dt * min(1.0, periods))

    def _bridge(self, x: list[float], periods: float, certain: bool) -> None:
        """Keep the history evenly spaced over a gap. Unstamped messages may be merely late."""
        if self.regulator and certain and periods < math.inf:
            self.regulator.guidance.step += round(periods) - 1  # a plan keeps to its times
        if periods > BRIDGE + 1.5 or not self._past:
            self._past.clear()
        elif certain:
            last, held = self._past[-1]
            change, count = np.subtract(x, last), round(periods)
            change[list(self._angles)] = wrap(change[list(self._angles)])
            for k in range(1, count):
                self._past.append(((last + change * k / count).tolist(), self.applied or held))
        self._replay()

    def _command(self, x: list[float], envelope: Envelope, dt: float) -> Command:
        state, excitation, proposal = np.array(x), self._excitation, None
        if excitation and excitation.steps_left <= 0:
            return self.disable()
        regulated = excitation is None or self.options.excite_closed_loop
        try:
            if self.regulator and regulated:
                proposal = self.regulator.propose(state)
        except KoopmanError:  # the user's own observables failed
            return self.reject()
        if excitation:
            proposal = excitation.command(state, self._angles, proposal)
        wanted = [math.nan] if proposal is None else proposal.tolist()
        if not math.isfinite(sum(wanted)):
            return self.reject()
        self.applied = envelope.limit(wanted, self.applied or envelope.safe, dt)
        self.commands += 1
        self.saturated += self.applied != wanted
        self._step = (x, state, regulated)
        return self.applied

    def settle(self) -> None:
        """Do the bookkeeping of the last step, which its command need not wait for."""
        if self._step is None or self.applied is None:
            return
        (x, state, regulated), self._step = self._step, None
        self._past.append((x, self.applied))
        if regulated and self.regulator and self.monitor:
            u = np.array(self.applied)
            self.regulator.commit(u, excited=self._excitation is not None)
            self.monitor.observe(state, self.regulator.g, u)
