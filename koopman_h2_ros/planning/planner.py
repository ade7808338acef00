"""From a request to a plan: a move that leaves room inside the limits, and ends at rest."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import PlanningError
from ..identification.dynamics import Dynamics
from ..law.setup import Setup
from ..numerics import Array
from .plan import Plan, Request
from .programme import Move, Programme
from .rest import nearest_rest
from .trial import predicted, try_plan

INPUT_ROOM, RATE_ROOM, STATE_ROOM = 0.1, 0.2, 0.2
"""The share of the way from rest to each limit that a plan leaves to feedback and model error."""
_REST_ROOM = 0.02
"""The same for a point of rest, on the way from the operating point."""
OVERSHOOT = 0.01
_NEAR_DATA = 1.3
"""Plans on the lifted model stay within this multiple of the data's range, or of the goal's."""
_FAR = 2.0
"""Beyond this multiple its terms are no evidence, and a trial on their like is none either."""
_UNLIMITED = 3.0
"""The same along a trajectory, for an input that has no limits."""
_ARRIVED, _MISSED = 0.005, 0.05
"""Distances from a goal, as shares of half the data's range."""
_MOST_ROOM = 0.5
_CAUTIONS = (0.0, 0.4, 1.0)
_SMOOTH = 0.5
"""The weight of an input's change, over that of the input."""
_EFFORT = 0.03
"""Along a trajectory: the weight of an input's change, over that of the error."""


class _Task:
    """One request, measured from the operating point in units of `spans`."""

    def __init__(self, setup: Setup, request: Request) -> None:
        self.setup, self.request = setup, request
        d = self.d = setup.loop
        self.zero, self.spans, start = np.append(d.x0, d.u0), setup.spans, request.start
        self.steps = setup.horizon(request.limits, request.rates)
        self.begun = request.previous.cut(start - setup.memory - 1, start + 1)
        self.begun = predicted(setup, request) if request.measured else self.begun
        self.past = self._rows(self.begun, start - setup.memory - 1, start)
        self.guess = self._rows(request.previous, start, start + self.steps)
        self.limits = self._scaled(np.hstack([request.state_limits, request.limits - request.load]))
        own = self._scaled(np.hstack([request.state_limits, request.limits]))
        self.restful = _inset(own, np.clip(0.0, *own), _REST_ROOM)
        """Where the plant may rest."""
        self.wanted = self._scaled(np.append(request.target, d.u0))
        self.origin = self._scaled(np.append(request.origin, d.u0))[: d.n]
        self.path = None
        if request.path is not None:
            path = (request.path - d.x0[request.given]) / self.spans[request.given]
            self.passed, self.path = path[:2], path[2:]
        self.state_weights = setup.state_weights * self.spans[: d.n]
        self.input_weights = setup.input_weights * self.spans[d.n :]
        self.tracked = request.given
        if self.path is None and setup.integral:
            self.tracked = list(setup.integral)
        self.rooms = np.tile(np.repeat([STATE_ROOM, INPUT_ROOM], [d.n, d.p]), (2, 1))

    def _scaled(self, values: Array) -> Array:
        return (values - self.zero) / self.spans

    def _rows(self, plan: Plan, start: int, stop: int) -> Array:
        x, u = plan.rows(start, stop + 1)
        return self._scaled(np.hstack([x[1:], u[:-1]]))

    def _rest(self, model: Dynamics) -> Array:
        """Return the point of rest nearest to the target."""
        n, wanted = self.d.n, self.wanted
        weights = np.linalg.norm(self.state_weights, axis=0)
        weights = np.append(np.maximum(weights / weights.max(), 1e-2), np.full(self.d.p, 1e-3))
        if len(self.tracked) <= self.d.p:  # as few as can be met exactly
            weights[:n] *= 1e-3
            weights[self.tracked] = 1.0
            weights[n:] *= 1e-1
        return nearest_rest(model, self.spans, wanted, 30 * np.diag(weights), self.restful)

    def _seen(self, first: Array, second: Array, multiple: float) -> Array:
        """Return a multiple of the data's range, widened in proportion to hold two rows."""
        centre = self._scaled(self.setup.region.mean(axis=0))
        reach = max(1.0, np.abs(np.array([first, second]) - centre).max())
        return centre + np.array([[-1.0], [1.0]]) * multiple * reach

    def far(self) -> bool:
        """Tell whether the goal lies far outside the data; an angle cannot."""
        given, centre = self.request.given, self._scaled(self.setup.region.mean(axis=0))
        goal = self.wanted[None, given] if self.path is None else self.path
        away = np.abs(np.clip(goal, *self.limits[:, given]) - centre[given])
        return bool((away[:, ~np.isin(given, self.d.angles)] > _FAR).any())

    def _bounds(self, rest: Array, rates: Array) -> Array:
        """Return the limits of each row, less the room; an input that starts outside ramps in."""
        n, now = self.d.n, self.past[-1]
        anchors = _hull(np.array([rest, rest]), np.append(self.origin, rest[n:]))
        if self.path is not None:
            given = self.request.given
            anchors[:, given] = _hull(anchors[:, given], *self.path)
        self._anchors = np.clip(np.clip(anchors, *self.restful), *self.limits)
        box = _inset(self.limits, self._anchors, self.rooms)
        if self.path is not None:  # an input with no limit must not chase a leap in a trajectory
            box[:, n:] = np.where(np.isinf(box), self._seen(rest, now, _UNLIMITED), box)[:, n:]
        box[:, n:] = _hull(box[:, n:], rest[n:])
        bounds = np.repeat(box[:, None], self.steps, axis=1)
        reach = np.outer(np.arange(1, self.steps + 1), rates)
        bounds[0, :, n:] = np.minimum(bounds[0, :, n:], now[n:] + 0.99 * reach)
        bounds[1, :, n:] = np.maximum(bounds[1, :, n:], now[n:] - 0.99 * reach)
        return bounds

    def _preferred(self, rest: Array, near_data: bool) -> Array:
        """Return the wishes: no overshoot, and no state that the model has not seen."""
        n = self.d.n
        box: Array = np.outer([-np.inf, np.inf], np.ones(n))
        if near_data:
            box = self._seen(rest, np.append(self.origin, rest[n:]), _NEAR_DATA)[:, :n]
        if self.path is not None:
            given = self.request.given
            span = _hull(np.array([self.past[-1, given]] * 2), *self.path)
            box[:, given] = span + np.outer([-1, 1], OVERSHOOT * (1 + np.ptp(span, axis=0)))
        else:
            step = rest[:n] - self.origin
            held = self.setup.completed(list(self.setup.integral))
            for i in held:
                if abs(step[i]) > 0.02 * np.abs(step[held]).max():
                    box[int(step[i] > 0), i] = rest[i] + OVERSHOOT * step[i]
        return np.repeat(box[:, None], self.steps, axis=1)

    def _move(self, rest: Array, near_data: bool, caution: float) -> Move:
        setup, n, p = self.setup, self.d.n, self.d.p
        targets = np.tile(rest, (self.steps, 1))
        if self.path is None:
            size = np.linalg.norm(self.state_weights, 2)
            state, inputs = self.state_weights / size, self.input_weights / size
            inputs = inputs * (0.3 if setup.pace else 1.0)  # then the pace sets the speed
            weights, smoothing = (
                _blocks(state, inputs),
                _blocks((setup.pace + caution * setup.periods) * state, _SMOOTH * inputs),
            )
        else:
            given = self.request.given
            targets[:, given] = self.path + self._catching_up()
            state = np.where(np.isin(np.arange(n), given), 1.0, _EFFORT / setup.periods)
            weights = np.diag(np.append(state, np.full(p, _EFFORT / setup.periods)))
            smoothing = np.diag(np.repeat([0.0, _EFFORT], [n, p]))
        rates = (1 - RATE_ROOM) * self.request.rates / self.spans[n:]
        bounds, preferred = self._bounds(rest, rates), self._preferred(rest, near_data)
        return Move(self.past, targets, weights, smoothing, setup.periods, bounds, rates, preferred)

    def _catching_up(self) -> Array | float:
        """Return the distance to keep from the path: what there is, fading as under feedback."""
        recent = self.past[-2:, self.request.given]
        lags = recent - self.passed[-len(recent) :]
        if np.abs(lags[-1]).max() < _MISSED / 2:
            return 0.0
        steps, rate = np.arange(1.0, self.steps + 1)[:, None], 4 / self.setup.periods
        drift = lags[-1] - lags[0] + rate * lags[-1]
        return np.asarray((lags[-1] + drift * steps) * np.exp(-rate * steps))

    def _notes(self, rest: Array, rows: Array) -> Iterator[str]:
        names, spans, x0 = self.d.state_names, self.spans, self.d.x0
        beyond = self.wanted != np.clip(self.wanted, *self.limits)
        missed = [i for i in self.tracked if beyond[i] or abs(rest[i] - self.wanted[i]) > _MISSED]
        if missed and self.request.ends:
            places = ", ".join(
                f"{names[i]} = {rest[i] * spans[i] + x0[i]:.4g} in place of "
                f"{self.request.target[i]:.4g}"
                for i in missed
            )
            yield f"no input can hold the set-point within the limits; the plan ends at {places}"
        elif self.path is not None:
            lags = np.abs(rows[:, self.request.given] - self.path)[: self.steps // 2]
            if lags.max() > _MISSED:
                i = self.request.given[int(lags.max(axis=0).argmax())]
                yield (
                    "the trajectory is too fast for the plant and its limits, or starts away from "
                    f"it; the plan keeps the limits, and {names[i]} misses by up to "
                    f"{lags.max() * spans[i]:.3g}"
                )

    def plan(self, model: Dynamics, caution: float = 0.0) -> Plan:
        """Plan on one model; `caution` slows a move to a set-point, by that many response times."""
        n, start, rest = self.d.n, self.request.start, self._rest(model)
        move = self._move(rest, self.setup.models.lifted is not None, caution)
        rows = Programme(move, self.spans, model.signals.delays).solve(model, self.guess)
        self.guess = rows
        # A plan that stands still just short of the rest would get no nearer by being renewed.
        stalled = np.ptp(rows[: self.steps // 2, :n], axis=0).max() < _ARRIVED
        arrived = np.abs(rows[-1] - rest)[:n].max() < (_MISSED if stalled else _ARRIVED)
        final = bool(arrived and self.request.ends)
        end = rest if final else rows[-1]
        if final and not self.wanted[:n].any() and np.abs(rest[:n]).max() < _MISSED / 2:
            end = np.zeros_like(rest)  # at the operating point, the law is u = S g
        whole = (
            np.vstack([self.past, rows, [end] * (self.setup.memory + 2)]) * self.spans + self.zero
        )
        notes = tuple(self._notes(rest, rows))
        return Plan(start - len(self.past) + 1, whole[:-1, :n], whole[1:, n:], final, notes)

    def _make_room(self, extremes: Array) -> bool:
        """Leave more room to each limit that a trial passed. Tell whether that changed anything."""
        n = self.d.n
        anchors, limits = self._anchors[:, :n], self.limits[:, :n]
        own = np.array([self.guess[:, :n].min(axis=0), self.guess[:, :n].max(axis=0)])
        # Each as a share of the way from the anchor to the limit.
        tried, used = (
            (values - anchors) / (limits - anchors)
            for values in ((extremes - self.d.x0) / self.spans[:n], own)
        )
        needed = np.minimum(1 - 0.95 * used / tried, _MOST_ROOM)
        short = (tried > 1) & (used > 1 - needed + 0.02)
        self.rooms[:, :n] = np.where(
            short, np.maximum(needed, self.rooms[:, :n]), self.rooms[:, :n]
        )
        return bool(short.any())

    def tried(self, model: Dynamics, caution: float = 0.0) -> tuple[float, Plan]:
        """Return a plan that leaves room enough, after how far it strayed in its trial."""
        plan = self.plan(model, caution)
        outcome = try_plan(self.setup, self.request, plan, 2 * self.steps // 3)
        if outcome.strays <= 1 and self._make_room(outcome.extremes):
            with suppress(PlanningError):
                plan = self.plan(model, caution)
        return outcome.strays, plan


def _blocks(first: Array, second: Array) -> Array:
    return np.vstack(
        [
            np.pad(first, ((0, 0), (0, second.shape[1]))),
            np.pad(second, ((0, 0), (first.shape[1], 0))),
        ]
    )


def _hull(box: Array, *points: Array) -> Array:
    both = np.vstack([box, *points])
    return np.array([both.min(axis=0), both.max(axis=0)])


def _inset(limits: Array, anchors: Array, share: Array | float) -> Array:
    """Move each finite limit a share of the way towards its anchor."""
    return limits * (1 - share) + anchors * share


def make_plan(setup: Setup, request: Request) -> Plan:
    """Plan on the lifted model. If that fails its trial, go slower; then try the linear model."""
    with np.errstate(all="ignore"):
        task, models = _Task(setup, request), setup.models
        if models.lifted is None:
            return task.tried(models.linear)[1]
        found: list[tuple[float, Plan]] = []
        cause = "its plans failed a trial on models that they were not made on"
        cautions = _CAUTIONS if request.path is None else _CAUTIONS[:1]
        if far := task.far():
            cause = "it goes far outside the data"
        for model in (models.lifted, models.linear)[far:]:
            for caution in cautions[-1:] if model.linear and found else cautions:
                try:
                    strays, plan = task.tried(model, caution)
                except PlanningError as error:
                    if model.linear and not found:
                        raise
                    cause = cause if found else str(error)
                    continue
                if model.linear:
                    note = f"this move is planned on the linear model, not the lifted one: {cause}"
                    plan = replace(plan, notes=(*plan.notes, note))
                found.append((strays, plan))
                if strays <= 1:
                    return plan
    return min(found, key=lambda each: each[0])[1]
