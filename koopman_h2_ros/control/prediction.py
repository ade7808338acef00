"""What a law will do, by its own planning model."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..identification.dynamics import Dynamics
from ..law.law import Law
from ..numerics import Array
from ..planning.goals import SetPoint
from .regulator import Regulator


class Prediction(NamedTuple):
    """Rows of states and inputs, as they come and as planned; and the planner's remarks."""

    signals: Array
    planned: Array
    notes: list[str]


def example_move(law: Law, share: float = 0.6) -> list[SetPoint]:
    """Return a set-point some way across the data and within the limits, and the way back."""
    d, held = law.dictionary, law.setup.completed(list(law.integral))
    low, high = np.clip(law.region, *law.limits.states)
    target = d.x0.copy()
    target[held] += share * (np.where(high - d.x0 >= d.x0 - low, high, low) - d.x0)[held]
    return [SetPoint(target, held), SetPoint(d.x0, held)]


def predict_move(
    law: Law, goals: Sequence[SetPoint], plant: Dynamics, gain: float = 1.0, late: int = 0
) -> Prediction:
    """Go from the operating point to each goal in turn, with an actuator that may differ."""
    d, regulator, reach = plant.signals, Regulator(law), law.limits.rates * law.dt
    guidance, steps = regulator.guidance, law.setup.horizon(law.limits.inputs, reach)
    history: Array = np.zeros((d.depth, 1))
    u, queue, signals, planned = d.u0, deque([d.u0] * late), [], []
    notes: dict[str, None] = {}
    with np.errstate(all="ignore"):
        for k in range(steps * len(goals)):
            if not np.abs(x := history[: d.n, 0] + d.x0).max() < 1e30:
                break
            if k % steps == 0:
                guidance.aim(goals[k // steps])
            u = np.clip(np.clip(regulator.propose(x), u - reach, u + reach), *law.limits.inputs)
            planned.append(np.hstack(guidance.plan.rows(k, k + 1))[0])
            regulator.commit(u)
            signals.append(np.append(x, u))
            notes |= dict.fromkeys(guidance.notes)
            queue.append(u)
            acting = gain * (queue.popleft() - d.u0)[:, None]
            history = d.advance(history, acting, plant.step(np.vstack([history, acting])))
    return Prediction(np.array(signals), np.array(planned), list(notes))
