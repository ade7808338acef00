"""What a law will do, by its own planning model."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..control.governed.regulator import Regulator
from ..control.references import SetPoint
from ..identification.forward.dynamics import Dynamics
from ..law.law import Law
from ..numerics import Array


class Prediction(NamedTuple):
    """Rows of states and inputs, as they come and as planned; and where the moves fall short."""

    signals: Array
    planned: Array
    notes: list[str]


def example_move(law: Law, share: float = 0.6) -> list[SetPoint]:
    """Return a set-point some way across the data and within the limits, and the way back."""
    d, held = law.dictionary, law.setup.held
    low, high = np.clip(law.region, *law.limits.states)
    target = d.x0.copy()
    target[held] += share * (np.where(high - d.x0 >= d.x0 - low, high, low) - d.x0)[held]
    return [SetPoint(target, held), SetPoint(d.x0, held)]


def predict_move(
    law: Law, goals: Sequence[SetPoint], plant: Dynamics, gain: float = 1.0, late: int = 0
) -> Prediction:
    """Go from the operating point to each goal in turn, with an actuator that may differ."""
    d, regulator = plant.signals, Regulator(law)
    steps = 4 * law.setup.horizon(law.limits, law.dt) // 3
    history: Array = np.zeros((d.depth, 1))
    u, queue, signals, planned = d.u0, deque([d.u0] * late), [], []
    notes: dict[str, None] = {}
    with np.errstate(all="ignore"):
        for k in range(steps * len(goals)):
            if not np.abs(x := history[: d.n, 0] + d.x0).max() < 1e30:
                break
            if k % steps == 0:
                regulator.motion.aim(goals[k // steps])
            u = regulator.command(x, k * law.dt, u)
            regulator.advance()
            planned.append(regulator.planned)
            signals.append(np.append(x, u))
            notes[regulator.motion.note] = None
            queue.append(u)
            acting = gain * (queue.popleft() - d.u0)[:, None]
            history = d.advance(history, acting, plant.step(np.vstack([history, acting])))
    return Prediction(np.array(signals), np.array(planned), list(filter(None, notes)))
