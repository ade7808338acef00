"""The move that is under way: its goal, and the reference model that makes it."""

import numpy as np

from ...errors import OptionError
from ...law.law import Law
from ...law.limits import Limits
from ...numerics import Array, wrap
from ..history import History
from ..path import Path
from ..references import MAX_STEPS, SetPoint, Trajectory
from .reference_model import NEAR, ReferenceModel


class Motion:
    """Takes goals at any time, and gives the state and input that the plant should have.

    Nothing is known of the plant until `begin`, so until then a goal is only noted.
    """

    def __init__(self, law: Law, limits: Limits) -> None:
        self._law, self._limits, self._held = law, limits, law.setup.held
        d = self._d = law.dictionary
        self.history = History(d.n, d.p)
        self._models = [ReferenceModel(law, t, limits, self.history) for t in law.moves or ()]
        self._ahead = law.moves.trajectories.knots * law.dt if law.moves else np.zeros(1)
        self._ahead[-1] = self._ahead[-2:].mean()  # so that the preview comes to rest gently
        self._seconds = law.setup.response * law.dt
        # A reference that comes step by step is carried on for a moment, and then brought to rest.
        early, late = (np.clip(self._ahead / self._seconds * 4 - k, 0, 1) for k in (0, 1))
        self.stream_times = (early + late - late**2 / 2) * self._seconds / 4
        self.home = SetPoint(d.x0, list(range(d.n)))
        self.restart(self.home)

    def restart(self, goal: SetPoint | None) -> None:
        """Forget the motion so far. Go to `goal` from wherever the plant is, or stay there."""
        self.model: ReferenceModel | None = None
        """None while the goal goes straight into the gain, as under the paper's preset."""
        self.history.empty, self._now = True, 0.0
        self._lingered = 0
        """The steps that the model has been near the end of its move."""
        self._take(goal)

    def _take(self, goal: SetPoint | Path | None) -> None:
        self.goal, self.moving = goal, True
        self.stream: Array | None = None
        """The speed and acceleration of a goal that comes step by step, for this step."""
        self._waiting: tuple[Trajectory, float | None] | None = None
        self.note = ""
        """Where the motion falls short of its goal."""
        self.steered = False
        """Whether the input of the coming step is for this goal."""

    late = 0.0
    """The seconds that a trajectory has lost to the limits. Here it lags instead."""

    @property
    def begun(self) -> bool:
        """Whether the plant has been measured."""
        return not self.history.empty

    @property
    def on_trajectory(self) -> bool:
        """Whether the last thing asked for was a trajectory."""
        return bool(self._waiting) or isinstance(self.goal, Path)

    def _use(self, kind: int, homing: bool = False) -> ReferenceModel:
        if self.model is not self._models[kind]:
            self.model = self._models[kind]
            self.model.start(homing)
        return self.model

    def begin(self, x: Array, now: float) -> None:
        """Start at rest where the plant is, and take up the goal."""
        d, goal, waiting, held = self._d, self.goal, self._waiting, self._held
        stream = self.stream
        self.model, self._now, away = None, now, x - d.x0
        self.history.fill(np.append(d.x0, d.u0))
        # Far from the operating point, u = S g alone might pass a limit on its way there.
        spans, limited = self._law.setup.spans[held], np.isfinite(self._limits.states).any()
        far = limited and (np.abs(away[held]) > NEAR * spans).any()
        if self._models and (goal is not self.home or waiting or far):
            self.history.fill(self.rests(x[None, held])[0])
        if stream is not None and isinstance(goal, SetPoint):
            self.track(goal, stream)
            return
        stays = not isinstance(goal, SetPoint) or (waiting and goal is self.home)
        self.aim(SetPoint(self.history.x.copy(), held) if stays else goal)  # type: ignore[arg-type]
        if waiting:
            self.follow(*waiting)

    def _held_values(self, points: Array, given: list[int]) -> Array:
        """Return the held states of the rests at which the `given` columns of points are met."""
        chosen = self._held
        if not set(given) >= set(chosen) and not set(given) <= set(chosen):
            chosen, x0 = self._law.setup.completed(given), self._d.x0
            points = self._models[0].rests((points - x0)[:, chosen].T, chosen)[: len(x0)].T + x0
        return points[:, self._held]

    def aim(self, goal: SetPoint) -> None:
        """Take a set-point."""
        d, straight = self._d, not (self._law.planning and self._models)
        rest = self._law.resting_at(goal.target) if straight else None
        self._take(goal)
        self._lingered = 0
        if self.history.empty:
            return
        if rest is not None:
            self.model, self.moving = None, False
            self.history.fill(rest)
            return
        target = goal.target - self._limits.turns(goal.target, self.history.x, d.angles)
        self._wanted = self._held_values(target[None], goal.given) - d.x0[self._held]
        homing = goal.target.tolist() == d.x0.tolist()
        self._use(0, homing).aim(self._wanted[0], homing)

    def track(self, goal: SetPoint, slopes: Array) -> None:
        """Take one step of a moving reference, as the exported C does. `slopes` are (2, n)."""
        d = self._d
        if self.history.empty or not self._models:
            self.aim(goal)
        else:
            self._take(goal)
            target = goal.target - self._limits.turns(goal.target, self.history.x, d.angles)
            self._wanted = (target - d.x0)[None, self._held]
            self._use(1).aim(self._wanted[0])
        self.stream = slopes

    def stop(self) -> None:
        """Brake, and stay where that ends."""
        if self.history.empty:
            self.restart(None)
        elif self.model and (self.moving or self.on_trajectory or self.stream is not None):
            self.model, target = None, self.history.x.copy()
            target[self._held] = self._use(0).references[0] + self._d.x0[self._held]
            self.aim(SetPoint(target, self._held))

    def follow(self, trajectory: Trajectory, start: float | None = None) -> None:
        """Take a trajectory that replaces the motion from `start` on, or from the next step."""
        d, held, given, dt = self._d, self._held, trajectory.given, self._law.dt
        if not self._models:
            raise OptionError("this controller's model cannot be steered along a trajectory")
        if trajectory.times[-1] > MAX_STEPS * dt:
            raise OptionError(f"the trajectory is too long: the limit is {MAX_STEPS * dt:g} s")
        self._limits.require_inside(trajectory.knots[:, 0], given, d)
        if self.history.empty:
            Path.through(trajectory.times, trajectory.knots)  # so that a refusal comes now
            self._waiting = trajectory, start
            return
        now, x = self._now, self.history.x
        start = now if start is None else start
        speed = (x - self.history.rows[1, : d.n]) / dt
        here = np.array([x, speed, 0 * x])[:, held]
        if isinstance(self.goal, Path):
            old = self.goal.since(now)
        else:
            end = self._wanted + d.x0[held] if self.model else here[:1]
            old = Path.through(np.array([now]), end[:, None] * [[1], [0], [0]])
            old = old.joined_from(here, self._seconds) if self.moving else old
        begins = max(start, now)
        origin = old.knot(begins) if begins > now else here
        times, knots = start + trajectory.times, self._held_knots(trajectory, old.knot(begins)[0])
        if times[0] > begins + 1e-3 * dt:
            times, knots = np.append(begins, times), np.vstack([origin[None], knots])
        new = Path.through(times, knots).since(begins)
        if self._models[1].distance(new.knot(begins)[0] - origin[0]) > NEAR / 2:
            new = new.joined_from(origin, self._seconds)
        streams = isinstance(self.goal, Path) and times[-1] - self.goal.begins[0] < self._seconds
        self._track(old.then(new).coasting(times, knots, self._seconds / 4, streams))

    def _track(self, path: Path) -> None:
        self._take(path)
        self._use(1).aim(path.knot(path.end)[0] - self._d.x0[self._held])

    def _held_knots(self, trajectory: Trajectory, others: Array) -> Array:
        """Return a trajectory's knots for the held states; those left out stay at `others`."""
        d, given, x = self._d, trajectory.given, self.history.x
        knots = np.zeros((len(trajectory.times), 3, d.n))
        knots[:, 0], knots[:, 1:] = x, np.nan
        knots[:, 0, self._held], knots[:, :, given] = others, trajectory.knots
        knots[:, 0] -= self._limits.turns(knots[0, 0], x, d.angles) * np.isin(range(d.n), given)
        knots[:, 0, self._held] = self._held_values(knots[:, 0], given)
        return knots[:, :, self._held]

    def rests(self, values: Array) -> Array:
        """Return the model's rest ``[x, u]`` for each row of values of the held states."""
        model, held = self._models[0], self._held
        return model.rests((values - self._d.x0[held]).T, held).T + model.zero

    def _holding_input(self) -> Array:
        """Return the input with which the model would rest where it is, or go home."""
        d, held = self._d, self._held
        if self.goal is self.home or not self.model:
            return d.u0 if self.goal is self.home else self.history.u
        return self.rests(self.history.x[None, held])[0, d.n :]

    def inherit(self, other: "Motion") -> Array:
        """Go on with another law's motion. Return how much more input this model holds it with."""
        goal = self.home if other.goal is other.home else other.goal
        if other.history.empty or not (other.model and self._models):
            self.restart(goal if isinstance(goal, SetPoint) else None)
            self._waiting = other._waiting
            return 0 * self._d.u0
        self.history.fill(other.history.rows)
        self.goal, self.model = goal, self._models[0]
        more = self._holding_input() - other._holding_input()
        self.history.rows[:, self._d.n :] += more
        self.model = None
        self._now = other._now
        if isinstance(goal, SetPoint):
            self.aim(goal)
        elif goal:
            change = other.model.moved[self._held]
            offset = self.history.x[self._held] - change @ self.history.x[other._held]
            self._track(goal.mapped(change, offset))
        return more

    def steer(self, now: float, offset: Array) -> None:
        """Put the input for the step at `now` into the history."""
        if now < self._now - self._seconds:  # the clock has started again
            self.stop()
        self._now, self.steered, goal, final = now, True, self.goal, True
        if not self.model:
            return
        if isinstance(goal, Path):
            self._wanted = goal.ahead(now, self._ahead) - self._d.x0[self._held]
            final = now >= max(goal.end, goal.coast_until)
        wanted = self._wanted
        if self.stream is not None:
            (speed, push), times = self.stream[:, self._held], self.stream_times[:, None]
            wanted, final = (
                wanted + times * (speed + times * push / 2),
                not (speed.any() or push.any()),
            )
        self.model.steer(wanted, final, offset)
        if self.moving:
            self._judge(self.model, final)

    def _judge(self, model: ReferenceModel, final: bool) -> None:
        """Notice the end of the move, and where it falls short."""
        d, spans, x, held = self._d, self._law.setup.spans, self.history.x, self._held
        if not final:
            self._lingered = 0
            misses = np.abs(x[held] - d.x0[held] - self._wanted[0]) / spans[held]
            if not self.note and misses.max(initial=0) > NEAR:
                self.note = (
                    "the trajectory is too fast for the plant and its limits; the limits hold, and "
                    f"{d.state_names[held[misses.argmax()]]} lags"
                )
            return
        recent = np.abs(self.history.rows[:2, : d.n] - d.x0 - model.rest[: d.n]) / spans[: d.n]
        # A model with friction may stand still, or dither, a little beside its predicted rest.
        self._lingered = (self._lingered + 1) * (recent[0, held].max(initial=0) < NEAR / 2)
        if recent.max() > NEAR / 10 and self._lingered <= self._law.setup.response:
            return
        self.moving, asked, judged = False, self.wanted()[0], held
        if isinstance(self.goal, SetPoint) and not set(self._law.integral) & set(self.goal.given):
            judged = self.goal.given
        away = asked - x
        away[list(d.angles)] = wrap(away[list(d.angles)])
        low, high = model.limits[:, : d.n] + d.x0
        missed = (np.abs(away) > NEAR * spans[: d.n]) | (x + away < low) | (x + away > high)
        if places := [
            f"{d.state_names[i]} = {x[i]:.4g} in place of {asked[i]:.4g}"
            for i in judged
            if missed[i]
        ]:
            self.note = "no input can hold the set-point within the limits; the move ends at "
            self.note += ", ".join(places)

    def advance(self) -> None:
        """Go to the next step."""
        self.stream = None if self.stream is None else 0 * self.stream
        if self.model:
            self.model.advance(self.moving)

    def wanted(self) -> Array:
        """Return the state that is asked for at this step, and its speed: (2, n)."""
        if isinstance(self.goal, SetPoint):
            return np.array([self.goal.target, 0 * self.goal.target])
        found = np.array([self.history.x, 0 * self.history.x])
        if self.goal:
            time = max(self._now - self._law.dt, self.goal.begins[0])
            found[:, self._held] = self.goal.knot(time)[:2]
        return found
