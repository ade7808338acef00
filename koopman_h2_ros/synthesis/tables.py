"""Linear-quadratic control of the reference model, with preview, worked out into tables."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from ..identification.forward.dynamics import Dynamics
from ..law.law import Law
from ..law.tables import Tables, interpolation
from ..numerics import Array

_KNOTS, _CHECKS = 12, 20
"""How many knots there are, crowded near the present; and evenly spaced steps, at which the
limits are checked as well."""
_HEADROOM = 0.2, 0.1, 0.2
"""That of the states, the inputs and their rates, unless a rollout shows the need for more."""
_SMOOTH = 0.5
"""Towards a set-point: the weight of an input's change, over that of the input."""
_AT_FULL_RATE = 0.25, 0.02
"""About the error, in spans, that an input answers at its `rate_limits`: towards a set-point, and
along a trajectory. A law that asked for more would be held back by the governor all the time."""


class Style(NamedTuple):
    """The choices that a rollout settles."""

    effort: float = 0.0
    """Along a trajectory: the weight of an input's change, over that of the error."""
    caution: float = 0.0
    """Towards a set-point: a time constant of the approach, in response times. With any, the
    input also cancels the residual as it comes, where otherwise it would make use of it."""
    relaxation: float = 0.5


def _mean_slope(model: Dynamics, region: Array) -> Array:
    """Return the slope of the terms by each of their entries, on average over the data's range."""
    d = model.signals
    assert model.box is not None
    shares = np.random.default_rng(0).uniform(0.1, 0.9, (256, d.n + d.p))
    z = (region[0] - np.append(d.x0, d.u0) + shares * np.ptp(region, axis=0)).T
    v = np.vstack([d.at_rest(z[: d.n], z[d.n :]), z[d.n :]])
    slope = model.slopes(v, 0.05 * np.ptp(model.box, axis=0) + 1e-300).mean(axis=0)
    return np.asarray(slope - model.rows[:, : model.width])[:, model.terms.entries]


class Tabulator:
    """The linear part of a model, in units of the data's spans, and the tables made from it."""

    def __init__(self, law: Law, model: Dynamics) -> None:
        self._law, setup, own = law, law.setup, model.signals
        d = self._d = replace(own, delays=max(1, own.delays))  # the cost needs the last input
        n, p, held = d.n, d.p, setup.held
        columns = np.array([*own.rows_in(d), *range(d.depth, d.depth + p)])
        terms = columns[model.terms.entries].tolist()
        self._lifted, self._entries = not model.linear, (*terms, *d.angles)
        self._slope = np.zeros((n, len(self._entries)))
        self._linear = np.zeros((n, d.depth + p + 1))
        self._linear[:, [*columns, -1]] = model.rows[:, : model.width + 1]
        if terms:
            self._slope[:, : len(terms)] = _mean_slope(model, setup.region)
            self._linear[:, terms] += self._slope[:, : len(terms)]
        x, u = np.split(np.eye(n + p), [n])
        self._spread = np.vstack([d.at_rest(x, u), u])
        """From the state and input of a rest to its ``[history; u]``."""
        self._sizes = self._spread @ setup.spans
        self._rows = self._linear[:, :-1] * self._sizes / self._sizes[:n, None]
        self._rest = np.linalg.pinv(np.vstack([x[held], x - self._rows @ self._spread]), 1e-10)
        ahead = setup.horizon(law.limits, law.dt) - _KNOTS
        self._knots = np.round(np.arange(_KNOTS) + ahead * np.linspace(0, 1, _KNOTS) ** 3)
        self._checked = np.union1d(self._knots, np.linspace(0, self._knots[-1], _CHECKS).round())
        self._residual_knots = self._knots if self._entries else self._knots[:1]

    def _weights(self, style: Style) -> tuple[Array, Array, Array]:
        """Return the weights on the distance from the rest, and on the changes of x and u."""
        setup, n, p = self._law.setup, self._d.n, self._d.p
        slowness = np.diag(
            setup.spans[n:] / (setup.of_moves(self._law.limits).rates * self._law.dt)
        )
        if style.effort:
            distance = np.full(n + p, style.effort / setup.periods)
            distance[setup.held] = 1.0
            return (
                np.diag(distance),
                np.zeros((0, n)),
                style.effort * np.eye(p) + _AT_FULL_RATE[1] * slowness,
            )
        state, inputs = setup.state_weights * setup.spans[:n], setup.input_weights * setup.spans[n:]
        size = np.linalg.norm(state, 2) + 1e-300
        state, inputs = state / size, inputs / size * (0.3 if setup.pace else 1.0)
        pace = setup.pace + style.caution * setup.periods
        return (
            block_diag(state, inputs),
            pace * state,
            np.vstack([_SMOOTH * inputs, _AT_FULL_RATE[0] * slowness]),
        )

    def _run(self, style: Style) -> tuple[Array, Array]:
        """Return ``[history; u]`` under the optimal law, as a matrix on z, and the cost to go.

        The first is given at each checked step and the one after it: (steps, 2, history + p, z).
        """
        d, m, last = self._d, len(self._law.setup.held), int(self._knots[-1]) + 1
        n, depth, steps = d.n, d.depth, np.arange(last + 1.0)
        paths = interpolation(self._knots if style.effort else self._knots[:1], steps, 4)
        residuals = interpolation(self._residual_knots, steps, 2)
        z = np.eye(depth + paths.shape[1] * m + residuals.shape[1] * n)
        start, r, w = np.split(z, [depth, depth + paths.shape[1] * m])
        r, w = r.reshape(paths.shape[1], -1), w.reshape(residuals.shape[1], -1)

        def residual(k: int) -> Array:
            return np.asarray(residuals[k] @ w).reshape(n, len(z))

        def rest(k: int) -> Array:
            later = residual(k if style.effort or style.caution else last)
            return np.asarray(self._rest @ np.vstack([(paths[k] @ r).reshape(m, len(z)), later]))

        v, (far, moving, changing) = np.eye(depth + d.p), self._weights(style)
        x, u, before = v[:n], v[depth:], v[d.past_inputs :][: d.p]
        cost = np.vstack(
            [far @ np.vstack([x, u]), moving @ (self._rows - x), changing @ (u - before)]
        )
        (C, D), (A, B) = np.hsplit(cost, [depth]), d.complete(self._rows)
        # The slight discount and weight keep the equation solvable where a mode is out of reach.
        Q, R = C.T @ C + 1e-12 * np.eye(depth), D.T @ D
        P = solve_discrete_are((1 - 1e-7) * A, B, Q, R, s=C.T @ D)
        inverse = np.linalg.inv(R + B.T @ P @ B)
        K = -inverse @ (D.T @ C + B.T @ P @ A)
        closed, seen = A + B @ K, C + D @ K
        costate, forward = -P @ self._spread[:depth] @ rest(last), []
        for k in range(last, -1, -1):
            error = np.vstack([-far @ rest(k), moving @ residual(k)])
            later = P[:, :n] @ residual(k) + costate
            forward.append(-inverse @ (D[: len(error)].T @ error + B.T @ later))
            costate = seen[: len(error)].T @ error + closed.T @ later
        history, kept, wanted = start, {}, {*self._checked, *(self._checked + 1)}
        for k, feedforward in enumerate(reversed(forward)):
            command = K @ history + feedforward
            if k in wanted:
                kept[k] = np.vstack([history, command])
            history = A @ history + B @ command
            history[:n] += residual(k)
        return np.array([(kept[k], kept[k + 1]) for k in self._checked]), P

    def _stop(self, style: Style) -> Array:
        """Return the cheapest rest to go to; for trajectories, the way there."""
        d, held = self._d, self._law.setup.held
        run, P = self._run(style._replace(effort=0.0))
        moved, pushed = np.hsplit(self._spread[: d.depth] @ self._rest, [len(held)])
        history, residual = np.split(np.eye(d.depth + d.n), [d.depth])
        rest = np.linalg.pinv(moved.T @ P @ moved) @ moved.T @ P @ (history - pushed @ residual)
        if not style.effort:
            return rest[None]
        z = np.vstack([history, rest, *[residual] * len(self._residual_knots)])
        return np.asarray(run[np.isin(self._checked, self._knots), 0][:, held] @ z)

    def _recovery(self) -> Array:
        law, d = self._law, self._law.dictionary
        A, B = d.linearise(law.predictor)
        closed, rows, found = A + B @ law.setup.feedback, np.eye(d.n, d.depth), []
        for steps in np.diff(self._checked, prepend=-1):
            found.append(rows := rows @ np.linalg.matrix_power(closed, int(steps)))
        return np.array(found)

    def tables(self, style: Style) -> Tables:
        """Return the tables, in the plant's units; raise LinAlgError if it cannot be steered."""
        d, sizes, spans = self._d, self._sizes, self._law.setup.spans
        held, states = spans[self._law.setup.held], spans[: d.n]
        stop = self._stop(style) * held[:, None] / np.append(sizes[: d.depth], states)
        z = [sizes[: d.depth], *[held] * len(stop), *[states] * len(self._residual_knots)]
        now, after = np.moveaxis(self._run(style)[0] * sizes[:, None] / np.concatenate(z), 1, 0)
        u, before = now[:, d.depth :], now[:, d.past_inputs :][:, : d.p]
        # The error of a plant grows with its speed, so a held state must slow down as it nears a
        # limit. Towards a set-point it does anyway.
        lead = np.isin(range(d.n), self._law.setup.held)[:, None] * bool(style.effort)
        x = after[:, : d.n] + lead * self._law.setup.periods / 4 * (after - now)[:, : d.n]
        arrays = (
            self._knots,
            self._linear,
            self._slope,
            spans[:, None] * self._rest / np.append(held, states),
            stop,
            np.concatenate([x, u, u - before], axis=1),
            after[np.isin(self._checked, self._residual_knots)][:, list(self._entries)],
            self._recovery(),
            np.repeat(_HEADROOM, [d.n, d.p, d.p]),
        )
        if not all(np.isfinite(array).all() for array in arrays):
            raise np.linalg.LinAlgError("the tables overflow")
        packed = map(np.ascontiguousarray, arrays)  # as from a file, so that sums round alike
        return Tables(self._lifted, style.relaxation, d.delays, self._entries, *packed)
