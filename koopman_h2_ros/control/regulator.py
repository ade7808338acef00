"""A control law in motion: ``u = u_plan + S (g - g_plan)``, with its history and integrators."""

import numpy as np

from ..law.law import Law
from ..law.limits import Limits
from ..numerics import Array
from ..planning.plan import Plan
from ..planning.service import AtOnce, PlanService
from .guidance import Guidance
from .pushes import FAR, NEAR, Outlook


class Regulator:
    """Runs a law. Each `propose` is followed by a `commit` of the input really applied."""

    def __init__(
        self, law: Law, limits: Limits | None = None, service: PlanService | None = None
    ) -> None:
        self.law, self.limits = law, limits or law.limits
        d = self._dictionary = law.dictionary
        self._gain = np.ascontiguousarray(law.gain[:, : d.size])
        self._integral_gain = law.gain[:, d.size :]
        self._integrated = list(law.integral)
        self._outlook = Outlook(law, self.limits)
        self.guidance = Guidance(law, self.limits, service or AtOnce())
        self._plan: Plan | None = None
        self.forget()
        self.clear_integrals()

    def forget(self) -> None:
        """Clear the history: the plant is taken to have rested at the next measurement."""
        self._past: Array | None = None
        self.guidance.past.clear()

    def clear_integrals(self) -> None:
        """Empty the integrators."""
        self.integrals: Array = np.zeros(len(self._integrated))
        self._supplied: Array = np.zeros(self._dictionary.p)

    def inherit(self, other: "Regulator") -> None:
        """Take over another regulator's motion, and the input that its integrators supply."""
        self.guidance = other.guidance
        self.guidance.adopt(self.law, self.limits)
        if self._integrated and other._integrated:
            self.integrals = np.linalg.lstsq(self._integral_gain, other._supplied, None)[0]
            self._supplied = self._integral_gain @ self.integrals
        else:
            self.guidance.load = np.zeros(self._dictionary.p)

    def _tabulate(self, plan: Plan) -> None:
        """Work out ``u_plan - S g_plan`` for each step, so that a step need only look it up."""
        d = self._dictionary
        stop = plan.last + 1 + d.delays * (len(plan.x) > 1)
        histories = plan.histories(d, plan.first, stop)
        g, inputs = d.lift(histories), plan.rows(plan.first, stop)[1]
        self._plan, self._planned = plan, histories.T.copy()
        self._forward = inputs - (self._gain @ g).T
        self._foreseen = np.tile(d.x0, (len(inputs), 1))
        if self.law.planning:
            linear = self.law.predictor @ np.vstack([g, (inputs - d.u0).T])
            self._foreseen = plan.rows(plan.first + 1, stop + 1)[0] - linear.T

    def _row(self) -> int:
        plan = self.guidance.plan
        if plan is not self._plan:
            self._tabulate(plan)
        return min(max(self.guidance.step - plan.first, 0), len(self._forward) - 1)

    def _remember(self, x: Array, planned: Array) -> Array:
        """Return the history that ends in `x`."""
        d = self._dictionary
        history: Array = x - d.x0
        if d.delays:
            if self._past is None:
                history = d.at_rest(history, planned[d.past_inputs : d.past_inputs + d.p])
            else:
                history = np.concatenate((history, self._past))
        if d.angles:
            d.unwrap(history, planned)
        return history

    def recall(self, x: Array, u: Array) -> None:
        """Add a step to the history alone, as when it is rebuilt from a record."""
        row, d = self._row(), self._dictionary
        history = self._remember(x, self._planned[row])
        if d.delays:
            self._past = d.advance(history, u - d.u0, history[:0])
        self.guidance.past.append((x, u))

    def propose(self, x: Array) -> Array:
        """Return the input for the measurement `x`, before any limit."""
        self.guidance.update(x)
        row = self._at = self._row()
        self._x, self._history = x, self._remember(x, self._planned[row])
        self.g = self._dictionary.lift(self._history)
        self._proposed = self._gain.dot(self.g) + self._forward[row] + self._supplied
        return self._proposed

    def commit(self, u: Array, added: Array | float = 0.0, *, frozen: bool = False) -> None:
        """Record that `u` was applied, when the last proposal plus `added` was wanted.

        If `frozen`, the integrators rest and no push is looked for.
        """
        d, history, guidance = self._dictionary, self._history, self.guidance
        if d.delays:
            self._past = d.advance(history, u - d.u0, history[:0])
        guidance.past.append((self._x, u))
        if not frozen:
            deviation = history - self._planned[self._at]
            if self._integrated:
                step = self.law.dt * deviation[self._integrated]
                # Anti-windup: an integrator rests while it would push further into a limit.
                winding = ((self._proposed + added - u) @ self._integral_gain) * step > 0
                self.integrals = self.integrals + np.where(winding, 0.0, step)
                self._supplied = self._integral_gain @ self.integrals
            if guidance.plans:
                self._watch(deviation, u - added)
        guidance.step += 1

    @property
    def foreseen(self) -> Array:
        """The operating point, plus what the plan's model adds to the law's prediction."""
        return np.asarray(self._foreseen[self._at])

    def effort(self) -> tuple[Array, Array]:
        """Return the last proposal, and the plan's part of it."""
        plan = self.guidance.plan
        return self._proposed, plan.u[min(self._at, len(plan.u) - 1)]

    def _watch(self, deviation: Array, u: Array) -> None:
        """Tell the guidance of a push; or, at rest, of the load that the integrators carry."""
        guidance, outlook = self.guidance, self._outlook
        plan, distance = (
            guidance.plan,
            np.abs(deviation[: len(outlook.spans)] / outlook.spans).max(),
        )
        if distance > NEAR:
            far = distance > FAR and guidance.goal is not None
            if far or outlook.leaves_limits(plan, guidance.step, deviation):
                guidance.pushed()
        elif guidance.step >= plan.last:
            guidance.settled()
            if self._integrated:
                extra = u - plan.u[-1] - guidance.load
                guidance.load = guidance.load + extra / max(10.0, self.law.setup.periods)
