"""The move that is under way: it takes goals at any time, and steers the reference by them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import OptionError
from ...identification.inverse.model import InverseModel
from ...law.joints import JointLaw
from ...law.limits import Limits
from ...numerics import Array, clip
from ..references import MAX_POINTS, MAX_STEPS, SetPoint, Trajectory
from .envelope import Envelope
from .plans import QUICK, Playback, path_through
from .reference import Reference, Target
from .streams import LAG, SOON, Stream

_SLEW, _MOST_SLEW = 0.01, 0.03
"""The steps' own clock is drawn to the real one by this share in a step, and runs at most this
much faster or slower."""
_LOST = 0.25
"""Seconds between the two clocks at which the real one has jumped."""


class _Queued(NamedTuple):
    trajectory: Trajectory
    start: float | None


class JointMotion:
    """Nothing is known of the robot until `begin`, so until then a goal is only noted."""

    def __init__(self, law: JointLaw, limits: Limits, heaviest: InverseModel | None) -> None:
        self.reference = Reference(law, Envelope.of(law, limits, heaviest))
        self._source: Target | Playback | Stream | None = None
        self._adopt(law, limits, heaviest)
        self.restart(self.home)

    def _adopt(self, law: JointLaw, limits: Limits, heaviest: InverseModel | None) -> int:
        self._law, self._limits, self._count = law, limits, law.model.count
        self.envelope = Envelope.of(law, limits, heaviest)
        self.home = SetPoint(law.dictionary.x0, list(range(law.dictionary.n)))
        return self.reference.adopt(law, self.envelope)

    def adopt(self, law: JointLaw, limits: Limits, heaviest: InverseModel | None) -> None:
        """Go on with the same motion under another law."""
        homing, more = self.goal is self.home, self._adopt(law, limits, heaviest)
        if isinstance(self._source, Playback):
            self._source.adopt(law, self.envelope, limits)
        if homing:
            self.aim(self.home)
        for _ in range(more * self.begun):
            self._advance(law.dt, None)

    def restart(self, goal: SetPoint | None) -> None:
        """Forget the motion so far. Go to `goal` from wherever the robot is, or stay there."""
        self.begun, self._clock, self.share = False, 0.0, 1.0
        """`share` is that of its speed which the robot allows the reference."""
        self._queue: list[_Queued] = []
        self._take(goal, None)

    def _take(
        self, goal: SetPoint | Trajectory | None, source: Target | Playback | Stream | None
    ) -> None:
        self.goal, self._source, self.note, self.late = goal, source, "", 0.0
        """`late` is the seconds that a trajectory has lost to the limits."""
        self._unsettled = len(self.reference.rows)

    @property
    def moving(self) -> bool:
        """Whether the reference has yet to come to rest."""
        return self._unsettled > 0 or bool(self._queue)

    @property
    def on_trajectory(self) -> bool:
        """Whether the last thing asked for was a trajectory."""
        return bool(self._queue) or isinstance(self.goal, Trajectory)

    def begin(self, q: Array, now: float) -> None:
        """Start at rest where the robot is, and take up the goal."""
        q = q - self.envelope.turns(q, q)
        self.reference.rest_at(q)
        self.begun, self._clock, goal, queue = True, now - self._law.dt, self.goal, self._queue
        if isinstance(goal, SetPoint) and not (queue and goal is self.home):
            self.aim(goal)
        else:
            self._take(None, self._rest(q))
        self._queue = queue

    def _rest(self, q: Array) -> Target:
        return Target(q, max(LAG, 2 * self._law.dt))

    def aim(self, goal: SetPoint) -> None:
        """Take a set-point."""
        self._queue, limits, asked = [], self.envelope, goal.target[: self._count]
        asked = asked - limits.turns(asked, self.reference.rows[0, 0])
        q = clip(asked, limits.low, limits.high)
        self.reference.prepare(q)
        self._take(goal, Target(q, float(self._law.pace.approach.max()), eased=True))
        for joint in np.flatnonzero(q != asked)[:1]:
            self.note = (
                "no input can hold the set-point within the limits; the move ends at "
                f"{self._law.dictionary.state_names[joint]} = {q[joint]:.4g} in place of "
                f"{asked[joint]:.4g}"
            )

    def stop(self) -> None:
        """Brake along the path, and stay where that ends."""
        self._queue = []
        if not self.begun:
            self.restart(None)
        if not self.begun or (self.goal is None and isinstance(self._source, Target)):
            return
        self.reference.prepare()
        if isinstance(self._source, Playback):
            self._source.braking, self.note = True, ""
        else:
            rest = self._rest(self.reference.rows[0, 0])
            self._take(None, rest._replace(q=self.reference.stopping_point(rest.approach)))

    def retreat(self, way: Array) -> None:
        """Go a short way from the present of the reference, quickly, and stay there."""
        limits, q = self.envelope, self.reference.rows[-1, 0]
        goal = clip(q + way, np.minimum(limits.low, q), np.maximum(limits.high, q))
        self._queue = []
        self.reference.prepare(goal)
        self._take(None, self._rest(goal))

    def drag(self, way: Array) -> None:
        """Carry the reference along with the robot. If it has no goal, it stays there."""
        self.reference.rows[:, 0] += way
        self._unsettled = len(self.reference.rows)
        if self.goal is None and isinstance(self._source, Target):
            self._source = self._source._replace(q=self._source.q + way)

    def follow(self, trajectory: Trajectory, start: float | None = None) -> None:
        """Take a trajectory that replaces the motion from `start` on, or from the next step."""
        law, limits = self._law, self.envelope
        columns = [k for k, state in enumerate(trajectory.given) if state < self._count]
        if not columns:
            raise OptionError("a trajectory for joints needs the position of at least one")
        if trajectory.times[-1] > MAX_STEPS * law.dt:
            raise OptionError(f"the trajectory is too long: the limit is {MAX_STEPS * law.dt:g} s")
        if np.diff(trajectory.times).min(initial=1) < 1e-7:
            raise OptionError("the trajectory's times are too close together")
        given, knots = [trajectory.given[k] for k in columns], trajectory.knots[:, :, columns]
        first = np.zeros(self._count)
        first[given] = knots[0, 0]
        points = knots[:, 0] - limits.turns(first, first)[given]
        ranged = replace(self._limits, states=np.array([limits.low, limits.high]))
        ranged.require_inside(points, given, law.dictionary)
        due = -np.inf if start is None else start
        kept = [old for old in self._queue if old.start is not None and old.start < due]
        if sum(len(old.trajectory.times) for old in kept) > MAX_POINTS:
            raise OptionError(f"over {MAX_POINTS:,} points are waiting; send trajectories later")
        self._queue = [*kept, _Queued(Trajectory(trajectory.times, knots, given), start)]
        self.late = 0.0
        if isinstance(self._source, Playback) and start is not None:
            self._source.expect_another()

    def _start(self, trajectory: Trajectory, since: float) -> None:
        """Take up a trajectory that began so many seconds before the reference's newest row."""
        law, reference, source, given = self._law, self.reference, self._source, trajectory.given
        knots = np.zeros((len(trajectory.times), 3, self._count))
        if isinstance(source, Playback):
            knots[:, 0] = reference.stopping_point(0.0)
        elif source:  # joints that it leaves out go on to where they were going
            knots[:, 0] = source.point if isinstance(source, Stream) else source.q
        knots[:, :, given] = trajectory.knots
        knots[:, 0] -= self.envelope.turns(knots[0, 0], reference.rows[0, 0])
        times = trajectory.times - since
        if len(times) == 1 and times[0] + reference.ahead <= SOON * 1.001:
            before, lead = source if isinstance(source, Stream) else None, reference.ahead + law.dt
            self._take(
                trajectory, Stream(knots[0], times[0] + reference.ahead, before, reference, lead)
            )
        else:
            reference.prepare(knots[-1, 0])
            path = path_through(times, knots, reference.rows[0], law.dt)
            self._take(trajectory, playback := Playback(path, law, self.envelope, self._limits))
            if self._queue:
                playback.expect_another()

    def tick(self, now: float, leashed: Array | None) -> None:
        """Go on by a period, to the step at `now`. `leashed` is as for `Reference.chase`."""
        dt = self._law.dt
        behind = now - self._clock - dt
        seconds = dt + min(max(_SLEW * behind, -_MOST_SLEW * dt), _MOST_SLEW * dt)
        if abs(behind) > max(_LOST, 3 * dt):
            self._clock, seconds = now - dt, dt
            if behind < 0:  # the clock has started again, so no stamp means anything
                self._queue = [queued for queued in self._queue if queued.start is None]
        self._clock += seconds
        while self._queue:
            trajectory, start = self._queue[0]
            since = self.reference.ahead + (0.0 if start is None else self._clock - start)
            if since < -dt / 2:
                break
            del self._queue[0]
            self._start(trajectory, since)
        self._advance(seconds, leashed)

    def _advance(self, seconds: float, leashed: Array | None) -> None:
        reference, source = self.reference, self._source
        assert source
        if not self._unsettled:
            self.share = 1.0
            return
        if isinstance(source, Target):
            self.share = reference.chase(source, leashed)
            resting = not reference.rows[0, 1].any() and (reference.rows[0, 0] == source.q).all()
            self._unsettled = self._unsettled - 1 if resting else len(reference.rows)
            return
        if isinstance(source, Playback) and source.plays(reference, seconds, leashed is None):
            self.share = 1.0
            return
        self.share = reference.chase(source.target(reference, seconds, self.share), leashed)
        if isinstance(source, Playback):
            self.note = "" if source.braking else source.note
            self.late = 0.0 if self._queue else source.late
            if source.is_over:
                self._source = Target(source.place, max(QUICK, 2 * reference.dt), planned=True)
                self.goal = None if source.braking else self.goal
        elif source.is_over:
            self._source = self._rest(source.point)

    def wanted(self) -> Array:
        """Return the state that is asked for at this step, and its speed: (2, n)."""
        found, source = np.zeros((2, self._law.dictionary.n)), self._source
        if isinstance(self.goal, SetPoint):
            found[0] = self.goal.target
            return found
        own = self.reference.rows[-1]
        if isinstance(source, Playback) and source.waited and not source.braking:
            own = source.path.knot(max(source.time + source.waited - self.reference.ahead, 0))[:2]
        found[:, : self._count] = own
        found[0, self._count :] = own[1, : found.shape[1] - self._count]
        return found
