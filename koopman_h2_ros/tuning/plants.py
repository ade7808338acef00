"""The tuning of any plant: probe it, hold it by a learnt LQR, explore, design, and try."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..control.regulators import AnyMonitor, AnyRegulator
from ..control.supervisor import Supervisor
from ..errors import TuningError
from ..law.files import AnyLaw
from ..law.law import Law
from ..numerics import Array, spectral_radius
from .designers import Designer
from .drive import HOLD_IT, STOP, Drive
from .exploring import Explorer
from .holder import Holder
from .probing import Probe, lift, listen
from .sequence import OSCILLATES, Phase, Tuning
from .signals import Response, Script, wait
from .trial import Trial, tour, tracking_error


class PlantTuning(Tuning):
    """Ends with a `Law`."""

    def __init__(
        self, supervisor: Supervisor, designer: Designer, wiring: Callable[[], str], holding: bool
    ) -> None:
        super().__init__(supervisor, designer, wiring, holding)
        before = self.before
        if holding and not isinstance(before, Law):
            raise TuningError("these options ask for another kind of controller; disable it first")
        needed = isinstance(before, Law) and (self._options.excite_closed_loop or _drifts(before))
        self._old: Any = (
            supervisor.regulator if holding or (needed and not self._has_gains) else None
        )
        """The regulator under which the plant is explored."""
        self._usual: dict[str, list[float]] = {}
        """What else can drive the plant, with its tracking errors along the trial's path."""
        self._lifted = False
        """Whether an input rests at a limit, so that the plant rests at an end of its range."""
        self._drive: Drive | None = None

    @property
    def _regulator(self) -> AnyRegulator | None:
        return self._drive.regulator if self._drive else self._old

    def _begin(self, x: Array) -> Script:
        self._drive = Drive(self._options, self._supervisor.signals, x)
        self._old = self._old and self._supervisor.regulator  # under the limits of this tuning
        self._drive.regulator = self._old
        return self._run(self._drive)

    def _drive_command(self, x: Array) -> Array:
        assert self._drive
        return self._drive.command(x)

    def _remedy(self, reason: str) -> str:
        drive = self._drive
        if not drive or drive.gains.given or self._old:
            return ""
        unheld = drive.headroom.heading.max() > STOP and self.phase is not Phase.TRYING
        stopped = np.abs(drive.headroom.ends - drive.headroom.home) < 0.1 * drive.headroom.halves
        restless = self.phase is Phase.LISTENING and "no end" in reason
        return f"{HOLD_IT}; or else excitation_gain" if unheld or stopped.any() or restless else ""

    def _trouble(self, x: Array, u: Array, monitor: AnyMonitor | None) -> str:
        drive = self._drive
        assert drive
        drive.observe(x, u)
        used = drive.headroom.used
        if used.max() <= STOP:
            return OSCILLATES if drive.regulator and monitor and monitor.oscillating else ""
        trouble = f"{drive.names[used.argmax()]} ran to its limit"
        if drive.regulator:
            trouble += " under the controller. Set a longer response_time, or widen its range"
        elif drive.gains.given:
            trouble += " under the feedback. Check hold_p and hold_d, or excitation_gain"
        return trouble

    def _run(self, drive: Drive) -> Script:
        rng, explorer = np.random.default_rng(self._options.seed), None
        try:
            yield
            yield from listen(drive)
            explorer = Explorer(drive, (yield from self._respond(drive)), rng)
            law = yield from self._learnt(explorer, partial(self._explore, drive, explorer))
            path = tour(explorer, explorer.centre, drive.held)
            self._hand_over(drive, law)
            self.trial = trial = Trial(drive, explorer, self._usual)
            self._enter(Phase.TRYING, trial)
            yield from trial.run(path)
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
        self._conclude()

    def _hand_over(self, drive: Drive, law: AnyLaw | None) -> None:
        """Put a law in charge of the plant, or else the holder."""
        if not (law and drive.regulator and drive.regulator.law is law):
            drive.regulator = self._supervisor.install(law) if law else None  # type: ignore[assignment]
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

    def _explore(self, drive: Drive, explorer: Explorer, first: int) -> Script:
        """Make a round of moves, and start a design."""
        yield from explorer.run()
        known = {"operating_point": (yield from self._settle(drive, explorer)).tolist()}
        self._enter(Phase.DESIGNING)
        self._designer.submit(self.chunks, first, known)
        yield from self._compare(drive, explorer)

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
        """While the design runs, follow the trial's path with a servo alone."""
        holder, held = drive.holder, drive.held
        if not holder or self._usual or len(held) != len(drive.u):
            return
        start = explorer.centre[held]
        # The command of a servo is its state's own value: its effect and its limits show that.
        static, limits = holder.moved[len(drive.x) :], drive.limits
        alike = np.abs(limits.inputs - limits.states[:, held]) < 0.1 * drive.ranges
        bare = (drive.positions or alike.all()) and np.abs(static - np.eye(len(held))).max() < 0.15
        if drive.gains.given or not bare:
            return
        rest = drive.rest
        drive.holder, drive.rest = None, rest + holder.level

        def steer(point: Array) -> None:
            drive.excitation = point - start

        try:
            errors = yield from tracking_error(drive, tour(explorer, explorer.centre, held), steer)
        finally:
            drive.holder, drive.rest = holder, rest
            drive.excitation = 0 * rest
        self._usual = {"the bare servo": errors.tolist()}


def _drifts(law: Law) -> bool:
    """Tell whether the law's own model would fail to come to rest without it."""
    return bool(spectral_radius(law.dictionary.linearise(law.predictor)[0]) > 0.999)
