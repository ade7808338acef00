"""Whether single precision is enough for a controller, tried on its own model."""

from dataclasses import fields, replace

import numpy as np

from ..control.governed.regulator import Regulator
from ..control.governed.steering import Steering
from ..control.references import SetPoint
from ..errors import OptionError
from ..law.files import AnyLaw
from ..law.joints import JointLaw
from ..law.law import Law
from ..law.tables import Moves, Tables
from ..numerics import Array
from .governed import packed

_TOLERATED = 0.01
_SHARES = (0.5, -0.3, 0.02)
"""The set-points, as shares of the way to the ends of the data."""


def _single(values: Array) -> Array:
    return values.astype(np.float32).astype(float)


def _rounded(law: Law) -> Law:
    """Return the law with its numbers as the C tables hold them."""

    def rounded(tables: Tables) -> Tables:
        sizes = Steering(law, tables).sizes
        arrays = {f.name: getattr(tables, f.name) for f in fields(tables)}
        arrays = {name: _single(a) for name, a in arrays.items() if isinstance(a, np.ndarray)}
        for name in ("prediction", "arguments"):
            rows = arrays[name].reshape(-1, len(sizes))
            entries, units = packed(rows, sizes, True)
            arrays[name] = (entries * units[:, None] / sizes)[: len(rows)].reshape(
                arrays[name].shape
            )
        arrays["prediction"][0] = _single(tables.prediction[0])
        return replace(tables, **arrays)

    moves = law.moves and Moves(*map(rounded, law.moves))
    return replace(law, gain=_single(law.gain), predictor=_single(law.predictor), moves=moves)


def _run(law: Law, single: bool) -> tuple[Array, Array]:
    """Return the model's signals under the loop, and their goals, through some set-points."""
    d, setup, regulator = law.dictionary, law.setup, Regulator(_rounded(law) if single else law)
    model, motion = setup.models.best, regulator.motion
    history: Array = np.zeros((model.signals.depth, 1))
    rows: list[Array] = []
    u, goals = d.u0, []
    low, high = np.clip(law.region, *law.limits.states) - d.x0
    for share in _SHARES:
        target = d.x0.copy()
        target[setup.held] += (abs(share) * (high if share > 0 else low))[setup.held]
        motion.aim(SetPoint(target, setup.held))
        for _ in range(min(400, setup.horizon(law.limits, law.dt))):
            x = history[: d.n, 0] + d.x0
            u = regulator.command(_single(x) if single else x, len(rows) * law.dt, u)
            u = _single(u) if single else u
            regulator.advance()
            for stored in (motion.history.rows, regulator.past.rows, regulator.integrals) * single:
                stored[:] = _single(stored)
            rows.append(np.append(x, u))
            goals.append(np.append(target, d.u0))
            acting = (u - d.u0)[:, None]
            history = model.signals.advance(
                history, acting, model.step(np.vstack([history, acting]))
            )
    return np.array(rows), np.array(goals)


def single_precision_loss(law: AnyLaw) -> str:
    """Say what single precision costs; raise if that is too much."""
    if isinstance(law, JointLaw):
        return f"In single precision, the positions are exact to {_resolution(law):.1g}."
    return f"On the model, single precision changes the loop by {_change(law):.3%}."


def _resolution(law: JointLaw) -> float:
    """Return the step between two positions, where it is largest."""
    ends = np.where(law.endless, np.pi, [*law.limits.states, *law.region])[:, : law.model.count]
    steps = np.spacing(np.abs(ends).max(axis=0, where=np.isfinite(ends), initial=0), dtype="f4")
    if (steps > 0.1 * law.pace.still).any():
        raise OptionError(
            f"single precision is not enough for this controller: its positions would be exact to "
            f"{steps.max():.1g} only. Narrow state_limits, or leave out --float"
        )
    return float(steps.max())


def _change(law: Law) -> float:
    """Return the share by which single precision changes the loop."""
    with np.errstate(all="ignore"):
        exact, goals = _run(law, False)
        try:
            rough, spans = _run(law, True)[0], law.setup.spans
            costs = [(((rows - goals) / spans) ** 2).sum() + 1e-12 for rows in (exact, rough)]
            stray = np.sqrt((((rough - exact) / spans) ** 2).mean(axis=0)).max()
            error = float(np.max([abs(costs[1] / costs[0] - 1), stray]))
        except ValueError:  # it overflows
            error = np.inf
    if not error <= _TOLERATED:
        raise OptionError(
            f"single precision is not enough for this controller: on its model, it changes the "
            f"loop by {error:.1%}, and {_TOLERATED:.0%} is allowed. Signals that are far from zero "
            "for their range lose digits; measure them from the operating point, or leave out "
            "--float"
        )
    return error
