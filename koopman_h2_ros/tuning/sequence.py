"""The phases of a tuning. Something holds the plant in each, and each way out keeps the data."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import replace
from enum import Enum
from typing import Any, Protocol

import numpy as np

from ..control.experiment import Keeper
from ..control.recorder import Recorder
from ..control.regulators import AnyMonitor, AnyRegulator
from ..control.supervisor import Supervisor
from ..data.samples import ON_TRIAL, Chunk
from ..errors import KoopmanError, OptionError, TuningError
from ..law.files import AnyLaw
from ..law.limits import Limits
from ..numerics import Array
from ..options import ControllerOptions
from .designers import Designer
from .signals import Script


class Phase(Enum):
    """Each value is the phase's name; and, unless it ends by itself, its most seconds and steps."""

    CHECKING = "checking the wiring", 8, 10
    LISTENING = "listening to the noise", 30, 5000
    EXCITING = "exciting", math.inf, 0
    EXPLORING = "exploring the working range", math.inf, 0
    DESIGNING = "designing", 180, 0
    TRYING = "trying the controller", math.inf, 0
    RETURNING = "coming home", math.inf, 0
    PASSED = "passed", math.inf, 0
    FAILED = "failed", math.inf, 0

    def __str__(self) -> str:
        return str(self.value[0])


_ROUNDS = 3
"""While the data gives no sound design, more is recorded, in up to this many rounds."""
OSCILLATES = (
    "the loop oscillates. Raise gain_margin and delay_margin, or set a longer response_time"
)


class Part(Protocol):
    """The work of a phase."""

    progress: float


class Tried(Part, Protocol):
    """The work of the trial."""

    def to_document(self) -> dict[str, Any]:
        """Return what the report shows."""


def _widened(law: AnyLaw, options: ControllerOptions) -> AnyLaw | None:
    """Return a law under the limits of the options, if its own would hem a tuning in."""
    old, new = law.limits, Limits.of(options, law.dictionary.n, law.dictionary.p)
    both = new.within(old)
    if np.array_equal(both.states, new.states) and np.array_equal(both.inputs, new.inputs):
        return None
    return replace(law, limits=replace(old, states=new.states, inputs=new.inputs))


class Tuning(ABC):
    """One run of the sequence. The supervisor asks for each `command`, then has it `observe`."""

    def __init__(
        self, supervisor: Supervisor, designer: Designer, wiring: Callable[[], str], holding: bool
    ) -> None:
        options, regulator = supervisor.options, supervisor.regulator
        assert options.dt
        self._supervisor, self._options, self._dt = supervisor, options, options.dt
        self._designer, self._wiring, self._interrupts = designer, wiring, holding
        self.before = regulator.law if regulator else None
        """The law to go back to."""
        self._has_gains = bool(options.hold_p or options.excitation_gain)
        self._holds, self.resumes = holding or self._has_gains, False
        """Whether the plant must not be let go at the end; and whether that end has come."""
        self.phase, self.reason = Phase.CHECKING, ""
        self._deadline: float | None = None
        self.recorder = Recorder(ON_TRIAL)
        self.chunks: list[Chunk] = []
        self.trial: Tried | None = None
        self._part: Part | None = None
        self._script: Script | None = None

    @property
    @abstractmethod
    def _regulator(self) -> AnyRegulator | None:
        """The one that is in charge of the plant."""

    @abstractmethod
    def _begin(self, x: Array) -> Script:
        """Get ready to drive the plant from `x`, or raise. Return the whole sequence."""

    @abstractmethod
    def _drive_command(self, x: Array) -> Array:
        """Do as `command`, once the sequence has begun."""

    @abstractmethod
    def _trouble(self, x: Array, u: Array, monitor: AnyMonitor | None) -> str:
        """Note a step. Return a reason to come home; raise if even that is not safe."""

    def _remedy(self, reason: str) -> str:
        """Return what would mend a failure at this moment, beyond what its reason says."""
        return ""

    def keeper(self) -> Keeper | None:
        """Return what can hold the plant where it is, if the run ends now."""
        return None

    @property
    def moves(self) -> bool:
        """Whether commands are sent."""
        return self._interrupts or self.phase is not Phase.CHECKING

    @property
    def records(self) -> bool:
        """Whether the samples are kept."""
        return self.phase in (Phase.EXCITING, Phase.EXPLORING, Phase.TRYING)

    @property
    def closed_loop(self) -> bool:
        """Whether a law holds the plant."""
        return self._regulator is not None

    @property
    def steps_blind(self) -> bool:
        """Whether `command` can do without some measured values, or all."""
        return False

    @property
    def passed(self) -> bool:
        """Whether the new law has passed its trial."""
        return self.phase is Phase.PASSED

    @property
    def progress(self) -> float:
        """How much of the phase is done, from 0 to 1."""
        return self._part.progress if self._part else 0.0

    @property
    def law(self) -> AnyLaw | None:
        """The law to leave in force."""
        if self.passed and self._regulator:
            return self._regulator.law.as_tuned(self._options)
        return self.before

    def _enter(self, phase: Phase, part: Part | None = None) -> None:
        self.phase, self._part, self._deadline = phase, part, None
        self.recorder.interrupt()
        self.flush()
        if phase is Phase.PASSED:
            self._take(more=False)

    def _take(self, more: bool) -> None:
        signals = self._supervisor.signals
        self.chunks.append(self.recorder.take(self._dt, signals.names, signals.input_names, more))

    def flush(self) -> None:
        """Move the recorder's samples to `chunks`."""
        if self.recorder.waiting:
            self._take(more=True)

    def _explained(self, reason: str) -> str:
        """Add to a failure its phase, and the remedy."""
        reason = f"{reason.removeprefix('tuning failed: ')} (while {self.phase})"
        return ". ".join(filter(None, (reason, self._remedy(reason))))

    def end(self, reason: str) -> None:
        """Close the run; unless it has passed, it fails for this reason."""
        if not self.passed:
            self.reason = self.reason or self._explained(reason)
            self._enter(Phase.FAILED)

    def poll(self, now: float) -> None:
        """Check the wiring and the time, whether or not measurements come; raise to stop."""
        _, seconds, steps = self.phase.value
        if self._deadline is None:
            self._deadline = now + seconds + steps * self._dt
        overdue, trouble = now > self._deadline, self._wiring()
        if self.phase is not Phase.CHECKING:
            if trouble or overdue:
                raise TuningError(trouble or f"no end after {seconds + steps * self._dt:.0f} s")
        elif not trouble and (x := self._supervisor.measured) is not None:
            if self.before and (wider := _widened(self.before, self._options)):
                self._supervisor.install(wider)
            if beyond := self._supervisor.signals.beyond(x, measured=True):
                raise TuningError(f"{beyond}. Move the plant inside them first")
            try:
                self._script = self._begin(x)
            except KoopmanError as error:
                raise TuningError(str(error)) from None
            self._enter(Phase.LISTENING)
        elif overdue:
            raise TuningError(trouble or "no good measurement has come")

    def catch_up(self, steps: int) -> None:  # noqa: B027
        """Go on by some steps that had no measurement."""

    def command(self, x: Array, angles: tuple[int, ...]) -> Array:
        """Return the next input; in closed loop, what is added to the law's."""
        return self._drive_command(x) if self._script else np.zeros(self._supervisor.signals.p)

    def observe(self, x: Array, u: Array, monitor: AnyMonitor | None) -> None:
        """Note a step, and go on with the sequence; raise to stop."""
        if not self._script:
            return
        trouble = self._trouble(x, u, monitor)
        if trouble and not self.reason:
            self._script.throw(TuningError(trouble))  # type: ignore[attr-defined]
        else:
            next(self._script, None)

    def _awaited(self) -> Generator[None, None, AnyLaw]:
        """Return the law that the designer was last asked for; if it has none, raise."""
        while not (law := self._designer.result()):
            yield
        return law

    def _learnt(
        self, explorer: Part, explore: Callable[[int], Script]
    ) -> Generator[None, None, AnyLaw]:
        """Run `explore` until its design is sound. It is told the first chunk to design from."""
        self._enter(Phase.EXPLORING, explorer)
        first, why = len(self.chunks), ""
        for _ in range(_ROUNDS):
            self._enter(Phase.EXPLORING, explorer)
            yield from explore(first)
            try:
                return (yield from self._awaited())
            except OptionError as error:
                raise TuningError(f"no controller: {error}") from None
            except TuningError:
                raise
            except KoopmanError as error:
                why = str(error).rstrip(".")
        raise TuningError(
            f"no controller, even after {_ROUNDS} rounds of exploring: {why}. Check that `state` "
            "lists every signal that matters and that nothing else pushes the plant, or narrow its "
            "range"
        )

    def _conclude(self) -> None:
        """End the sequence, with the plant at home."""
        if self.reason and not self._interrupts:
            raise TuningError(self.reason)
        self.resumes = self._holds
        self._enter(Phase.FAILED if self.reason else Phase.PASSED)
