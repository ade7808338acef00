"""The phases of a tuning. Something holds the plant in each, and each way out keeps the data."""

import math
from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np

from ..control.governed.monitor import Monitor
from ..control.recorder import Recorder
from ..control.supervisor import Supervisor
from ..data.samples import TUNING, Chunk
from ..errors import KoopmanError, OptionError, TuningError
from ..law.law import Law
from ..numerics import Array, spectral_radius
from .designers import Designer
from .drive import HOLD_IT, STOP, Drive, wait
from .exploring import Explorer
from .holder import Holder
from .probing import Probe, lift, listen
from .signals import Response, Script
from .trial import Trial, tour, tracking_error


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


class Tuning:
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
        gains = bool(options.hold_p or options.excitation_gain)
        self._holds, self.resumes = holding or gains, False
        """Whether the plant must not be let go at the end; and whether that end has come."""
        needed = options.excite_closed_loop or (self.before and _drifts(self.before))
        self._old = regulator if holding or (needed and not gains) else None
        self.phase, self.reason = Phase.CHECKING, ""
        self._deadline: float | None = None
        self.recorder = Recorder(TUNING)
        self.chunks: list[Chunk] = []
        self.trial: Trial | None = None
        self._usual: dict[str, list[float]] = {}
        """What else can drive the plant, with its tracking errors along the trial's path."""
        self._lifted = False
        """Whether an input rests at a limit, so that the plant rests at an end of its range."""
        self._drive: Drive | None = None
        self._part: Probe | Explorer | Trial | None = None
        self._script: Script = iter(())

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
        return bool(self._drive.regulator if self._drive else self._old)

    @property
    def passed(self) -> bool:
        """Whether the new law has passed its trial."""
        return self.phase is Phase.PASSED

    @property
    def progress(self) -> float:
        """How much of the phase is done, from 0 to 1."""
        return self._part.progress if self._part else 0.0

    @property
    def law(self) -> Law | None:
        """The law to leave in force."""
        regulator = self._drive and self._drive.regulator
        return (
            regulator.law.as_tuned(self._options.safe_command)
            if self.passed and regulator
            else self.before
        )

    def _enter(self, phase: Phase, part: Probe | Explorer | Trial | None = None) -> None:
        self.phase, self._part, self._deadline = phase, part, None
        self.recorder.interrupt()
        self.flush()

    def flush(self) -> None:
        """Move the recorder's samples to `chunks`."""
        if self.recorder.waiting:
            signals = self._supervisor.signals
            self.chunks.append(
                self.recorder.take(self._dt, signals.names, signals.input_names, True)
            )

    def _explained(self, reason: str) -> str:
        """Add to a failure its phase, and the remedy where the plant may have needed holding."""
        reason = f"{reason.removeprefix('tuning failed: ')} (while {self.phase})"
        drive = self._drive
        if not drive or drive.gains.given or self._old:
            return reason
        unheld = drive.headroom.heading.max() > STOP and self.phase is not Phase.TRYING
        stopped = np.abs(drive.headroom.ends - drive.headroom.home) < 0.1 * drive.headroom.halves
        if unheld or stopped.any() or (self.phase is Phase.LISTENING and "no end" in reason):
            return f"{reason}. {HOLD_IT}; or else excitation_gain"
        return reason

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
            if beyond := self._supervisor.signals.beyond(x):
                raise TuningError(f"{beyond}. Move the plant inside them first")
            try:
                drive = self._drive = Drive(self._options, self._supervisor.signals, x)
            except KoopmanError as error:
                raise TuningError(str(error)) from None
            drive.regulator, self._script = self._old, self._run(drive)
            self._enter(Phase.LISTENING)
        elif overdue:
            raise TuningError(trouble or "no good measurement has come")

    def command(self, x: Array, angles: tuple[int, ...]) -> Array:
        """Return the next input; in closed loop, what is added to the law's."""
        return self._drive.command(x) if self._drive else np.zeros(self._supervisor.signals.p)

    def observe(self, x: Array, u: Array, monitor: Monitor | None) -> None:
        """Note a step, and go on with the sequence; raise to stop."""
        if not (drive := self._drive):
            return
        drive.observe(x, u)
        trouble, used = "", drive.headroom.used
        if used.max() > STOP:
            trouble = f"{drive.names[used.argmax()]} ran to its limit"
            if drive.regulator:
                trouble += " under the controller. Set a longer response_time, or widen its range"
            elif drive.gains.given:
                trouble += " under the feedback. Check hold_p and hold_d, or excitation_gain"
        elif drive.regulator and monitor and monitor.oscillating:
            trouble = (
                "the loop oscillates. Raise gain_margin and delay_margin, or set a longer "
                "response_time"
            )
        if trouble and not self.reason:
            self._script.throw(TuningError(trouble))  # type: ignore[attr-defined]
        else:
            next(self._script, None)

    def _run(self, drive: Drive) -> Script:
        rng, explorer = np.random.default_rng(self._options.seed), None
        try:
            yield
            yield from listen(drive)
            explorer = Explorer(drive, (yield from self._respond(drive)), rng)
            law = yield from self._learn(drive, explorer)
            path = tour(explorer, explorer.centre, drive.held)
            self._hand_over(drive, law)
            self.trial = Trial(drive, explorer, self._usual)
            self._enter(Phase.TRYING, self.trial)
            yield from self.trial.run(path)
        except TuningError as error:
            self.reason = self._explained(str(error))
            if not explorer:
                raise
            self._hand_over(drive, self._old.law if self._old else None)
            yield from wait(explorer.pace / 4)
        self._enter(Phase.RETURNING)
        if self._holds or not self._lifted:  # else it returns by itself, as a heater cools
            yield from drive.move(drive.headroom.home, 1.5 * explorer.pace)
            yield from wait(explorer.pace / 2)
        if self.reason and not self._interrupts:
            raise TuningError(self.reason)
        self.resumes = self._holds
        self._enter(Phase.FAILED if self.reason else Phase.PASSED)

    def _hand_over(self, drive: Drive, law: Law | None) -> None:
        """Put a law in charge of the plant, or else the holder."""
        if not (law and drive.regulator and drive.regulator.law is law):
            drive.regulator = self._supervisor.install(law) if law else None
        drive.stop()
        if drive.regulator:
            drive.regulator.ease()

    def _respond(self, drive: Drive) -> Any:
        """Find how the plant responds, and have something hold it."""
        if self._old:
            setup, n = self._old.law.setup, len(drive.x)
            lengths = np.full(len(drive.u), max(16.0, 1.5 * setup.response))
            return Response(setup.spans[n:] / 3, lengths, setup.spans[:n] / 10)
        self._enter(Phase.EXCITING)
        yield from lift(drive)
        probe = self._part = Probe(drive)
        del drive.rows[:]
        response = yield from probe.run()
        self._lifted = bool(probe.lifts.any())
        holder = drive.holder = Holder(drive.rows, response, drive.integral)
        drive.stop()
        yield from holder.learn()
        if not holder.held:
            raise TuningError("no constant input moves any state to another rest; check `state`")
        return response

    def _learn(self, drive: Drive, explorer: Explorer) -> Any:
        """Explore, and design. The design takes only the samples of the exploring."""
        self._enter(Phase.EXPLORING, explorer)
        first = len(self.chunks)
        for left in reversed(range(_ROUNDS)):
            yield from explorer.run()
            known = {"operating_point": (yield from self._settle(drive, explorer)).tolist()}
            if self._old and np.isfinite(rates := self._old.law.limits.rates).all():
                known["rate_limits"] = rates.tolist()
            self._enter(Phase.DESIGNING)
            self._designer.submit(self.chunks, first, known)
            yield from self._compare(drive, explorer)
            try:
                while not (law := self._designer.result()):
                    yield
                return law
            except OptionError as error:
                raise TuningError(f"no controller: {error}") from None
            except KoopmanError as error:
                if not left:
                    raise TuningError(
                        f"no controller, even after {_ROUNDS} rounds of exploring: "
                        f"{str(error).rstrip('.')}. Check that `state` lists every signal that "
                        "matters and that nothing else pushes the plant, or narrow its range"
                    ) from None
            self._enter(Phase.EXPLORING, explorer)

    def _settle(self, drive: Drive, explorer: Explorer) -> Any:
        """Go to the centre of the range, and return the state there."""
        held, home = drive.held, drive.headroom.home
        if self._options.operating_point is not None:
            explorer.centre[held] = np.array(self._options.operating_point)[held]
        elif self._lifted:
            explorer.centre[held] = explorer.seen.mean(axis=0)[held]
        yield from drive.move(explorer.centre, explorer.pace)
        yield from wait(explorer.pace / 2)
        here = np.mean(drive.rows[-round(explorer.pace / 8) :], axis=0)[: len(home)]
        moved = (explorer.centre != home).any() & (
            np.abs(here - home) > 0.05 * np.ptp(explorer.seen, axis=0)
        )
        here[held] = explorer.centre[held]
        moved[held] = True
        return np.where(moved, here, home)

    def _compare(self, drive: Drive, explorer: Explorer) -> Script:
        """While the design runs, follow the trial's path with what the plant's owner has."""
        holder, held = drive.holder, drive.held
        if not holder or self._usual or len(held) != len(drive.u):
            return
        start = explorer.centre[held]
        # The command of a servo is its state's own value: its effect and its limits show that.
        static, limits = holder.moved[len(drive.x) :], drive.limits
        alike = np.abs(limits.inputs - limits.states[:, held]) < 0.1 * drive.ranges
        bare = (drive.positions or alike.all()) and np.abs(static - np.eye(len(held))).max() < 0.15
        if not (drive.gains.P.any() or (bare and not drive.gains.given)):
            return
        anchor, rest = drive.anchor.copy(), drive.rest
        drive.holder, drive.rest = None, rest + holder.level

        def steer(point: Array) -> None:
            if drive.gains.P.any():
                drive.anchor[held] = anchor[held] + point - start
            else:
                drive.excitation = point - start

        try:
            errors = yield from tracking_error(drive, tour(explorer, explorer.centre, held), steer)
        finally:
            drive.holder, drive.rest, drive.anchor = holder, rest, anchor
            drive.excitation = 0 * rest
        name = "hold_p and hold_d" if drive.gains.given else "the bare servo"
        self._usual = {name: errors.tolist()}


def _drifts(law: Law) -> bool:
    """Tell whether the law's own model would fail to come to rest without it."""
    return bool(spectral_radius(law.dictionary.linearise(law.predictor)[0]) > 0.999)
