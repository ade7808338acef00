"""The robot has the last word: which gain leaves it calm, and whether the controller does its job.

A model has no flex and no play. So each gain of a ladder runs on the robot, at more than its
strength, and is judged by the motion that is measured.
"""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from ...control.joints.loads import Loads, LoadWatch
from ...control.joints.regulator import JointRegulator
from ...control.references import SetPoint
from ...errors import TuningError
from ...law.joints import Feedback
from ...numerics import Array
from ..signals import Script, wait
from ..trial import CHATTER, NEW, OFFSET, TrialMove
from .drive import JointDrive
from .exploring import JointExplorer

STRENGTH = 1.5
"""The robot must be calm under this many times a gain, unless gain_margin asks for more."""
LEAD = "a plain lead"
_SHAKEN = 2.5
"""A gain is not calm if a joint shakes so many times as much as under any before."""
_UNSEEN = 1.5
"""Shaking under so many times the sensor's noise does not count."""
_BACK = 2
"""Where the robot has shaken, so many calm gains before that are left out too."""
_WILD = 4.0
"""Its run is cut short where an error is this many times the largest under the gain before."""
_ALIKE = 1.1
"""Errors within this ratio are as good as each other."""
_SMOOTH, _REST = 0.25, 0.6
"""Seconds: what is faster than the first is shaking; and the rest after each way of a glide."""
_HELD_OFF = 0.1
"""The share of a step that dry friction may excuse."""
_BEYOND_ITS_ERRORS = 2.0
"""The least force of a contact, over the largest that was seen in free air."""
_PATIENCE = 12
"""The rests that a set-point may take to be reached."""


class Glide(NamedTuple):
    """The measured error of each joint, on a way there and back."""

    rms: Array
    peak: Array
    shake: Array
    """Without the sensor's noise, which would hide its growth."""

    @property
    def error(self) -> float:
        """Of all joints together."""
        return float(np.sqrt(np.mean(self.rms**2)))


class JointTrial:
    """Raises a TuningError where the regulator that is in charge of `drive` falls short."""

    def __init__(self, drive: JointDrive, explorer: JointExplorer) -> None:
        self._drive, self._explorer, self.progress = drive, explorer, 0.0
        self._signs = (-1.0) ** np.arange(drive.count)
        self.path = self._there_and_back()
        self.moves: list[TrialMove] = []
        self.tracking: dict[str, list[float]] = {}
        """Each joint's RMS error along the glide, under each way of driving the robot."""
        self._squares: dict[str, list[Array]] = {}
        self.rungs: list[dict[str, Any]] = []
        self.least_force: float | None = None

    def to_document(self) -> dict[str, Any]:
        """Return what the report shows."""
        moves = [move.to_document() for move in self.moves if move.measured]
        return {
            "moves": moves,
            "tracking": self.tracking,
            "rungs": self.rungs,
            "least_force": self.least_force,
        }

    @property
    def _regulator(self) -> JointRegulator:
        assert isinstance(self._drive.regulator, JointRegulator)
        return self._drive.regulator

    def _there_and_back(self) -> tuple[Array, Array]:
        """Return q and v of a glide. Its accelerations come in steps, as those of a plan do."""
        drive, explorer = self._drive, self._explorer
        way = explorer.goal(0.9 * self._signs) - drive.centre
        by_speed, by_acceleration = (
            np.abs(way) / explorer.speeds,
            np.abs(way) / explorer.accelerations,
        )
        half = int(max(by_speed.max(), np.sqrt(1.5 * by_acceleration.max())) / drive.dt) + 2
        rising = np.append(np.arange(1, half), np.arange(half, -1, -1)) / half**2
        rest = np.zeros(drive.steps(_REST))
        steps = np.concatenate([rising, rest, -rising, rest])
        q = drive.centre + np.outer(np.cumsum(steps) - steps / 2, way)
        return q, np.outer(steps / drive.dt, way)

    def glide(self, most: Array | float = np.inf) -> Generator[None, None, Glide | None]:
        """Run the glide. Return None, at once, if an error passes `most`.

        A gap in the measurements jolts the robot. What follows it says nothing of the gain.
        """
        drive, errors, counts = self._drive, [], []
        for _ in drive.follow(*self.path):
            yield
            errors.append(drive.q - drive.asked)
            counts.append(drive.unbroken > drive.steps(_SMOOTH))
            if counts[-1] and (np.abs(errors[-1]) > most).any():
                return None
        taps = np.hanning(drive.steps(_SMOOTH) | 1)
        e, edge = np.array(errors), len(taps) // 2
        smooth = np.transpose([np.convolve(column, taps / taps.sum(), "valid") for column in e.T])
        is_clear = np.convolve(np.logical_not(counts), np.ones(len(taps)), "valid") == 0
        kept = is_clear | (not is_clear.any())
        quick = np.mean((e[edge:-edge] - smooth)[kept] ** 2, axis=0)
        shake = np.sqrt(np.maximum(quick - drive.noise**2, 0))
        return Glide(np.sqrt(np.mean(e**2, axis=0)), np.abs(e).max(axis=0), shake)

    def _note(self, rung: Feedback, strength: float, found: Glide | None, calm: bool) -> None:
        row = {"bandwidth": float(rung.bandwidth.min()), "strength": strength, "calm": calm}
        if found:
            row |= {"error": found.error, "shake": float(found.shake.max())}
        self.rungs.append(row)

    def climb(self, strength: float) -> Generator[None, None, Feedback]:
        """Return the gain that tracks best, of those under which the robot has a margin."""
        drive, regulator, ladder = self._drive, self._regulator, self._regulator.law.ladder
        floor = 0.002 * drive.watch.still + _UNSEEN * drive.noise
        last = yield from self.glide()
        assert last
        self._note(ladder[0], 1.0, last, True)
        calmest = last.shake
        calm: list[tuple[float, Feedback]] = []
        for number, rung in enumerate(ladder):
            self.progress = 0.7 * number / len(ladder)
            regulator.use(rung, strength)
            found = yield from self.glide(_WILD * last.peak + regulator.law.pace.still)
            is_calm = bool(found and (found.shake < np.hypot(_SHAKEN * calmest, floor)).all())
            self._note(rung, strength, found, is_calm)
            if not (found and is_calm):
                # The robot's own limit is near, and comes nearer in other poses and under a load.
                calm = calm[:-_BACK] or calm[:1]
                break
            last, calmest = found, np.minimum(calmest, found.shake)
            calm.append((found.error, rung))
        regulator.use(calm[0][1] if calm else ladder[0])
        yield from drive.brake()
        if not calm:
            raise TuningError(
                f"the robot shakes under {strength:g} times even the gentlest gain. Check for a "
                "loose part or a long latency, or set a longer response_time"
            )
        yield from drive.move(drive.centre)
        least = min(error for error, _ in calm)
        return [rung for error, rung in calm if error <= _ALIKE * least][-1]

    def measure(self, name: str) -> Generator[None, None, float]:
        """Measure the law in charge. Return the error of all glides that have this name."""
        yield from wait(self._drive.steps(_REST))
        found = yield from self.glide()
        assert found
        self._squares.setdefault(name, []).append(found.rms**2)
        self.tracking[name] = np.sqrt(np.mean(self._squares[name], axis=0)).tolist()
        return float(np.sqrt(np.mean(self._squares[name])))

    def _step(self, goal: Array) -> Script:
        drive, regulator, count = self._drive, self._regulator, self._drive.count
        sizes, tail = np.abs(goal - drive.asked), drive.steps(_REST)
        # Dry friction holds a joint off its goal until the integrator has grown.
        stiffness, integral = np.abs(regulator.feedback.steady)
        held_off = (
            regulator.feedback.stiction * integral / (stiffness + (drive.interface == "position"))
        )
        unseen = 2 * regulator.law.pace.still + np.minimum(held_off, _HELD_OFF * sizes)
        self.moves.append(move := TrialMove())
        regulator.motion.aim(SetPoint(np.append(goal, 0 * drive.x[count:]), list(range(count))))
        rested, complaint = 0, ""
        while rested <= _PATIENCE * tail:
            yield
            move.measured.append(np.concatenate([drive.q, drive.x[count:], drive.u]))
            move.predicted.append(np.append(drive.asked, regulator.planned[count:]))
            stray = float(np.abs((drive.q - drive.asked) / sizes).max())
            move.figures["stray"] = max(stray, move.figures.get("stray", 0))
            rested += not regulator.motion.moving
            if rested < tail or rested % (tail // 2):
                continue
            recent = np.array(move.measured[-tail:])
            away = np.abs(recent[:, :count].mean(axis=0) - drive.asked)
            swing = recent[:, -count:].std(axis=0) / np.ptp(drive.limits.inputs, axis=0)
            move.figures |= {"offset": float((away / sizes).max()), "chatter": float(swing.max())}
            if swing.max() > CHATTER:
                complaint = (
                    f"after a trial move the command swings by {swing.max():.0%} of its range"
                )
            elif (away > OFFSET * sizes + unseen).any():
                complaint = (
                    f"a trial move ended {(away / sizes).max():.1%} of the step from its set-point"
                )
            else:
                return
        raise TuningError(
            f"{complaint}. Check for sticking, for play and that input_limits can hold the robot "
            "there"
        )

    def _proofs(self) -> Script:
        if NEW not in self.tracking:
            yield from self.measure(NEW)
        for shares in (0.5 * self._signs, -0.8 * self._signs):
            self.progress += 0.1
            yield from self._step(self._explorer.goal(shares))

    def prove(self) -> Script:
        """Run the certified controller: along the glide, and to two set-points at its own pace.

        Nothing touches the robot meanwhile, so whatever force it sees is its own error.
        """
        drive, law, largest, self.progress = self._drive, self._regulator.law, 0.0, 0.7
        watch = LoadWatch(law, Loads()) if law.model.rigid and drive.interface == "effort" else None
        for _ in self._proofs():
            yield
            if watch:
                if drive.unbroken == 1:
                    watch.residuals.forget()
                watch.observe(drive.q, drive.u, None)
                largest = max(largest, watch.force)
        self.least_force = float(f"{_BEYOND_ITS_ERRORS * largest:.2g}") if watch else None
