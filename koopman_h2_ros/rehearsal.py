"""Gives a law its tables: rollouts on models settle, once, how its moves are made."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .control.governed.motion import Motion
from .control.references import SetPoint, Trajectory
from .law.law import Law
from .law.tables import Moves, Tables
from .numerics import LARGEST, Array, single_threaded
from .synthesis.tables import Style, Tabulator

_STYLES = (
    (Style(), Style(caution=0.15), Style(caution=0.6, relaxation=0.2)),
    (Style(effort=0.05), Style(effort=0.5, relaxation=0.2)),
)
"""For set-points and for trajectories, the briskest first."""
_SHARES = (0.9, -0.9, 0.45, -0.3, 0.0)
"""The goals of a rollout, as shares of the way to the ends of the data or to the limits."""
_STEPS = 1200
"""Where moves are long, a rollout makes only as many as fit in this many steps; two at least."""
_TOLERATED = 0.15
"""The error that passes, as a share of half the data's range."""
_MOST_HEADROOM = 0.5


def _goals(law: Law, count: int) -> Iterator[SetPoint]:
    d, held = law.dictionary, law.setup.held
    low, high = np.clip(law.region, *law.limits.states)[:, held] - d.x0[held]
    for share in _SHARES[:count]:
        target, upwards = d.x0.copy(), share * (-1) ** np.arange(len(held)) > 0
        target[held] += abs(share) * np.where(upwards, high, low)
        yield SetPoint(target, held)


def _rollout(law: Law, trajectories: bool) -> Array | None:
    """Return the model's rows ``[x, u]`` through some moves.

    None if it overshoots, passes a limit or does not come to rest.
    """
    d, held, steps = law.dictionary, law.setup.held, law.setup.horizon(law.limits, law.dt)
    motion, slack = Motion(law, law.limits), _TOLERATED * law.setup.spans[: d.n]
    rows: list[Array] = []
    zero = np.append(d.x0, d.u0)
    motion.restart(None)
    motion.begin(d.x0, 0.0)
    most = steps + min(2 * steps, _STEPS // 4)
    for goal in _goals(law, max(2, _STEPS // steps)):
        ends = np.sort([motion.history.x, goal.target], axis=0)
        low, high = box = law.limits.states + np.outer([-0.3, 0.3], slack)
        margin = (slack + _TOLERATED * np.ptp(ends, axis=0))[held]
        box[:, held] = np.clip(ends[:, held] + [-margin, margin], low[held], high[held])
        if trajectories:
            knots = goal.target[held] * np.array([[[1], [0], [0]]])
            motion.follow(Trajectory(np.array([2 / 3 * steps * law.dt]), knots, held))
        else:
            motion.aim(goal)
        for _ in range(most):
            motion.steer(len(rows) * law.dt, np.zeros((2, len(zero))))
            rows.append(motion.history.rows[0] - zero)
            motion.advance()
            if not ((low <= motion.history.x) & (motion.history.x <= high)).all():
                return None
            if not motion.moving:
                break
        else:  # a slow approach is no fault, but going to and fro is
            recent = np.array(rows[-most // 3 :])[:, : d.n]
            if (np.abs(np.diff(recent, axis=0)).sum(axis=0) - np.ptp(recent, axis=0) > slack).any():
                return None
    return np.array(rows)


def _followed(law: Law, rows: Array) -> Array:
    """Return the states with which some plants follow a motion: (steps, n, plants).

    First come the models of the data's halves, if there are any; then the whole model, with its
    actuators at the corners of the margins.
    """
    setup, (gain, late) = law.setup, law.setup.margins
    model, loop = setup.models.best, setup.loop
    halves = setup.models.halves if setup.models.lifted else ()
    d, plants = model.signals, np.array([each.rows for each in (*halves, *[model] * 3)])
    gains = np.array([1.0] * len(halves) + [gain, 1 / gain, 1.0])
    x, u = np.split(rows[:, :, None] + 0 * gains, [d.n], axis=1)
    history, found, sent = d.at_rest(x[0], u[0]), [], [u[0]] * late
    deviation: Array = np.zeros((loop.depth, len(gains)))
    low, high = (law.limits.inputs - d.u0)[:, :, None]
    for planned, after in zip(u, x[1:], strict=False):
        sent.append(np.minimum(np.maximum(planned + setup.feedback @ deviation, low), high))
        acting = gains * sent[-1]
        acting[:, -1] = sent[-1 - late][:, -1]
        found.append(model.step(np.concatenate((history, acting)), plants))
        history = d.advance(history, acting, found[-1])
        deviation = loop.advance(deviation, sent[-1] - planned, found[-1] - after)
    return np.array(found)


def _rehearse(law: Law, tables: Tables, trajectories: bool) -> tuple[float, Tables]:
    """Return how far the loop strays on other plants, over what passes; and the headroom needed."""
    d, setup = law.dictionary, law.setup
    if not (law.planning and (setup.models.lifted or np.isfinite(law.limits.states).any())):
        return 0.0, tables
    if (rows := _rollout(replace(law, moves=Moves(tables, tables)), trajectories)) is None:
        return np.inf if tables.lifted else LARGEST, tables
    x, runs = rows[1:, : d.n, None], _followed(law, rows)
    errors = np.abs(runs - x).max(axis=0)
    errors[:, -3:] /= 3  # at the corners the plant must only stay in hand
    errors = errors.max(axis=1)
    strays = (errors / np.maximum(np.ptp(x[:, :, 0], axis=0), setup.spans[: d.n])).max()
    # Each state's peaks, as shares of the way to its limits. A state that a goal takes near one
    # comes there slowly, so it is the others that need headroom.
    low, high = (law.limits.states - d.x0)[:, :, None]
    used, reached = (np.fmax(a / low, a / high).max(axis=(0, 2)) for a in (x, runs))
    needed = np.where(reached > 1, 1 - 0.95 * used / reached, 0)
    needed[setup.held] = 0
    headroom = tables.headroom.copy()
    headroom[: d.n] = np.fmin(np.fmax(needed, headroom[: d.n]), _MOST_HEADROOM)
    return float(np.fmin(strays / _TOLERATED, LARGEST)), replace(tables, headroom=headroom)


def _candidates(law: Law, styles: tuple[Style, ...]) -> Iterator[Tables]:
    models = law.setup.models
    for model in filter(None, (models.lifted, models.linear)):
        for style in (styles[0], styles[-1]) if model.linear else styles:
            with suppress(ValueError):  # which includes the errors of linear algebra
                yield Tabulator(law, model).tables(style)


def _chosen(law: Law, trajectories: bool) -> Tables | None:
    """Return the first tables that pass their rollout, or come near the best that does."""
    found: list[tuple[float, Tables]] = []
    for tables in _candidates(law, _STYLES[trajectories]):
        found.append(_rehearse(law, tables, trajectories))
        if found[-1][0] <= 1:
            break
    least = min((fault for fault, _ in found), default=0)
    return next((tables for fault, tables in found if fault <= max(1, 2 * least)), None)


def rehearsed(law: Law) -> Law:
    """Return the law with its `moves`. If no model can be steered, it stays without."""
    with single_threaded(), np.errstate(all="ignore"):
        set_points, trajectories = _chosen(law, False), _chosen(law, True)
    moves = Moves(set_points, trajectories) if set_points and trajectories else None
    return replace(law, moves=moves)
