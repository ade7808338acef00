"""Whether the plant has left its plan so far that feedback alone will not do."""

import numpy as np

from ..law.law import Law
from ..law.limits import Limits
from ..numerics import Array
from ..planning.plan import Plan

NEAR, FAR = 0.05, 0.5
"""Distances of a state from its plan, as shares of half the data's range."""
_LOOKS = 12


class Outlook:
    """Predicts how the feedback takes the plant back to its plan."""

    def __init__(self, law: Law, limits: Limits) -> None:
        setup, d = law.setup, law.dictionary
        self._limits, self._angles = limits, d.angles
        self.spans = setup.spans[: d.n]
        A, B = d.linearise(law.predictor)
        stride = max(1, round(setup.periods / _LOOKS))
        leap, rows = np.linalg.matrix_power(A + B @ setup.feedback, stride), [np.eye(d.n, d.depth)]
        for _ in range(_LOOKS):
            rows.append(rows[-1] @ leap)
        self._effects, self._steps = np.array(rows[1:]), stride * np.arange(1, _LOOKS + 1)

    def leaves_limits(self, plan: Plan, step: int, deviation: Array) -> bool:
        """Tell whether a history that is off the plan by `deviation` will pass a state's limit."""
        planned = plan.x[np.clip(step + self._steps - plan.first, 0, len(plan.x) - 1)]
        low, high = self._limits.states_near(planned[0], self._angles)
        predicted = planned + self._effects @ deviation
        return bool(
            ((predicted < np.minimum(low, planned)) | (predicted > np.maximum(high, planned))).any()
        )
