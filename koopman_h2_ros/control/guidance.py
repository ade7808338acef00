"""When to plan, what to ask for, and which plan is in force."""

from collections import deque
from dataclasses import replace

import numpy as np

from ..errors import PlanningError
from ..law.law import Law
from ..law.limits import Limits
from ..numerics import TURN, Array
from ..options import MAX_DELAYS
from ..planning.goals import SetPoint, Trajectory
from ..planning.plan import Plan, Request
from ..planning.service import PlanService

_RETRIES = 3
"""Pushes that get a new plan before the plant has settled again. After these the certified
feedback is left alone, so that planning cannot keep up an oscillation."""


class Guidance:
    """Turns goals into plans. Until a new plan is ready, the last one stays in force."""

    def __init__(self, law: Law, limits: Limits, service: PlanService) -> None:
        self._law, self._limits, self._service = law, limits, service
        self.step = 0
        self.past: deque[tuple[Array, Array]] = deque(maxlen=MAX_DELAYS + 1)
        """The last measurements, each with the command after it."""
        self.goal: SetPoint | Trajectory | None = None
        """None is the operating point, until the user names another."""
        self._waiting: tuple[float, Trajectory] | None = None
        self._asked: Request | None = None
        self.restart(None)

    def restart(self, goal: SetPoint | None, *, stay: bool = False) -> None:
        """Forget the motion so far. Go to `goal` from wherever the plant is, or `stay` there."""
        d = self._law.dictionary
        self.plan = Plan(0, d.x0[None], d.u0[None])
        self.load: Array = np.zeros(d.p)
        """The input that the integrators supply at rest."""
        self._abandon()
        self._set(None)
        self.replans = True
        """Whether a push gets a new plan. A model that is still being learnt cannot tell one."""
        self._begun, self._stay, self._pushed = False, stay, False
        self._due = self._renewal = self._calm_from = 0
        if goal:
            self.aim(goal)

    def adopt(self, law: Law, limits: Limits) -> None:
        """Go on under another law. A plan stays in force until the new model has made one."""
        self._law, self._limits = law, limits
        self._abandon()
        if self.goal is None:
            self.plan = Plan(0, law.dictionary.x0[None], law.dictionary.u0[None])
        elif isinstance(self.goal, SetPoint) and not law.planning:
            self.plan = law.resting_at(self.goal.target)
        self._stale = self.goal is not None and self.plans and not self.failure
        self._pushed &= self._stale

    def _abandon(self) -> None:
        """Drop the plans that are not yet in force."""
        self._wanted = False
        self._next: tuple[int, Plan] | None = None

    def _set(self, goal: SetPoint | Trajectory | None) -> None:
        self.goal, self._waiting, self.failure, self._retries = goal, None, "", _RETRIES
        self._origin: Array | None = None
        self._stale, self._stay = goal is not None and self.plans, False

    @property
    def plans(self) -> bool:
        """Whether the goal is planned for; without a planning model, a set-point is not."""
        return bool(self._law.planning) or isinstance(self.goal, Trajectory)

    @property
    def notes(self) -> tuple[str, ...]:
        """Where the motion falls short of its goal."""
        return (self.failure,) if self.failure else self.plan.notes

    @property
    def phase(self) -> str:
        """What is going on, in a word."""
        if self._stale or self._wanted:
            return "planning"
        return "moving" if self.step < self.plan.last or self._next else "holding"

    def aim(self, goal: SetPoint) -> None:
        """Take a set-point."""
        if not self._law.planning:
            self.plan = self._law.resting_at(goal.target)
            self._abandon()
        self._set(goal)

    def follow(self, trajectory: Trajectory, delay: float = 0.0) -> None:
        """Take a trajectory that begins `delay` steps from now; the motion goes on until then."""
        self._waiting = self.step + delay, trajectory.shifted(self.step + delay)

    @property
    def on_trajectory(self) -> bool:
        """Whether the last thing asked for was a trajectory."""
        return bool(self._waiting) or isinstance(self.goal, Trajectory)

    def wanted(self) -> Array:
        """Return the state that is asked for at this step."""
        if isinstance(self.goal, Trajectory):
            state = self.plan.rows(self.step, self.step + 1)[0][0]
            state[self.goal.given] = self.goal.at(np.array([self.step]))[0]
            return state
        return self.goal.target if self.goal else self._law.dictionary.x0

    def pushed(self) -> None:
        """Note that the plant is far from its plan."""
        busy = self._pushed or self._next or self.failure
        if self.replans and self._retries and self.step >= self._calm_from and not busy:
            self._retries -= 1
            self._pushed = self._stale = True

    def settled(self) -> None:
        """Note that the plant is at rest on its plan."""
        self._retries = _RETRIES

    def update(self, x: Array) -> None:
        """Put the plan for this step in force, given its measurement."""
        if self._waiting and self.step + self._service.lead(self._law.dt) >= self._waiting[0]:
            self._set(self._waiting[1])
        if not self._begun:
            self._begun = True
            if self._stale or self._stay:  # until there is a plan, the plant is held where it is
                self.plan, self._pushed = self._law.resting_near(x), self._stale
            if self._stay:
                self.goal = SetPoint(self.plan.x[0], list(range(len(x))))
        self._collect()
        renew = not (self.plan.final or self.failure) and self.step >= self._renewal
        if (self._stale or renew) and self.step >= self._due and not (self._asked or self._next):
            self._asked, self._wanted = self._request(x), True
            self._stale, self._due = False, self.step + int(self._law.setup.periods / 10)
            self._service.submit(self._law.setup, self._asked)
            self._collect()

    def _collect(self) -> None:
        if self._asked:
            try:
                if (plan := self._service.result()) is None:
                    return
                if self._wanted and self.step > self._asked.start:  # too late to join on smoothly
                    self._stale = True
                elif self._wanted:
                    self._next, self._pushed = (
                        (self._asked.start, plan),
                        self._pushed and not self._asked.measured,
                    )
            except PlanningError as error:
                if self._wanted and not self._stale:
                    self.failure = f"no plan, so the last one runs to its end and holds: {error}"
            self._asked, self._wanted = None, False
        if self._next and self.step >= self._next[0]:
            self.plan, self._next = self._next[1], None
            self._renewal = self.step + (self.plan.last - self.step) // 3
            self._calm_from = self.step + int(self._law.setup.periods / 4)

    def _measured(self, x: Array, planned: Array) -> Plan:
        """Return the plant's last steps, with its angles on the plan's turn."""
        recent = list(self.past)[-self._law.setup.memory - 1 :]
        recent = recent or [(x, self._law.resting_near(x).u[0] + self.load)]
        states = np.array([*(row for row, _ in recent), x], dtype=float)
        inputs = np.array([*(u for _, u in recent), recent[-1][1]]) - self.load
        for i in self._law.dictionary.angles:
            states[:, i] = np.unwrap(states[:, i])
            states[:, i] -= TURN * np.round((states[-1, i] - planned[i]) / TURN)
        return Plan(self.step - len(recent), states, inputs)

    def _request(self, x: Array) -> Request:
        law, setup, d = self._law, self._law.setup, self._law.dictionary
        start, rates = self.step + self._service.lead(law.dt), self._limits.rates * law.dt
        horizon = setup.horizon(self._limits.inputs, rates)
        before, now = self.plan.rows(start - 1, start + 1)[0]
        measured = self._measured(x, now) if self._pushed else None
        if measured:
            before = now = measured.x[-1]
        state_limits = self._limits.states_near(now, d.angles)
        goal, path = self.goal or SetPoint(d.x0, list(range(d.n))), None
        if isinstance(goal, SetPoint):
            given, ends = goal.given, True
            target = goal.target - self._limits.turns(goal.target, now, d.angles)
        else:
            if self._origin is None:
                first = now.copy()
                first[goal.given] = goal.points[0]
                knots = goal.knots.copy()
                knots[:, 0] -= self._limits.turns(first, now, d.angles)[goal.given]
                goal = replace(goal, knots=knots)
                goal = self.goal = goal.led_in(start, now[goal.given], (now - before)[goal.given])
            origin = now if self._origin is None else self._origin
            states = np.tile(origin, (horizon + 2, 1))
            states[:, goal.given] = goal.at(start + np.arange(-1.0, horizon + 1))
            given, ends = setup.completed(goal.given), goal.steps[-1] <= start + horizon / 2
            target, path = states[-1], states[:, given]
        if self._origin is None or (measured and path is None):
            self._origin = now
        return Request(
            start=start,
            previous=self.plan.cut(self.step - setup.memory - 1, start + horizon + 1),
            measured=measured,
            target=target,
            origin=self._origin,
            given=given,
            path=path,
            ends=bool(ends),
            limits=self._limits.inputs,
            rates=rates,
            state_limits=state_limits,
            load=self.load,
        )
