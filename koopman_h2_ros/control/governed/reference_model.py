"""The noise-free copy of the plant that makes every move, in steps of fixed work.

It runs under a stored linear-quadratic law, which sees the references and the model's nonlinear
residual at some knots ahead. In each step a reference governor (Gilbert, Kolmanovsky and Tan) moves
the references as far towards the wanted ones as the predicted motion keeps the limits. Then the
residuals are evaluated anew along that prediction.
"""

from dataclasses import replace

import numpy as np

from ...law.law import Law
from ...law.limits import Limits
from ...law.tables import Tables, interpolation
from ...numerics import Array, clip
from ..history import History, Window
from .residual import Residual

NEAR = 0.05
"""A small distance, as a share of a span: half the data's range."""
_INSIDE = 0.02
"""How far inside the limits a rest lies, as a share of the way from the operating point."""
_SLACK = 0.005
"""The share of its step by which a move may overshoot. In a response time a prediction may also
creep past a bound by this share of a span, so that the governor never stands still for good."""
_OUTWARDS = np.array([[-1.0], [1.0]])


def needed_share(excess: Array, effect: Array) -> float:
    """Return the least share of an effect that takes back each excess that it acts against."""
    return float(np.max(-excess / effect, where=excess * effect < 0, initial=0))


class ReferenceModel:
    """Steers the model whose motion `history` holds. Values are from the operating point."""

    def __init__(self, law: Law, tables: Tables, limits: Limits, history: History) -> None:
        setup, self._tables, self._limits, self._history = law.setup, tables, limits, history
        d = self._d = replace(setup.loop, delays=tables.delays)
        self._dt, self._window, self._entries = law.dt, Window(d), np.array(tables.entries, int)
        held, spans = self._held, self._spans = np.array(setup.held, int), setup.spans
        self.zero, self._residual = np.append(d.x0, d.u0), Residual(tables, d, setup.models.lifted)
        z = self._z = np.zeros(tables.prediction.shape[2])
        part = slice(d.depth, d.depth + len(tables.stop) * len(held))
        self.references = z[part].reshape(len(tables.stop), len(held))
        self._residuals = z[part.stop :].reshape(-1, d.n)
        self._predict = tables.prediction.reshape(-1, len(z))
        self._answer = self._predict[:, part].copy()
        knots = (tables.knots[: len(each)] for each in (self.references, self._residuals))
        self._shifts = [
            interpolation(k, k + 1, points) for k, points in zip(knots, (4, 2), strict=True)
        ]
        self.moved, self._pushed = np.hsplit(tables.rest, [len(held)])
        """How a rest changes with its held states; and with the residual."""
        units = spans[held] / spans[:, None]
        slopes = self.moved * units
        self._retreat = units * slopes / ((slopes**2).sum(axis=1, keepdims=True) + 1e-3)
        self._shares = 1 - tables.headroom
        self._creep = _SLACK / setup.response * np.append(spans, spans[d.n :] / 10)
        # A leap in a trajectory must not take the inputs far beyond those that were recorded.
        self._known = setup.region - self.zero + _OUTWARDS * spans * (0.3 if tables.lifted else 3)
        self._known[:, : d.n if len(tables.stop) > 1 else None] = _OUTWARDS * np.inf
        # Where a limit far ahead holds a trajectory back, its near part gets a second turn.
        near = np.cos(np.pi / 2 * np.minimum(1.5 * tables.knots / tables.knots[-1], 1)) ** 2
        self._tapers = [1.0, near[:, None]][: min(2, len(tables.stop))]
        self._calm = 1 / (1 + setup.periods / 2)

    def distance(self, held: Array) -> float:
        """Return the size of a change of the held states, in spans."""
        return float(np.abs(held / self._spans[self._held]).max(initial=0))

    def rests(self, values: Array, states: list[int]) -> Array:
        """Return the rests ``[x, u]`` at which some states have values; each is a column."""
        d, moved, pushed, spans = self._d, self.moved, self._pushed, self._spans[states]
        if exact := states != self._held.tolist():
            moved = moved @ np.linalg.pinv(moved[states] / spans[:, None], 1e-3) / spans
            pushed = pushed - moved @ pushed[states]
        linear, residual = moved @ values, np.zeros((d.n, values.shape[1]))
        for share in (1.0, *[self._tables.relaxation] * (20 if exact else 4)):
            rest = linear + pushed @ residual
            entries = np.vstack([d.at_rest(rest[: d.n], rest[d.n :]), rest[d.n :]])[self._entries]
            residual += share * (self._residual(entries) - residual)
        return np.asarray(linear + pushed @ residual)

    def start(self, homing: bool) -> None:
        """Take over the motion in the history, as if it were to come to rest."""
        d, limits, history = self._d, self._limits, self._window(self._history)
        own = np.hstack([limits.states_near(self._history.x, d.angles), limits.inputs]) - self.zero
        self.limits = np.hstack([own, _OUTWARDS * limits.rates * self._dt])
        """The lowest and highest state, input and change of the input."""
        self._restful = own * (1 - _INSIDE) + _INSIDE * np.clip(0.0, *own)
        self._closest = ((own + self._restful) / 2)[:, self._held]
        self._z[: d.depth] = history
        self.aim(0 * history[self._held], homing)
        v = np.append(history, self._history.rows[1, d.n :] - d.u0)
        self._residuals[:] = self._found = self._residual(v[self._entries, None], self._fade()).T
        self.references[:] = self._braking()

    def _braking(self) -> Array:
        return self._tables.stop.dot(np.append(self._z[: self._d.depth], self._residuals[0]))

    def aim(self, goal: Array, homing: bool = False) -> None:
        """Note where a move ends: it may stop short of there, and not overshoot.

        If `homing`, that is the operating point. There the residual fades, leaving ``u = S g``.
        """
        origin, held = (self._history.rows[0] - self.zero)[self._held], self._held
        self._goal, self._homing, self._way = goal, homing, np.sort([origin, goal], axis=0)
        self._fence, step = _OUTWARDS * np.full(self.limits.shape, np.inf), goal - origin
        if len(self.references) == 1:
            clear = np.abs(step) > _INSIDE * self.distance(step) * self._spans[held]
            self._fence[(step > 0)[clear] * 1, held[clear]] = (goal + _SLACK * step)[clear]

    def _fade(self) -> float:
        return min(1, self.distance(self._z[self._held] - self._goal) / NEAR) if self._homing else 1

    def _reachable(self, wanted: Array, final: bool, offset: Array) -> Array:
        """Return the wanted references, drawn inside the limits; note their last `rest`."""
        low, high = self._restful[:, self._held]
        least, most = clip(self._closest - offset[self._held], low, high)
        wanted, push = clip(wanted, least, most), self._pushed.dot(self._residuals[-1])
        if final:  # a Newton step towards the nearest rest that the other limits allow
            rest = self.moved.dot(wanted[-1]) + push
            wanted = wanted - (rest - clip(rest, *self._restful)).dot(self._retreat)
            wanted = clip(wanted, np.minimum(self._way[0], most), np.maximum(self._way[1], least))
        self.rest = self.moved.dot(wanted[-1]) + push
        return wanted

    def _bounds(self, wanted: Array, offset: Array) -> Array:
        """Return the limits less the headroom, which is counted from the rests on the way."""
        count, bounds = len(offset), self.limits * self._shares
        here = self.moved.dot(self._z[self._held]) + self._pushed.dot(self._residuals[0])
        rests = wanted.dot(self.moved.T) + self._residuals[-len(wanted) :].dot(self._pushed.T)
        rests = np.sort(np.concatenate((rests, here[None])), axis=0)[:: len(rests)]
        rests = clip(rests, *self._restful)
        known = np.maximum(_OUTWARDS * (self._known - rests), self._spans)
        ways = np.minimum(_OUTWARDS * (self.limits[:, :count] - rests), known)
        ways = clip(ways - _OUTWARDS * offset, ways / 4, ways)
        bounds[:, :count] = rests + _OUTWARDS * ways * self._shares[:count]
        return np.asarray(bounds)

    def steer(self, wanted: Array, final: bool, offset: Array) -> None:
        """Choose the present input, for the `wanted` references at the knots.

        If `final`, they are the end of the move. `offset` is how far the plant's state and input
        are from the model's, which leaves the model less of the limits.
        """
        d, history, z = self._d, self._history, self._z
        z[: d.depth] = self._window(history)
        wanted = self._reachable(wanted, final, offset)
        bounds = self.bounds = self._bounds(wanted, offset)
        free = self._predict.dot(z).reshape(-1, bounds.shape[1])
        # A trajectory's references shift only roughly. If they turn out too bold, it brakes.
        if len(wanted) > 1 and (excess := free - clip(free, *bounds)).any():
            change = self._braking() - self.references
            answer = self._answer.dot(change.ravel()).reshape(free.shape)
            share = min(self._calm, needed_share(excess, answer))
            self.references += share * change
            free += share * answer
        low, high = np.maximum(bounds[0], self._fence[0]), np.minimum(bounds[1], self._fence[1])
        for taper in self._tapers:
            change = taper * (wanted - self.references)
            answer = self._answer.dot(change.ravel()).reshape(free.shape)
            gaps = np.maximum(np.where(answer > 0, high - free, free - low), 0) + self._creep
            share = 1 / max(1.0, (np.abs(answer) / gaps).max())
            self.references += share * change
            free += share * answer
            if share == 1:
                break
        self.predicted = free
        """The next state, the input and its change, at some steps from now on."""
        command = self.predicted[0, d.n : d.n + d.p] + d.u0
        history.u[:] = self._limits.clip(command, history.rows[1, d.n :], self._dt)

    def shift(self, held: Array) -> None:
        """Carry the whole motion to another place, but not into the headroom of the limits."""
        here, (low, high) = self._z[self._held], (self.limits * self._shares)[:, self._held]
        held = clip(here + held, np.minimum(low, here), np.maximum(high, here)) - here
        self._history.rows += self.moved @ held
        self._z[: self._d.depth] = self._window(self._history)
        self.references += held
        self.aim(self._goal, self._homing)

    def advance(self, moving: bool) -> None:
        """Go to the next step. Once the move is over, the residual changes slowly."""
        tables, history, z = self._tables, self._history, self._z
        v = np.concatenate((z[: self._d.depth], history.u - self._d.u0))
        entries = np.concatenate((v[None, self._entries], tables.arguments.dot(z)))
        before, found = self._found, self._residual(entries.T, self._fade()).T
        found = self._found = found if moving else before + self._calm * (found - before)
        # Terms in past states can make a fitted model ring from step to step, as no plant does.
        # This mean over three steps stops that, and delays nothing.
        residual = (before[0] + 2 * found[0] + found[1]) / 4
        history.advance()
        history.x[:] = tables.linear[:, :-1].dot(v) + residual + self._d.x0
        self.references[:] = self._shifts[0].dot(self.references)
        older = self._shifts[1].dot(self._residuals)
        self._residuals[:] = older + tables.relaxation * (found[1:] - older)
