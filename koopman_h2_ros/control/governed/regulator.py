"""The step: ``u = u_model + S (g - g_model)``, with its integrators and within the limits."""

import numpy as np

from ...errors import DataError
from ...law.law import Law
from ...law.limits import Limits
from ...numerics import TURN, Array
from ..history import BRIDGE, History, Window
from ..references import SetPoint
from .motion import Motion
from .observer import LoadObserver
from .reference_model import NEAR, ReferenceModel, needed_share


class _Swap:
    """Spreads the jumps that a new law would bring over some steps."""

    def __init__(self, steps: float) -> None:
        self.left = self._steps = steps
        self._jumps: dict[str, Array] = {}

    def eased(self, name: str, value: Array, previous: Array) -> Array:
        """Return a value less what is left of the jump that it first made."""
        return value - self._jumps.setdefault(name, value - previous) * self.left / self._steps


class Regulator:
    """Runs a law. A step is a `command` and an `advance`, of bounded work."""

    def __init__(self, law: Law, limits: Limits | None = None, past: History | None = None) -> None:
        self.law, self.limits = law, limits or law.limits
        d = self._d = law.dictionary
        self.past, self.motion = past or History(d.n, d.p), Motion(law, self.limits)
        self._gain, self._integral_gain = map(np.ascontiguousarray, np.hsplit(law.gain, [d.size]))
        self._window, self._integrated = Window(d), list(law.integral)
        self.observer = LoadObserver(law, self.limits)
        self._held = np.array(law.setup.held, dtype=int)
        self.planned: Array = np.append(d.x0, d.u0)
        """The model's state and input at the last step."""
        self.restart(self.motion.home)

    def restart(self, goal: SetPoint | None) -> None:
        """Empty the integrators. Go to `goal` from wherever the plant is, or stay there."""
        self.motion.restart(goal)
        self._integrate(np.zeros(len(self._integrated)))
        self.observer.reset()
        self._was_far, self._offset = False, np.zeros(self._d.n + self._d.p)
        self._swap = _Swap(0.0)

    def release(self, integrals: Array) -> None:
        """Stay where the plant is, with the integrators back at some earlier values."""
        self.restart(None)
        self._integrate(integrals)
        self.observer.expect(integrals)

    def inherit(self, other: "Regulator") -> None:
        """Take over from a regulator that is running, with no jump in the command."""
        term = other._load - self.motion.inherit(other.motion)
        self._integrate(np.linalg.lstsq(self._integral_gain, term, None)[0])
        self.observer.expect(self.integrals)
        if not other.motion.history.empty:
            self.ease(other.law.setup.periods)

    def ease(self, most: float = np.inf) -> None:
        """Go on from the last command without a jump, within half a response time."""
        self._swap = _Swap(min(self.law.setup.periods, most) / 2)

    def _integrate(self, integrals: Array) -> None:
        self.integrals, self._load = integrals, self._integral_gain.dot(integrals)

    def _law_input(self) -> Array:
        """Return the law's input, and note `deviation`, which is ``g - g_model``."""
        d = self._d
        plant, model = self._window(self.past), self._window(self.motion.history)
        for index in d.angles:
            model[index : d.past_inputs : d.n] -= TURN * np.round(model[index] / TURN)
        if d.angles:
            d.unwrap(plant, model)
        self.deviation = d.lift(plant) - d.lift(model)
        return self.motion.history.u + self._gain.dot(self.deviation) + self._load

    def _give_way(self, model: ReferenceModel, deviation: Array, wanted: Array) -> bool:
        """Carry the model as far towards the plant as it takes for the feedback to keep the limits.

        The way back is then a move like any other. Tell whether an input's limit was at stake.
        """
        d, law = self._d, self.law
        assert law.moves
        away, recovery = deviation[self._held], law.moves.set_points.recovery
        rest = model.moved @ away
        carried = d.at_rest(rest[: d.n], rest[d.n :])
        states = model.predicted[:, : d.n] + recovery @ deviation[: d.depth]
        shares = []
        for values, effect, (low, high) in (
            (states, rest[: d.n] - recovery @ carried, (model.limits + model.bounds)[:, : d.n] / 2),
            (wanted, rest[d.n :] - law.setup.feedback @ carried, self.limits.inputs),
        ):
            shares.append(needed_share(values - np.clip(values, low, high), effect))
        if share := min(max(shares), 1 - NEAR / model.distance(away)):
            model.shift(share * away)
            self.motion.moving = True
        return bool(shares[1])

    def command(
        self,
        x: Array,
        now: float,
        previous: Array,
        added: Array | float = 0.0,
        missed: int = 0,
        seconds: float | None = None,
    ) -> Array:
        """Return the command for the measurement `x`; if there is none, raise and note nothing.

        `previous` is the last command, `added` an excitation, and `missed` the steps since the
        last one that had no measurement. `seconds` are those since `previous`, if under a period.
        """
        d, dt, motion, past, offset = self._d, self.law.dt, self.motion, self.past, self._offset
        if fresh := motion.history.empty:
            motion.begin(x, now)
        for age in reversed(range(min(missed, BRIDGE) * (not fresh))):
            if not motion.steered:
                motion.steer(now - (age + 1) * dt, offset)
            motion.advance()
            motion.steer(now - age * dt, offset)
        if not motion.steered:
            motion.steer(now, offset)
        model, model_input, self._stuck = motion.model, motion.history.u, False
        if self._swap.left > 0 and model:
            model_input[:] = self._swap.eased("model", model_input, motion.history.rows[1, d.n :])
        if past.empty:
            past.rows[:] = np.append(x, motion.history.rows[1, d.n :])
        past.x[:] = x
        try:
            wanted = self._law_input()
            if not np.isfinite(wanted).all():
                raise DataError(f"the input overflows at {x}, far outside the data")
        except ValueError:
            motion.history.empty = fresh or not np.isfinite(motion.history.rows[0]).all()
            raise
        far = bool(model and model.distance(self.deviation[self._held]) > NEAR)
        if model and far and self._was_far:  # one wild measurement is no push
            self._stuck = self._give_way(model, self.deviation, wanted)
            wanted = self._law_input()
        self._was_far, self._now, self.wanted = far, now, wanted + added
        if self._swap.left > 0:
            self.wanted = self._swap.eased("command", self.wanted, previous)
            self._swap.left -= 1
        u = past.u[:] = self.limits.clip(self.wanted, previous, seconds or dt)
        return u

    def advance(self, *, integrates: bool = True) -> None:
        """Finish the step of the last `command`, which need not wait for this."""
        motion, past, n = self.motion, self.past, self._d.n
        self.planned = motion.history.rows[0].copy()
        motion.advance()
        self.observer.observe(past.x, self.deviation, past.u - self.planned[n:], motion.history.x)
        if self._integrated and integrates:
            step = self.law.dt * self.deviation[self._integrated] * (not self._stuck)
            # Anti-windup: an integrator rests while it would push further into a limit.
            step *= (self.wanted - past.u).dot(self._integral_gain) * step <= 0
            summed = self.integrals + step
            self._integrate(self.observer.unwound(summed) if self.law.planning else summed)
        past.advance()
        past.empty = False
        offset = np.concatenate((self.deviation[:n], self.observer.load))
        self._offset += self.observer.share * (offset - self._offset)
        motion.steered = False
        if motion.stream is None:  # the next values of that are about to come
            motion.steer(self._now + self.law.dt, self._offset)
