"""The move that is under way: its goal, and the reference model that makes it."""

from enum import Enum, auto

import numpy as np

from ...errors import OptionError
from ...law.law import Law
from ...law.limits import Limits
from ...numerics import Array, wrap
from ..history import History
from ..path import Path
from ..references import MAX_STEPS, SetPoint, Trajectory
from .reference_model import ReferenceModel
from .steering import NEAR, Steering

SET_POINTS, TRAJECTORIES = 0, 1
"""The two kinds of tables."""
_AT_REST = np.array([[[1.0], [0.0], [0.0]]])
"""Makes a knot of a position."""


class Phase(Enum):
    """Where a motion is."""

    UNMEASURED = auto()
    """Nothing is known of the plant, so a goal is only noted."""
    MOVING = auto()
    RESTING = auto()


def preview_times(law: Law) -> Array:
    """Return the seconds ahead at which a trajectory is looked at."""
    times = law.moves.trajectories.knots * law.dt if law.moves else np.zeros(1)
    times[-1] = times[-2:].mean()  # so that the preview comes to rest gently
    return times


class Motion:
    """Takes goals at any time, and gives the state and input that the plant should have."""

    late = 0.0
    """The seconds that a trajectory has lost to the limits. Here it lags instead."""

    def __init__(self, law: Law, limits: Limits) -> None:
        d, own = law.dictionary, law.setup.of_moves(limits)
        self._law, self._d, self._limits, self._held = law, d, limits, law.setup.held
        self.history = History(d.n, d.p)
        steerings = (Steering(law, tables) for tables in law.moves or ())
        self._models = [ReferenceModel(each, own, self.history, law.dt) for each in steerings]
        self._preview, self._seconds = preview_times(law), law.setup.response * law.dt
        self.home = SetPoint(d.x0, list(range(d.n)))
        self.restart(self.home)

    def restart(self, goal: SetPoint | None) -> None:
        """Forget the motion so far. Go to `goal` from wherever the plant is, or stay there."""
        self.phase, self._now = Phase.UNMEASURED, 0.0
        self._lingered = 0
        """The steps that the model has been near the end of its move."""
        self.model: ReferenceModel | None = None
        """None while the goal goes straight into the gain, as under the paper's preset."""
        self._take(goal)

    def _take(self, goal: SetPoint | Path | None) -> None:
        self.goal, self.phase = goal, Phase.MOVING if self.begun else Phase.UNMEASURED
        self._waiting: tuple[Trajectory, float | None] | None = None
        """A trajectory that came before the first measurement, and its start."""
        self.note = ""
        """Where the motion falls short of its goal."""
        self._is_steered = False
        """Whether the history has the coming step's input, for this goal."""

    @property
    def begun(self) -> bool:
        """Whether the plant has been measured."""
        return self.phase is not Phase.UNMEASURED

    @property
    def moving(self) -> bool:
        """Whether the model has yet to come to rest."""
        return self.phase is not Phase.RESTING

    @property
    def on_trajectory(self) -> bool:
        """Whether the last thing asked for was a trajectory."""
        return bool(self._waiting) or isinstance(self.goal, Path)

    def _use(self, kind: int, homing: bool = False) -> ReferenceModel:
        if self.model is not self._models[kind]:
            self.model = self._models[kind]
            self.model.start(homing)
        return self.model

    def rests(self, values: Array) -> Array:
        """Return the model's rest ``[x, u]`` for each row of values of the held states."""
        steering, held = self._models[SET_POINTS].steering, self._held
        return steering.rests((values - self._d.x0[held]).T, held).T + steering.zero

    # ---- Goals ----

    def begin(self, x: Array, now: float) -> None:
        """Start at rest where the plant is, and take up the goal."""
        d, goal, waiting, held = self._d, self.goal, self._waiting, self._held
        self.phase, self.model, self._now = Phase.MOVING, None, now
        # Far from the operating point, u = S g alone might pass a limit on its way there.
        is_far = (np.abs(x - d.x0)[held] > NEAR * self._law.spans[held]).any()
        is_risky = is_far and np.isfinite(self._limits.states).any()
        if self._models and (goal is not self.home or waiting or is_risky):
            self.history.fill(self.rests(x[None, held])[0])
        else:
            self.history.fill(np.append(d.x0, d.u0))
        if not isinstance(goal, SetPoint) or (waiting and goal is self.home):
            goal = SetPoint(self.history.x.copy(), held)
        self.aim(goal)
        if waiting:
            self.follow(*waiting)

    def _held_values(self, points: Array, given: list[int]) -> Array:
        """Return the held states of the rests at which the `given` columns of points are met."""
        if not (set(given) >= set(self._held) or set(given) <= set(self._held)):
            chosen, x0 = self._law.setup.completed(given), self._d.x0
            rests = self._models[SET_POINTS].steering.rests((points - x0)[:, chosen].T, chosen)
            points = rests[: len(x0)].T + x0
        return points[:, self._held]

    def aim(self, goal: SetPoint) -> None:
        """Take a set-point."""
        d, is_straight = self._d, not (self._law.planning and self._models)
        rest = self._law.resting_at(goal.target) if is_straight else None
        self._take(goal)
        self._lingered = 0
        if not self.begun:
            return
        if rest is not None:
            self.phase, self.model = Phase.RESTING, None
            self.history.fill(rest)
            return
        target = goal.target - self._limits.turns(goal.target, self.history.x, d.angles)
        self._wanted = self._held_values(target[None], goal.given) - d.x0[self._held]
        self._aim_the_model()

    @property
    def _is_homing(self) -> bool:
        """Whether the goal is the operating point, where the model's residual fades."""
        return isinstance(self.goal, SetPoint) and self.goal.target.tolist() == self._d.x0.tolist()

    def _aim_the_model(self) -> None:
        """The gentler law of set-points takes over from a trajectory's as soon as it can stop."""
        gentle, homing = self._models[SET_POINTS], self._is_homing
        if self.model is self._models[TRAJECTORIES]:
            gentle.start(homing)
            self.model = gentle if gentle.can_stop() else self.model
        else:
            self._use(SET_POINTS, homing)
        assert self.model
        self.model.aim(self._wanted[0], homing and self.model is gentle)

    def stop(self) -> None:
        """Brake, and stay where that ends."""
        if not self.begun:
            self.restart(None)
        elif self.model and (self.moving or self.on_trajectory):
            gentle, target = self._models[SET_POINTS], self.history.x.copy()
            gentle.start(homing=False)
            target[self._held] = gentle.references[0] + self._d.x0[self._held]
            self.aim(SetPoint(target, self._held))

    def _settable(self, trajectory: Trajectory) -> Trajectory:
        """Leave out the states, such as speeds, that follow from the others. If all do, raise."""
        given, law = trajectory.given, self._law
        columns = [k for k, state in enumerate(given) if law.setup.can_rest_anywhere(state)]
        if given and not columns:
            names = ", ".join(self._d.state_names[state] for state in given)
            raise OptionError(
                f"no input can hold {names} at a value of its own, as none can a speed; give the "
                "trajectory the states that are to move"
            )
        return Trajectory(
            trajectory.times, trajectory.knots[:, :, columns], [given[k] for k in columns]
        )

    def follow(self, trajectory: Trajectory, start: float | None = None) -> None:
        """Take a trajectory that replaces the motion from `start` on, or from the next step."""
        longest = MAX_STEPS * self._law.dt
        if not self._models:
            raise OptionError("this controller's model cannot be steered along a trajectory")
        if trajectory.times[-1] > longest:
            raise OptionError(f"the trajectory is too long: the limit is {longest:g} s")
        self._limits.require_inside(trajectory.knots[:, 0], trajectory.given, self._d)
        trajectory = self._settable(trajectory)
        if self.begun:
            self.track(self._spliced(trajectory, self._now if start is None else start))
        else:
            Path.through(trajectory.times, trajectory.knots)  # so that a refusal comes now
            self._waiting = trajectory, start

    def _spliced(self, trajectory: Trajectory, start: float) -> Path:
        """Return the motion so far, up to `start`, and then the trajectory."""
        d, held, now, dt = self._d, self._held, self._now, self._law.dt
        x, times, begins = self.history.x, start + trajectory.times, max(start, now)
        here = np.array([x, (x - self.history.rows[1, : d.n]) / dt, 0 * x])[:, held]
        streams = False
        if isinstance(self.goal, Path):
            old, streams = self.goal.since(now), times[-1] - self.goal.begins[0] < self._seconds
        else:
            end = self._wanted + d.x0[held] if self.model else here[:1]
            old = Path.through(np.array([now]), end[:, None] * _AT_REST)
            old = old.joined_from(here, self._seconds) if self.moving else old
        # A stream goes on from its own last point. From the model, it would feed its lag back.
        origin = old.knot(begins) if begins > now or streams else here
        knots = self._held_knots(trajectory, old.knot(begins)[0])
        if times[0] > begins + 1e-3 * dt:
            times, knots = np.append(begins, times), np.vstack([origin[None], knots])
        new = Path.through(times, knots).since(begins)
        if self._models[0].steering.distance(new.knot(begins)[0] - origin[0]) > NEAR / 2:
            new = new.joined_from(origin, self._seconds)
        return old.then(new).coasting(times, knots, self._seconds / 4, streams)

    def _held_knots(self, trajectory: Trajectory, others: Array) -> Array:
        """Return a trajectory's knots for the held states; those left out stay at `others`."""
        d, given, x = self._d, trajectory.given, self.history.x
        knots = np.zeros((len(trajectory.times), 3, d.n))
        knots[:, 0], knots[:, 1:] = x, np.nan
        knots[:, 0, self._held], knots[:, :, given] = others, trajectory.knots
        knots[:, 0, given] -= self._limits.turns(knots[0, 0], x, d.angles)[given]
        knots[:, 0, self._held] = self._held_values(knots[:, 0], given)
        return knots[:, :, self._held]

    def track(self, path: Path) -> None:
        """Take a path of the held states."""
        self._take(path)
        self._use(TRAJECTORIES).aim(path.knot(path.end)[0] - self._d.x0[self._held])

    def _holding_input(self) -> Array:
        """Return the input with which the model would rest where it is, or go home."""
        if self.goal is self.home:
            return self._d.u0
        if not self.model:
            return self.history.u
        return self.rests(self.history.x[None, self._held])[0, self._d.n :]

    def inherit(self, other: "Motion") -> Array:
        """Go on with another law's motion. Return how much more input this model holds it with."""
        goal = self.home if other.goal is other.home else other.goal
        if not (other.begun and other.model and self._models):
            self.restart(goal if isinstance(goal, SetPoint) else None)
            self._waiting = other._waiting
            return 0 * self._d.u0
        self.history.fill(other.history.rows)
        self.goal, self.model = goal, self._models[SET_POINTS]
        more = self._holding_input() - other._holding_input()
        self.history.rows[:, self._d.n :] += more
        self.phase, self.model, self._now = Phase.MOVING, None, other._now
        if isinstance(goal, SetPoint):
            self.aim(goal)
        elif goal:
            change = other.model.steering.moved[self._held]
            offset = self.history.x[self._held] - change @ self.history.x[other._held]
            self.track(goal.mapped(change, offset))
        return more

    # ---- The step ----

    def drag(self, gaps: Array, share: float) -> None:
        """Take the model a share of the way to the plant. Going back is a move like any other."""
        assert self.model
        self.model.drag(gaps, share)
        self.phase, self._is_steered = Phase.MOVING, False

    def steer(self, now: float, clearance: Array) -> None:
        """Put the input for the step at `now` into the history, unless it is there."""
        if self._is_steered:
            return
        if now < self._now - self._seconds and self.on_trajectory:  # the clock has started again
            self.stop()
        self._now, self._is_steered, goal, final = now, True, self.goal, True
        if not self.model:
            return
        if isinstance(goal, Path):
            self._wanted = goal.ahead(now, self._preview) - self._d.x0[self._held]
            final = now >= max(goal.end, goal.coast_until)
        elif self.model.steering.tracks:
            self._aim_the_model()
        wanted = self._wanted
        if len(wanted) < self.model.steering.references:
            wanted = wanted.repeat(self.model.steering.references, axis=0)
        self.model.steer(wanted, final, clearance)
        if not final:
            self._lingered = 0
            self._note_a_lag()
        elif self.moving and self._has_arrived(self.model):
            self.phase = Phase.RESTING
            self._note_a_shortfall(self.model)

    def advance(self) -> None:
        """Go to the next step."""
        self._is_steered = False
        if self.model:
            self.model.advance(self.moving)

    def _note_a_lag(self) -> None:
        d, held = self._d, self._held
        misses = np.abs((self.history.x - d.x0)[held] - self._wanted[0]) / self._law.spans[held]
        if not self.note and misses.max(initial=0) > NEAR:
            self.note = (
                "the trajectory is too fast for the plant and its limits; the limits hold, and "
                f"{d.state_names[held[misses.argmax()]]} lags"
            )

    def _has_arrived(self, model: ReferenceModel) -> bool:
        """A model with friction may stand still, or dither, a little beside its predicted rest."""
        d, spans = self._d, self._law.spans[: self._d.n]
        recent = np.abs(self.history.rows[:2, : d.n] - d.x0 - model.rest[: d.n]) / spans
        is_near = recent[0, self._held].max(initial=0) < NEAR / 2
        self._lingered = self._lingered + 1 if is_near else 0
        return bool(recent.max() <= NEAR / 10 or self._lingered > self._law.response)

    def _note_a_shortfall(self, model: ReferenceModel) -> None:
        """The held states have arrived. A slow one beside them is judged by where it will rest."""
        d, asked, judged, now = self._d, self.wanted()[0], self._held, self.history.x
        x = now if self._is_homing else self.rests(now[None, self._held])[0, : d.n]
        if isinstance(self.goal, SetPoint) and not set(self._law.integral) & set(self.goal.given):
            judged = self.goal.given
        away = asked - x
        away[list(d.angles)] = wrap(away[list(d.angles)])
        low, high = model.limits[:, : d.n] + d.x0
        is_far = np.abs(away) > NEAR * self._law.spans[: d.n]
        missed = is_far | (x + away < low) | (x + away > high)
        places = [
            f"{d.state_names[i]} = {x[i]:.4g} in place of {asked[i]:.4g}"
            for i in judged
            if missed[i]
        ]
        if places:
            self.note = "no input can hold the set-point within the limits; the move ends at "
            self.note += ", ".join(places)

    def wanted(self) -> Array:
        """Return the state that is asked for at this step, and its speed: (2, n)."""
        if isinstance(self.goal, SetPoint):
            return np.array([self.goal.target, 0 * self.goal.target])
        found = np.array([self.history.x, 0 * self.history.x])
        if self.goal:
            time = max(self._now - self._law.dt, self.goal.begins[0])
            found[:, self._held] = self.goal.knot(time)[:2]
        return found
