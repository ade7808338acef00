"""The noise-free copy of the plant that makes every move, in steps of fixed work.

It runs under a stored linear-quadratic law, ``u = K z``. Here z holds its history, and the
references and its nonlinear residual at some knots ahead. In each step a reference governor
(Gilbert, Kolmanovsky and Tan) sets ``r += share * (wanted - r)``, with the largest share for which
the predicted motion keeps the limits. Then the residuals are evaluated anew along that prediction.
"""

import numpy as np

from ...law.limits import Limits
from ...numerics import Array, clip
from ..history import History, Window
from .steering import INSIDE, MOST_CLEARANCE, NEAR, OUTWARDS, SLACK, Steering


def needed_share(excess: Array, effect: Array) -> float:
    """Return the least share of an effect that takes back each excess that it acts against."""
    return float(np.max(-excess / effect, where=excess * effect < 0, initial=0))


class ReferenceModel:
    """Steers the model whose motion `history` holds. Values are from the operating point."""

    limits: Array
    """The lowest and highest state, input and change of the input;"""
    bounds: Array
    """and those less the headroom."""
    predicted: Array
    """The next state, the input and its change, at some steps from now on."""
    rest: Array
    """The state and input in which the move ends."""

    def __init__(self, steering: Steering, limits: Limits, history: History, dt: float) -> None:
        self.steering, self._limits, self._history, self._dt = steering, limits, history, dt
        d, tables = self._d, self._tables = steering.signals, steering.tables
        self._window, self._entries = Window(d), np.array(tables.entries, int)
        z = self._z = np.zeros(tables.prediction.shape[2])
        part = slice(d.depth, d.depth + steering.references * len(steering.held))
        self.references = z[part].reshape(steering.references, len(steering.held))
        self._residuals = z[part.stop :].reshape(-1, d.n)
        self._predict = tables.prediction.reshape(-1, len(z))
        self._answer = self._predict[:, part].copy()

    def start(self, homing: bool) -> None:
        """Take over the motion in the history, as if it were to come to rest."""
        d, limits, held = self._d, self._limits, self.steering.held
        own = np.hstack([limits.states_near(self._history.x, d.angles), limits.inputs])
        own -= self.steering.zero
        self.limits = np.hstack([own, OUTWARDS * limits.rates * self._dt])
        self._inside = own * (1 - INSIDE) + INSIDE * np.clip(0.0, *own)
        self._most_clearance = MOST_CLEARANCE * np.abs(own - np.clip(0.0, *own))[:, : d.n]
        self._z[: d.depth] = history = self._window(self._history)
        self.aim(0 * history[held], homing)
        v = np.append(history, self._history.rows[1, d.n :] - d.u0)
        self._found = self.steering.residual(v[self._entries, None], self._fade()).T
        """The residual now, and at each knot of the next step."""
        self._residuals[:] = self._found
        self.references[:] = self._braking()

    def _braking(self) -> Array:
        """Return the references under which the model comes to rest at least cost."""
        return self._tables.stop.dot(np.append(self._z[: self._d.depth], self._residuals[0]))

    def aim(self, goal: Array, homing: bool = False) -> None:
        """Note where a move ends: it may stop short of there, and not overshoot.

        A goal at a limit ends where the model may rest, so that is what it must not overshoot.
        If `homing`, the goal is the operating point. There the residual fades: ``u = S g``.
        """
        steering, held = self.steering, self.steering.held
        origin = (self._history.rows[0] - steering.zero)[held]
        self._goal, self._homing, self._way = goal, homing, np.sort([origin, goal], axis=0)
        self._goal_bounds, step = OUTWARDS * np.full(self.limits.shape, np.inf), goal - origin
        if not steering.tracks:
            moves = np.abs(step) > INSIDE * steering.distance(step) * steering.spans[held]
            sides = np.where(step > 0, 1, 0)
            furthest = clip(goal + SLACK * step, *self._inside[:, held])
            self._goal_bounds[sides[moves], held[moves]] = furthest[moves]

    def _fade(self) -> float:
        if not self._homing:
            return 1.0
        return min(1.0, self.steering.distance(self._z[self.steering.held] - self._goal) / NEAR)

    def _keep_clear(self, clearance: Array) -> None:
        """Narrow the states' limits, so that the plant beside the model stays within them too."""
        n, self._clear = self._d.n, self.limits[:, : len(self.steering.zero)].copy()
        self._clear[:, :n] -= OUTWARDS * np.minimum(clearance[:, :n], self._most_clearance)
        self._rest_limits = clip(self._inside, *self._clear)

    def _reachable(self, wanted: Array, final: bool) -> Array:
        """Return the wanted references, drawn inside the limits; note their last `rest`."""
        steering = self.steering
        least, most = self._rest_limits[:, steering.held]
        wanted, push = clip(wanted, least, most), steering.pushed.dot(self._residuals[-1])
        if final:  # a Newton step towards the nearest rest that the other limits allow
            rest = steering.moved.dot(wanted[-1]) + push
            wanted = wanted - (rest - clip(rest, *self._rest_limits)).dot(steering.retreat)
            wanted = clip(wanted, np.minimum(self._way[0], most), np.maximum(self._way[1], least))
        self.rest = steering.moved.dot(wanted[-1]) + push
        return wanted

    def _less_headroom(self, wanted: Array, clearance: Array) -> Array:
        """Return the limits less the headroom, which is counted from the rests on the way."""
        steering, n, count = self.steering, self._d.n, clearance.shape[1]
        moved, pushed = steering.moved, steering.pushed
        here = moved.dot(self._z[steering.held]) + pushed.dot(self._residuals[0])
        rests = wanted.dot(moved.T) + self._residuals[-len(wanted) :].dot(pushed.T)
        ends = np.sort(np.concatenate((rests, here[None])), axis=0)[:: len(rests)]
        ends = clip(ends, *self._rest_limits)
        known = np.maximum(OUTWARDS * (steering.known - ends), steering.spans)
        ways = np.minimum(OUTWARDS * (self._clear - ends), known)
        ways[:, n:] = clip(ways - clearance, (1 - MOST_CLEARANCE) * ways, ways)[:, n:]
        bounds = self.limits * steering.shares
        bounds[:, :count] = ends + OUTWARDS * ways * steering.shares[:count]
        return np.asarray(bounds)

    def _effect_of(self, change: Array) -> Array:
        return self._answer.dot(change.ravel()).reshape(self.predicted.shape)

    def _brake_if_bold(self) -> None:
        """A trajectory's references shift only roughly. If they turn out too bold, brake."""
        excess = self.predicted - clip(self.predicted, *self.bounds)
        if excess.any():
            change = self._braking() - self.references
            effect = self._effect_of(change)
            share = min(self.steering.smoothing, needed_share(excess, effect))
            self.references += share * change
            self.predicted += share * effect

    def _govern(self, change: Array) -> bool:
        """Change the references as far as the bounds allow. Tell whether that was all the way."""
        low = np.maximum(self.bounds[0], self._goal_bounds[0])
        high = np.minimum(self.bounds[1], self._goal_bounds[1])
        effect = self._effect_of(change)
        room = np.where(effect > 0, high - self.predicted, self.predicted - low)
        share = 1 / max(1.0, (np.abs(effect) / (np.maximum(room, 0) + self.steering.creep)).max())
        self.references += share * change
        self.predicted += share * effect
        return bool(share == 1)

    def _predict_anew(self) -> None:
        self._z[: self._d.depth] = self._window(self._history)
        self.predicted = self._predict.dot(self._z).reshape(-1, self.limits.shape[1])

    def can_stop(self) -> bool:
        """Tell whether, after a `start`, the states stay within their limits."""
        self._predict_anew()
        states, limits = self.predicted[:, : self._d.n], self.limits[:, : self._d.n]
        return bool((states == clip(states, *limits)).all())

    def steer(self, wanted: Array, final: bool, clearance: Array) -> None:
        """Choose the present input, for the `wanted` references at the knots.

        If `final`, they are the end of the move. `clearance` is how much of each low and high limit
        the plant's state and input need beyond the model's.
        """
        d, history, steering = self._d, self._history, self.steering
        self._predict_anew()
        self._keep_clear(clearance)
        wanted = self._reachable(wanted, final)
        self.bounds = self._less_headroom(wanted, clearance)
        if steering.tracks:
            self._brake_if_bold()
        if not self._govern(wanted - self.references) and steering.tracks:
            # Where a limit far ahead holds a trajectory back, its near part gets a second turn.
            self._govern(steering.taper[:, None] * (wanted - self.references))
        command = self.predicted[0, d.n : d.n + d.p] + d.u0
        history.u[:] = self._limits.clip(command, history.rows[1, d.n :], self._dt)

    def drag(self, gaps: Array, share: float) -> None:
        """Take the history a share of the way to the plant's, and plan on from there."""
        self._history.rows += share * gaps
        self._z[: self._d.depth] = self._window(self._history)
        self.references += share * (self._braking() - self.references)
        self.aim(self._goal, self._homing)

    def advance(self, moving: bool) -> None:
        """Go to the next step. Once the move is over, the residual changes slowly."""
        steering, tables, history, z = self.steering, self._tables, self._history, self._z
        v = np.concatenate((z[: self._d.depth], history.u - self._d.u0))
        entries = np.concatenate((v[None, self._entries], tables.arguments.dot(z)))
        before, found = self._found, steering.residual(entries.T, self._fade()).T
        self._found = found = found if moving else before + steering.smoothing * (found - before)
        # Terms in past states can make a fitted model ring from step to step, as no plant does.
        # This mean over three steps stops that, and delays nothing.
        residual = (before[0] + 2 * found[0] + found[1]) / 4
        history.advance()
        history.x[:] = tables.linear[:, :-1].dot(v) + residual + self._d.x0
        self.references[:] = steering.shifts[0].dot(self.references)
        older = steering.shifts[1].dot(self._residuals)
        self._residuals[:] = older + tables.relaxation * (found[1:] - older)
