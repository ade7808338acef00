"""The loop along a plan, on models."""

from typing import NamedTuple

import numpy as np

from ..identification.dynamics import Dynamics
from ..law.setup import Setup
from ..numerics import Array
from .plan import Plan, Request


class Variant(NamedTuple):
    """A plant to try a plan on: a model's rows, under an actuator that may differ."""

    rows: Array
    gain: float = 1.0
    late: int = 0


def run_along(
    setup: Setup,
    request: Request,
    model: Dynamics,
    variants: list[Variant],
    plan: Plan,
    begun: Plan,
    stop: int,
) -> tuple[Array, Array]:
    """Go on from the last state of `begun` to step `stop`, under the plan and the feedback.

    Returns the next state and the command of each step, as (steps, signals, variants).
    """
    d, loop, first, count = model.signals, setup.loop, begun.last, len(variants)
    rows, gains, late = (np.array(column) for column in zip(*variants, strict=True))
    planned = (
        plan.rows(first, stop)[1] - d.u0 - (setup.feedback @ plan.histories(loop, first, stop)).T
    )
    low, high = (request.limits - d.u0 - request.load)[:, :, None]
    sent, history = (np.tile(begun.histories(each, first, first + 1), count) for each in (loop, d))
    age = int(late.max()) + 1
    commands = np.empty((age + len(planned), d.p, count))
    commands[:age] = (begun.rows(first - age, first)[1] - d.u0)[:, :, None]
    states, reach, each = (
        np.empty((len(planned), d.n, count)),
        request.rates[:, None],
        np.arange(count),
    )
    # The actuator differs in what it adds to the input that held the plant, so all start alike.
    rest = (1 - gains) * commands[age - 1]
    for k, forward in enumerate(planned[:, :, None], age):
        u = np.minimum(
            np.maximum(forward + setup.feedback @ sent, commands[k - 1] - reach),
            commands[k - 1] + reach,
        )
        u = commands[k] = np.minimum(np.maximum(u, low), high)
        acting = gains * commands[k - late, :, each].T + rest
        x = states[k - age] = model.step(np.concatenate((history, acting)), rows)
        history, sent = d.advance(history, acting, x), loop.advance(sent, u, x)
    return states + d.x0[:, None], commands[age:] + d.u0[:, None]


def predicted(setup: Setup, request: Request) -> Plan:
    """Return what the plant will have done by the request's start, from its measurements."""
    measured, model = request.measured, setup.models.lifted or setup.models.linear
    assert measured
    if measured.last >= request.start:
        return measured
    x, u = run_along(
        setup, request, model, [Variant(model.rows)], request.previous, measured, request.start
    )
    inputs = np.vstack([measured.u[:-1], u[:, :, 0], u[-1, :, 0]])
    return Plan(measured.first, np.vstack([measured.x, x[:, :, 0]]), inputs)


class Outcome(NamedTuple):
    """How a plan fared."""

    strays: float
    """How far the loop left it on models that it was not made on, over what is tolerated."""
    extremes: Array
    """The lowest and highest value of each state there, and within the margins."""


_TOLERATED, _LEAST = 0.125, 0.1
"""The larger of these shares, of a state's range in the move and of half that in the data."""


def try_plan(setup: Setup, request: Request, plan: Plan, steps: int) -> Outcome:
    """Run the loop on the halves' models, and with a stronger, a weaker and a later actuator."""
    models, start = setup.models, request.start
    model = models.lifted or models.linear
    variants = [Variant(half.rows) for half in models.halves]
    if np.isfinite(request.state_limits).any():
        gain, late = setup.margins
        variants += [Variant(model.rows, *each) for each in ((gain, 0), (1 / gain, 0), (1, late))]
    planned = plan.rows(start + 1, start + steps + 1)[0][:, :, None]
    runs = planned
    if variants:
        begun = plan.cut(plan.first, start + 1)
        runs = run_along(setup, request, model, variants, plan, begun, start + steps)[0]
    sizes = np.maximum(
        _LEAST * setup.spans[: setup.loop.n, None], _TOLERATED * np.ptp(planned, axis=0)
    )
    errors = np.abs(runs[:, :, : len(models.halves)] - planned) / sizes
    strays = float(np.nan_to_num(errors, nan=np.inf).max(initial=0))
    runs = np.where(np.isfinite(runs), runs, planned)
    return Outcome(strays, np.array([runs.min(axis=(0, 2)), runs.max(axis=(0, 2))]))
