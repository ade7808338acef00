"""The tuning of `joints`, from the first command to the last."""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...control.experiment import Keeper
from ...control.joints.loads import require_contact
from ...control.joints.regulator import JointRegulator
from ...control.regulators import AnyMonitor, AnyRegulator
from ...control.supervisor import Supervisor
from ...errors import KoopmanError, TuningError
from ...identification.inverse.chain import Chain
from ...identification.inverse.mechanics import RigidBodies
from ...law.files import AnyLaw
from ...law.joints import JointLaw
from ...numerics import Array
from ..designers import Designer
from ..drive import HOLD_IT, STOP
from ..sequence import OSCILLATES, Phase, Tuning
from ..signals import Script, wait
from ..trial import NEW
from .drive import JointDrive
from .exploring import JointExplorer
from .probing import JointProbe
from .trial import LEAD, STRENGTH, JointTrial

_QUIET, _SETTLING = 50, 4.0
"""The steps over which the noise is measured, and the seconds that the robot may take to rest."""
_SETTLED, _ADRIFT = 0.05, 0.3
"""Shares of half a joint's range: within the first it is at its place, and beyond the second a
joint without feedback is falling."""
_CONTESTS, _CLEAR = 3, 1.4
"""One glide's error is partly chance. Two laws are measured up to so many times, until their errors
differ by this ratio."""


class JointTuning(Tuning):
    """Ends with a `JointLaw`."""

    def __init__(
        self, supervisor: Supervisor, designer: Designer, wiring: Callable[[], str], holding: bool
    ) -> None:
        super().__init__(supervisor, designer, wiring, holding)
        options, self._rigid = self._options, None
        if options.urdf:
            chain = Chain.from_file(options.urdf, options.joints)
            self._rigid = RigidBodies(chain, chain.described, chain.described)
        unheld = options.command_interface == "effort" and not self._has_gains
        self._old = supervisor.regulator if unheld or options.excite_closed_loop else None
        """The regulator under which the robot is explored."""
        self._first = supervisor.regulator if holding else self._old
        self._drive: JointDrive | None = None
        self._is_inside = False
        """Whether the robot has reached the centre, from which its range is watched."""

    @property
    def records(self) -> bool:
        """Whether the samples are kept. Those of a trial may show a robot that shakes."""
        return self.phase is Phase.EXPLORING and not self.reason

    @property
    def _regulator(self) -> AnyRegulator | None:
        return self._drive.regulator if self._drive else self._first

    @property
    def steps_blind(self) -> bool:
        """Whether the holder is in charge, which goes on smoothly through a bad measurement."""
        return bool(self._drive and not self._drive.regulator and self._drive.holder.has_begun)

    def catch_up(self, steps: int) -> None:
        """Go on by some steps that had no measurement."""
        if self._drive:
            self._drive.catch_up(steps)

    def keeper(self) -> Keeper | None:
        """Return what can hold the robot where it is, if the run ends now."""
        return self._drive.keeper() if self._drive and not self._old else None

    def _begin(self, x: Array) -> Script:
        supervisor, given = self._supervisor, self._options.operating_input
        drive = self._drive = JointDrive(self._options, supervisor.signals, x, self._rigid)
        self._first = self._first and supervisor.regulator  # under the limits of this tuning
        self._old = self._old and supervisor.regulator
        drive.regulator, holding = self._first, supervisor.applied
        if holding is None and supervisor.signals.hold:
            holding = supervisor.signals.safe
        elif holding is None and given and drive.interface == "effort":
            holding = np.broadcast_to(given, drive.count)
        drive.holder.start(drive.home, holding, supervisor.applied)
        if self._first and not self._interrupts and not supervisor.holding:
            self._first.restart(None)
            if supervisor.applied is not None:
                self._first.ease()
        return self._run(drive)

    def route(self) -> tuple[Array, Array, Array, tuple[float, float]]:
        """Return the trial's glide from home and back: times, q, v, and the times that count."""
        drive, trial = self._drive, self.trial
        assert drive and isinstance(trial, JointTrial)
        rest = (
            np.tile(drive.centre, (drive.steps(1.0), 1)),
            np.zeros((drive.steps(1.0), drive.count)),
        )
        parts = [
            drive.way(drive.q, drive.centre),
            rest,
            trial.path,
            drive.way(drive.centre, drive.q),
        ]
        q, v = (
            np.vstack([first, *rows])
            for first, *rows in zip((drive.q, 0 * drive.q), *parts, strict=True)
        )
        ends = drive.dt * np.cumsum([len(part[0]) for part in parts])
        return drive.dt * np.arange(len(q)), q, v, (ends[1], ends[2])

    def _drive_command(self, x: Array) -> Array:
        assert self._drive
        return self._drive.command(x)

    def _trouble(self, x: Array, u: Array, monitor: AnyMonitor | None) -> str:
        drive = self._drive
        assert drive
        drive.observe(x, u)
        # Across a gap in the measurements, the robot would seem to have been knocked.
        if not (self.records and self.recorder.is_unbroken):
            drive.touch.forget()
        elif contact := drive.feel():
            return contact
        if not (drive.regulator or drive.holder.holds):
            adrift = np.abs(drive.q - drive.asked) / drive.halves * (drive.holder.P.diagonal() == 0)
            if adrift.max() > _ADRIFT:
                raise TuningError(f"{drive.names[adrift.argmax()]} moves by itself. {HOLD_IT}")
        used = drive.used
        if not self._is_inside:  # it may have started at an end
            used = np.abs(drive.q - drive.asked) / drive.halves
        if used.max() <= STOP:
            return OSCILLATES if drive.regulator and monitor and monitor.oscillating else ""
        advice = "Widen its range"
        if drive.regulator:
            advice = "Set a longer response_time, or widen its range"
        elif drive.interface == "effort":
            advice = "Check hold_p and hold_d"
        return f"{drive.names[used.argmax()]} ran to the end of its range. {advice}"

    def _listen(self, drive: JointDrive) -> Script:
        """Have the robot rest where it is, and measure the noise."""
        yield
        if drive.regulator:
            yield from drive.brake()
            yield from wait(drive.steps(0.3))
            if not self._old:
                drive.regulator = None
                drive.holder.start(drive.asked, drive.u, drive.u)
        rest = []
        for step in range(drive.steps(_SETTLING)):
            yield
            rest.append(drive.q)
            settled = (np.abs(drive.q - drive.asked) < _SETTLED * drive.halves).all()
            if settled and step > max(_QUIET, drive.steps(1.0)):
                break
        drive.noise = drive.watch.listen(np.array(rest[-_QUIET:]))

    def _run(self, drive: JointDrive) -> Script:
        explorer = JointExplorer(drive, np.random.default_rng(self._options.seed))
        try:
            yield from self._listen(drive)
            if drive.interface == "effort" and not (self._has_gains or self._old):
                self._enter(Phase.EXCITING, probe := JointProbe(drive))
                yield from probe.run()
            self._enter(Phase.EXCITING)
            yield from drive.move(drive.centre)
            self._is_inside = True
            law = yield from self._learnt(explorer, partial(self._explore, drive, explorer))
            assert isinstance(law, JointLaw)
            yield from self._try(drive, explorer, law)
        except TuningError as error:
            self.reason = self._explained(str(error))
            if drive.has_touched:  # the way home may not be clear either
                yield from drive.back_away()
            if drive.has_touched or not self._is_inside:
                raise TuningError(self.reason) from None
            yield from self._retreat(drive)
        self._enter(Phase.RETURNING)
        self._is_inside = False
        low, high = drive.ends + np.outer([1, -1], drive.watch.still)
        yield from drive.move(np.clip(drive.home, low, high))
        yield from wait(drive.steps(0.5))
        if self.reason and self._interrupts and not drive.regulator and self.before:
            self._hand_over(drive, self.before)
            yield
        self._conclude()

    def _retreat(self, drive: JointDrive) -> Script:
        """Give the robot back to whatever explored it, and brake."""
        if not self._old:
            drive.let_the_holder_lead()
        elif drive.regulator is not self._old:
            if isinstance(drive.regulator, JointRegulator) and drive.regulator.law.ladder:
                drive.regulator.use(drive.regulator.law.ladder[0])
            yield from drive.brake()
            self._hand_over(drive, self._old.law)
        yield from drive.brake()
        yield from wait(drive.steps(0.5))

    def _hand_over(self, drive: JointDrive, law: AnyLaw) -> None:
        """Put a law in charge of the robot, which is at rest."""
        goes_on = isinstance(drive.regulator, JointRegulator) and isinstance(law, JointLaw)
        regulator = drive.regulator = self._supervisor.install(law, weighs=False)
        assert regulator
        if not goes_on:
            regulator.restart(None)
            regulator.ease()

    def _explore(self, drive: JointDrive, explorer: JointExplorer, first: int) -> Script:
        """Make a round of moves, and start a design."""
        yield from explorer.run()
        if not drive.regulator:
            drive.holder.trust_the_gains()
        self._enter(Phase.DESIGNING)
        home = np.append(drive.centre, np.zeros(len(drive.x) - drive.count))
        self._designer.submit(self.chunks, first, {"operating_point": home.tolist()})
        yield from wait(drive.steps(0.5))

    def _try(self, drive: JointDrive, explorer: JointExplorer, law: JointLaw) -> Script:
        """Find the gain, have it certified, and prove it."""
        self.trial = trial = JointTrial(drive, explorer)
        self._enter(Phase.TRYING, trial)
        self._hand_over(drive, law)
        yield from wait(drive.steps(0.5))
        yield from drive.move(drive.centre)
        rung = yield from trial.climb(max(STRENGTH, law.margins.gain))
        request: dict[str, Any] = {"bandwidth": rung.bandwidth.tolist(), "plain": False}
        if law.plain:
            chosen = replace(law, feedback=rung)
            request["plain"] = yield from self._loses_to_a_lead(drive, trial, chosen)
        self._enter(Phase.DESIGNING)
        self._designer.send(request)
        try:
            certified = yield from self._awaited()
        except KoopmanError as error:
            raise TuningError(f"no controller: {error}") from None
        self._enter(Phase.TRYING, trial)
        self._hand_over(drive, certified)
        yield from trial.prove()
        if (least := trial.least_force) is not None:
            self._hand_over(
                drive, certified := certified.noting(trial=request | {"least_force": least})
            )
        if self._options.contact_force:
            try:
                require_contact(certified, self._options.contact_force)
            except KoopmanError as error:
                raise TuningError(str(error)) from None

    def _loses_to_a_lead(
        self, drive: JointDrive, trial: JointTrial, law: JointLaw
    ) -> Generator[None, None, bool]:
        """Tell whether a plain lead tracks better on the robot than the law's model."""
        assert law.plain
        for _ in range(_CONTESTS):
            self._hand_over(drive, law)
            ours = yield from trial.measure(NEW)
            self._hand_over(drive, replace(law, model=law.plain))
            theirs = yield from trial.measure(LEAD)
            if max(ours / theirs, theirs / ours) > _CLEAR:
                break
        if theirs < ours:
            trial.tracking[NEW] = trial.tracking[LEAD]
        return theirs < ours
