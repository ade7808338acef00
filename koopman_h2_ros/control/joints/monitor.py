"""Notices a robot that is blocked, moved by hand or swinging, and other reasons for care."""

import numpy as np

from ...law.joints import Feedback, JointLaw
from ...law.limits import Limits
from ...numerics import Array, Flags, some, wrap
from .loads import LoadWatch
from .reference import DRAG
from .regulator import JointRegulator

PATIENCE = 1.0
"""Seconds for which a joint may stand still at the end of its leash."""
BLOCK, TURNS, DECAY, SWING = 1.2, 3, 0.7, 0.06
"""The motion is judged in blocks of so many seconds. In an oscillation the error changes its sign
this often in each, and keeps this share of its size from one to the next. The feedback's standard
deviation is calm up to this share of the command's range."""
WILD = 4.0
"""A swing of so many times the calm one need not last for a second block."""
SLOWER, SLOWEST = 2.0, 4.0
"""After each oscillation the feedback that holds the robot is this much slower, up to the
second."""
APART, QUIET, BLOCKED = 0.25, 0.25, 0.1
"""Calm moments are noted these seconds apart, while the force is under this share of its limit, and
the error under half that share of the leash. A joint is blocked after so long at its leash."""
_MARGIN = 0.1
"""Without a URDF, a joint may leave the data's range by this share of it."""


def steps_of(seconds: float, dt: float) -> int:
    """Return the steps of some seconds, but enough of them for a slow loop. They make thirds."""
    return 3 * round(max(seconds / dt, 48) / 3)


def calm_swings(law: JointLaw, feedback: Feedback, limits: Limits) -> Array:
    """Return the largest standard deviations of the error, and of the feedback, that are calm."""
    errors = np.maximum(3 * law.pace.still, np.minimum(feedback.leash / 8, law.pace.slack))
    pushes = SWING * np.ptp(limits.inputs, axis=0)
    return np.array([errors, np.where(law.model.interface == "position", np.inf, pushes)])


def _swings(rows: Array) -> tuple[Array, Array]:
    """Return each column's least standard deviation in a third of the rows, and its turns."""
    thirds = rows.reshape(3, -1, *rows.shape[1:])
    about = rows - rows.mean(axis=0)
    return thirds.std(axis=1).min(axis=0), (about[1:] * about[:-1] < 0).sum(axis=0)


class JointMonitor:
    """Watches the measured motion under a regulator."""

    def __init__(self, regulator: JointRegulator) -> None:
        law, self._regulator = regulator.law, regulator
        self._law, self._names, count = law, law.dictionary.state_names, law.model.count
        self._patience, self._block = steps_of(PATIENCE, law.dt), steps_of(BLOCK, law.dt)
        self._stood, self._taken_at = np.zeros(count), np.full(count, np.nan)
        """The steps that each joint has stood at the end of its leash, and where it got there."""
        self._rows, self._filled = np.zeros((self._block, 4, count)), 0
        """The error, the reference, the feedback, and what a limit cut off, at each step."""
        self._swing: Array = np.zeros(count)
        self._swinging = self._saturated = self._outside = np.zeros(count, dtype=bool)
        calm = regulator.watch.payload.load if regulator.watch else np.zeros(4), regulator.integrals
        self._calm, self._steps = (calm, calm), 0
        """The load and the integrals at the last two moments when nothing was amiss."""
        self.error_ratio = 0.0
        """The feedback's size, over what the model missed of the commands in training."""

    @property
    def oscillating(self) -> bool:
        """Whether the robot keeps swinging."""
        return some(self._swinging)

    def observe(self, x: Array, u: Array, added: Array) -> str:
        """Note a step, with `added` as its excitation. Return the fault of a stall."""
        regulator = self._regulator
        present, row = regulator.motion.reference.rows[-1, 0], self._rows[self._filled]
        row[0], row[1], row[2], row[3] = (
            regulator.error,
            present,
            u - regulator.u_model - added,
            regulator.wanted - u,
        )
        self._filled = (self._filled + 1) % self._block
        if not self._filled:
            self._judge(np.nan_to_num(self._rows), bool(added.any()))
        if regulator.watch:
            self._keep_the_calm(regulator.watch)
        if (leashed := regulator.leashed) is None:
            self._stood[:], self._taken_at[:] = 0.0, np.nan
            return ""
        self._stood = (self._stood + 1) * ((np.abs(leashed) > 1) & ~regulator.moved)
        if self._stood.max() > self._patience:
            return (
                f"stall: {self._names[self._stood.argmax()]} stands still, though the command "
                "should move it. The robot may be paused or blocked, its sensor frozen, or its "
                "drive off"
            )
        q = present + regulator.error
        taken = np.where(np.isnan(self._taken_at), q, self._taken_at)
        self._taken_at = np.where(np.abs(leashed) >= 0.99 * DRAG, taken, np.nan)
        pushed = np.nan_to_num((q - self._taken_at) * np.sign(leashed) / regulator.feedback.leash)
        if pushed.max() > DRAG:
            return (
                f"stall: {self._names[pushed.argmax()]} moves against its command. The robot may "
                "be moved by hand or by another controller, or its load may be too heavy"
            )
        return ""

    def _keep_the_calm(self, watch: LoadWatch) -> None:
        """Note the load and the integrals now and then. What a block adds to the load is undone."""
        regulator, self._steps = self._regulator, self._steps + 1
        if regulator.leashed is not None and self._stood.max() * self._law.dt > BLOCKED:
            watch.payload.carry(self._calm[0][0])
        if self._steps * self._law.dt < APART:
            return
        is_touched = watch.force > QUIET * watch.limit
        if (
            not is_touched
            and (np.abs(regulator.error) < QUIET / 2 * regulator.feedback.leash).all()
        ):
            self._calm, self._steps = (self._calm[1], (watch.payload.load, regulator.integrals)), 0

    def contact(self) -> str:
        """If the force is beyond `contact_force`, back away from it, and return the fault."""
        regulator, watch = self._regulator, self._regulator.watch
        if not (watch and watch.sample and watch.force > watch.limit):
            return ""
        link, (load, integrals) = watch.contact.link(watch.sample), self._calm[0]
        regulator.give_way(watch.contact.way_out(watch.sample, watch.force), integrals)
        watch.payload.carry(load)
        return f"contact: about {watch.force:.0f} N, probably on the link {link}"

    def _judge(self, rows: Array, excited: bool) -> None:
        regulator, law = self._regulator, self._law
        (error, reference, feedback, _), (turns, reversals, _, _) = _swings(rows)
        # A reference that goes to and fro may leave an error of its own size.
        calm = calm_swings(law, regulator.feedback, regulator.limits)
        swing = (error - reference * (reversals >= TURNS)) / calm[0]
        swing = np.maximum(swing, feedback / calm[1] * (reversals < TURNS))
        swing *= (turns >= TURNS) & (not excited)
        self._swinging = (np.minimum(swing, self._swing) > 1) & (swing > DECAY * self._swing)
        self._swinging |= swing > WILD
        self._swing, self._saturated = swing, (rows[:, 3] != 0).mean(axis=0) > 0.8
        misses = np.maximum(law.misses, 1e-12)
        self.error_ratio = float((np.sqrt((rows[:, 2] ** 2).mean(axis=0)) / misses).max())
        if law.model.is_local:
            region = law.region[:, : law.model.count]
            away = rows[:, 1] - region.mean(axis=0)
            away = np.where(regulator.motion.envelope.wraps, wrap(away), away)
            self._outside = np.abs(away).max(axis=0) > (0.5 + _MARGIN) * np.ptp(region, axis=0)

    def relieve(self) -> None:
        """Stop pressing against a block, and soften a loop that swings."""
        regulator = self._regulator
        if self._stood.max() > self._patience:
            self._stood[:] = 0.0
            regulator.release(regulator.resting_integrals)
        if self.oscillating:
            self._swing, self._swinging = 0 * self._swing, np.zeros_like(self._swinging)
            regulator.slowed = min(SLOWER * regulator.slowed, SLOWEST)

    def _listed(self, flags: Flags) -> str:
        return ", ".join(self._names[joint] for joint in np.flatnonzero(flags))

    def oscillation(self) -> str:
        """Return the fault of an oscillation, if there is one."""
        if not self.oscillating:
            return ""
        return (
            f"oscillation: {self._listed(self._swinging)} keeps swinging. The robot or its load "
            "may have changed; tune again, or set a longer response_time"
        )

    def warnings(self) -> list[str]:
        """Return what is amiss."""
        texts = (
            (self._outside, "outside the region that the data covered: {}"),
            (
                self._saturated,
                "the command of {} stays saturated; the load or the plan is too much",
            ),
            (self._stood > self._patience / 4, "the motion waits for {}, which does not follow"),
        )
        return [text.format(self._listed(flags)) for flags, text in texts if flags.any()]
