"""The `Loop` of the controller node, with the calls that only a node needs.

The node's modules know the loop by these calls and by those of `Loop`, and by nothing beneath
them. This class is not among the package's public names, so it may change.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import astuple
from statistics import median
from typing import Any, NamedTuple

from .control.goals import Goal, Sample, sample
from .control.orders import Command
from .control.references import Trajectory
from .control.states import State
from .control.supervisor import BAD_MEASUREMENTS
from .data.samples import Chunk
from .law.files import AnyLaw
from .loop import Loop
from .numerics import Array
from .options import ControllerOptions
from .tuning.designers import Designer
from .tuning.sequence import Tuning

_GIVING_WAY = 5e-4
"""Seconds that the receiver of a command gets, before the rest of the step is done."""
_REPEATS = 3
"""A subscriber that is not reliable may miss the safe command, so it is sent again."""


class Curve(NamedTuple):
    """Some signals at the last step, for a plot."""

    names: Sequence[str]
    values: list[float]


class NodeLoop(Loop):
    """Gives each command to `send` as soon as it is known, and a move's trouble to `on_note`."""

    def __init__(
        self,
        send: Callable[[Array], None],
        on_note: Callable[[str], object],
        least_timeout: float,
        *arguments: Any,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        self._send, self._warn = send, on_note
        self._supervisor.on_command = self._send_early
        self._supervisor.least_timeout = least_timeout
        self._sent: Command = None
        """The command of this step, if it has been sent before the step's end."""
        self._begun, self._heard = 0.0, -math.inf
        self._latencies: deque[float] = deque(maxlen=200)
        self._counts = astuple(self._supervisor.counts)
        self._repeats = 0
        self.is_collecting = False
        """Whether the last samples that were taken said that more would come."""

    # ---- What it is doing ----

    @property
    def law(self) -> AnyLaw | None:
        """The one in force."""
        return self._supervisor.regulator.law if self._supervisor.regulator else None

    @property
    def dt(self) -> float | None:
        """The period, once it is known."""
        return self._supervisor.dt

    @property
    def timeout(self) -> float:
        """The longest silence allowed, in seconds."""
        return self._supervisor.timeout

    @property
    def state_names(self) -> tuple[str, ...]:
        """Of a measurement's entries."""
        return self._supervisor.signals.names

    @property
    def needed(self) -> int:
        """The number of first states that a good measurement has values for."""
        return self._supervisor.signals.needed

    @property
    def command(self) -> Command:
        """The last one given."""
        return self._supervisor.applied

    @property
    def is_enabled(self) -> bool:
        """Whether something has been started, and has not ended."""
        return self._supervisor.enabled

    @property
    def is_driving(self) -> bool:
        """Whether it controls, excites or tunes the plant."""
        return self._supervisor.driving

    @property
    def is_holding(self) -> bool:
        """Whether it brakes and holds the robot, though nothing else is asked of it."""
        return self._supervisor.holding

    @property
    def steps_blind(self) -> bool:
        """Whether it makes a step by the clock, in each period that has no measurement."""
        return self._supervisor.steps_blind

    @property
    def is_braking(self) -> bool:
        """Whether a robot that is held has yet to come to rest."""
        return self._supervisor.braking

    @property
    def phase(self) -> str:
        """The state; in a tuning, with that one's phase."""
        tuning = self.tuning if self._supervisor.state is State.TUNING else None
        return f"{self.state}: {tuning.phase}" if tuning else self.state

    # ---- Measurements in, commands out ----

    def _give(self, command: Command) -> None:
        if command is not None:
            self._send(command)

    def _send_early(self, command: Array) -> None:
        self._send(command)
        self._sent, self._repeats = command, _REPEATS
        self._latencies.append(time.perf_counter() - self._begun)
        # The receiver is often woken on this core, and would wait for the rest of the step. On a
        # busy machine, though, giving way would cost us the next period.
        if self.dt and self._supervisor.pacer.unhurried(self.dt):
            time.sleep(min(_GIVING_WAY, self.dt / 10))

    def answer(self, x: list[float] | None, now: float, stamp: float | None = None) -> None:
        """Make a `step`, and send its command."""
        self._sent, self._begun = None, time.perf_counter()
        command = self.step(x, now, stamp)
        if self._supervisor.applied is not self._sent:
            self._give(command)
        if x is not None:
            self._heard = now
            self._supervisor.pacer.work.append(time.perf_counter() - self._begun)

    def is_silent(self, now: float) -> bool:
        """Tell whether no measurement has come within the timeout."""
        return now - self._heard > self.timeout

    def is_fed(self, now: float) -> bool:
        """Tell whether good measurements are coming."""
        return len(self._supervisor.pacer.intervals) >= 3 and not self.is_silent(now)

    def slowness(self) -> str:
        """Say why the measurements are too few for the period, if they are."""
        return self._supervisor.pacer.complaint(self.dt or 1.0, least=1) or ""

    def stop(self, fault: str = "") -> None:
        """Disable, or latch a fault; and send the safe command at once."""
        self._give(self._supervisor.disable(fault))
        self._repeats = _REPEATS

    def explain(self, cause: str) -> None:
        """Add a likely cause to the fault."""
        if cause not in self.fault:
            self._supervisor.fault += f"; {cause}"

    def repeat_the_safe_command(self) -> None:
        """Send it again: a few times after a stop, and for as long as a fault lasts."""
        supervisor = self._supervisor
        has_stopped = self.command is not None and not (self.is_enabled or self.is_holding)
        if has_stopped and (self._repeats or self.fault):
            self._repeats = max(0, self._repeats - 1)
            self._give(supervisor.applied if supervisor.signals.hold else supervisor.safe())

    def say_the_last_word(self) -> None:
        """Stop, and send the command that the plant can be left with for ever."""
        has_moved = self.command is not None or self.is_driving
        command = self._supervisor.last_word()
        for _ in range(_REPEATS if has_moved else 0):
            self._give(command)
            time.sleep(0.02)

    # ---- Orders ----

    def configure(self, options: ControllerOptions) -> None:
        """Take another mode or excitation."""
        if options.mode == "record" and self._supervisor.options.mode != "record":
            self._supervisor.applied = None  # from here on, the topic is another controller's
        self._supervisor.options = options

    def offer(self, law: AnyLaw) -> None:
        """Do as `load`, with a law that has its tables."""
        self._supervisor.offer(law)

    def follow_trajectory(self, trajectory: Trajectory, start: float | None) -> None:
        """Do as `follow`, with a trajectory that has been read."""
        self._supervisor.follow(trajectory, start)

    def start_goal(self, trajectory: Trajectory, *arguments: Any) -> Goal:
        """Follow a trajectory whose outcome is reported; the arguments are those of `Goal`."""
        return Goal(self._supervisor, trajectory, *arguments)

    def tune_with(self, designer: Designer, wiring: Callable[[], str]) -> Tuning:
        """Start a tuning that the caller winds up; `wiring` names whatever stands in its way."""
        return self._tune(designer, wiring)

    def intention(self) -> str:
        """Name the state, and where the plant will go."""
        return self._supervisor.intention()

    # ---- A robot that other controllers may have ----

    @property
    def is_heeded(self) -> bool:
        """Whether the commands reach the robot, as far as is known."""
        return self._supervisor.is_heeded

    def holding_command(self) -> Command:
        """Return the command that keeps a resting robot where it is, if that is known."""
        return self._supervisor.holding_command()

    def heed(self, acting: Command = None) -> None:
        """Note that the commands reach the robot. One that is handed over rests under `acting`."""
        self._supervisor.heed(acting)

    def unheed(self, reason: str) -> None:
        """Note that they do not, which is a fault while it drives."""
        self._supervisor.unheed(reason)

    # ---- Samples ----

    def overhear(self, now: float, command: list[float] | None) -> None:
        """Note another controller's command, in the record mode."""
        self._supervisor.overheard.hear(now, command)

    @property
    def is_full(self) -> bool:
        """Whether so many samples are waiting that they should be taken now."""
        return self._supervisor.recorder.full

    def take_samples(self) -> Chunk | None:
        """Return the samples that are waiting; or the news that no more will come."""
        supervisor, signals = self._supervisor, self._supervisor.signals
        has_ended = self.is_collecting and not supervisor.collecting
        if not (self.dt and (supervisor.recorder.waiting or has_ended)):
            return None
        more = self.is_collecting = supervisor.collecting
        return supervisor.recorder.take(self.dt, signals.names, signals.input_names, more)

    # ---- What it shows ----

    @property
    def held(self) -> list[int]:
        """The states that a reference is for."""
        return (self.law.held if self.law else []) or [*range(len(self._supervisor.options.joints))]

    def compare(self, states: list[int]) -> Sample | None:
        """Compare some states with what is asked of them, once they have been measured."""
        return sample(self._supervisor, states)

    def curves(self) -> list[Curve]:
        """Return the state, reference and plan; the command and its plan; the error; the load."""
        supervisor, states = self._supervisor, self.state_names
        held = self.held or list(range(len(states)))
        if supervisor.measured is None or not (seen := self.compare(held)):
            return []
        inputs, watch = supervisor.signals.input_names, supervisor.load_watch
        sent = [0.0] * len(inputs) if self.command is None else self.command.tolist()
        reference, planned = [0.0] * len(states), [0.0] * len(states) + sent
        if regulator := supervisor.regulator:
            reference, planned = regulator.motion.wanted()[0].tolist(), regulator.planned.tolist()
        elif supervisor.reference:
            reference = supervisor.reference.target.tolist()
        return [
            Curve(states, supervisor.measured.tolist()),
            Curve(states, reference),
            Curve(states, planned[: len(states)]),
            Curve(inputs, sent),
            Curve(inputs, planned[len(states) :]),
            Curve([states[i] for i in held], seen.error[0].tolist()),
            Curve(("payload", "force"), [self.payload, watch.force] if watch else []),
        ]

    def diagnose(self) -> tuple[list[str], dict[str, Any]]:
        """Return the warnings and the figures of the time since the last call."""
        supervisor, before = self._supervisor, self._counts
        self._counts = astuple(supervisor.counts)
        commands, saturated, rejected = (a - b for a, b in zip(self._counts, before, strict=True))
        period = supervisor.pacer.period
        values: dict[str, Any] = {
            "phase": self.state,
            "fault": self.fault or "none",
            "samples": supervisor.recorder.samples,
            "bound": self.law.bound if self.law else "none",
            "rate (Hz)": 1 / period if period else 0.0,
            "latency (ms)": 1e3 * median(self._latencies) if self._latencies else 0.0,
            "saturation (%)": 100 * saturated / max(1, commands),
            "bad measurements": supervisor.counts.rejected,
        }
        if regulator := supervisor.regulator:
            motion = "moving" if regulator.motion.moving else "holding"
            values["motion"] = motion if supervisor.commanding else "none"
        if watch := supervisor.load_watch:
            values |= {"payload (kg)": self.payload, "force (N)": watch.force}
        if supervisor.monitor and supervisor.driving and supervisor.state is not State.TUNING:
            values["prediction error / training's"] = supervisor.monitor.error_ratio
        return [BAD_MEASUREMENTS] * bool(rejected) + self.warnings, values
