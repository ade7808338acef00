"""The step: ``u = u_model + S (g - g_model)``, with its integrators and within the limits."""

import numpy as np

from ...errors import DataError
from ...law.law import Law
from ...law.limits import Limits
from ...numerics import TURN, Array, clip, is_finite, largest, wrap
from ..history import BRIDGE, History, Window
from ..references import SetPoint
from .motion import Motion, Phase
from .observer import LoadObserver
from .reference_model import ReferenceModel, needed_share
from .steering import FORGETTING, NEAR, NOISE, OUTWARDS, STRAYS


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
        self._near = NEAR * law.spans[: d.n]
        self.planned: Array = np.append(d.x0, d.u0)
        """The model's state and input at the last step."""
        self.restart(self.motion.home)

    def restart(self, goal: SetPoint | None) -> None:
        """Empty the integrators. Go to `goal` from wherever the plant is, or stay there."""
        self.motion.restart(goal)
        self._integrate(np.zeros(len(self._integrated)))
        self.observer.reset()
        self._was_far, self._offset = False, np.zeros(self._d.n + self._d.p)
        """`_offset` is how far the plant's state and input are from the model's, on average."""
        self._strays: Array = np.zeros((2, self._d.n))
        """The furthest that it has lately been below the model's state, and above."""
        self._note_the_clearance()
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
        if other.motion.begun:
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

    def _needed_shares(self, model: ReferenceModel, wanted: Array, allowed: Array) -> list[float]:
        """Return the shares of the deviation that must go, for the states' limits and the inputs'.

        Each is the model's own plus what the feedback makes of the deviation.
        """
        d, moves = self._d, self.law.moves
        assert moves
        recovery = moves.set_points.recovery @ self.deviation[: d.depth]
        states = model.predicted[:, : d.n] + recovery
        excess = states - clip(states, *(model.limits + model.bounds)[:, : d.n] / 2)
        feedback = wanted - self.motion.history.u - self._load
        return [needed_share(excess, -recovery), needed_share(wanted - allowed, -feedback)]

    def _give_way(self, wanted: Array, previous: Array) -> Array:
        """Drag the model as far to a plant that was pushed as it takes to keep the limits.

        Return the law's input after that.
        """
        d, model, was_far = self._d, self.motion.model, self._was_far
        distance = largest(self.deviation[: d.n] / self._near)
        self._was_far, self._is_dragged = distance > 1, False
        if not (model and was_far and self._was_far):  # one wild measurement is no push
            return wanted
        allowed = self.limits.clip(wanted, previous, self.law.dt)
        for_states, for_inputs = self._needed_shares(model, wanted, allowed)
        share, self._is_dragged = min(max(for_states, for_inputs), 1 - 1 / distance), for_inputs > 0
        if not share:
            return wanted
        gaps = self.past.rows - self.motion.history.rows
        gaps[:, d.angles] = wrap(gaps[:, d.angles])
        gaps[:, d.n :] -= self._load
        self.motion.drag(gaps, share)
        self.motion.steer(self._now, self._clearance)
        return self._law_input()

    def _advance_the_model(self, x: Array, now: float, missed: int) -> None:
        """Bring it to the step at `now`, through those that had no measurement."""
        motion, dt = self.motion, self.law.dt
        if not motion.begun:
            motion.begin(x, now)
            missed = 0
        for age in range(min(missed, BRIDGE), 0, -1):
            motion.steer(now - age * dt, self._clearance)
            motion.advance()
        motion.steer(now, self._clearance)
        if self._swap.left > 0 and motion.model:
            history = motion.history
            history.u[:] = self._swap.eased("model", history.u, history.rows[1, self._d.n :])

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
        motion, past, was_begun = self.motion, self.past, self.motion.begun
        self._advance_the_model(x, now, missed)
        if past.empty:
            past.rows[:] = np.append(x, motion.history.rows[1, self._d.n :])
        past.x[:], self._now = x, now
        try:
            wanted = self._law_input()
            if not is_finite(wanted):
                raise DataError(f"the input overflows at {x}, far outside the data")
        except ValueError:
            if not (was_begun and is_finite(motion.history.rows[0])):
                motion.phase = Phase.UNMEASURED
            raise
        self.wanted = self._give_way(wanted, previous) + added
        if self._swap.left > 0:
            self.wanted = self._swap.eased("command", self.wanted, previous)
            self._swap.left -= 1
        u = past.u[:] = self.limits.clip(self.wanted, previous, seconds or self.law.dt)
        return u

    def advance(self, *, integrates: bool = True) -> None:
        """Finish the step of the last `command`, which need not wait for this."""
        motion, past, n = self.motion, self.past, self._d.n
        self.planned = motion.history.rows[0].copy()
        motion.advance()
        self.observer.observe(past.x, self.deviation, past.u - self.planned[n:], motion.history.x)
        if self._integrated and integrates:
            step = (0 if self._is_dragged else self.law.dt) * self.deviation[self._integrated]
            # Anti-windup: an integrator rests while it would push further into a limit.
            step *= (self.wanted - past.u).dot(self._integral_gain) * step <= 0
            summed = self.integrals + step
            self._integrate(self.observer.unwound(summed) if self.law.planning else summed)
        past.advance()
        past.empty = False
        offset = np.concatenate((self.deviation[:n], self.observer.load))
        self._offset += self.observer.share * (offset - self._offset)
        self._note_the_clearance()
        self.prepare()

    def _note_the_clearance(self) -> None:
        n, self._clearance = self._d.n, OUTWARDS * self._offset
        remembered = (1 - FORGETTING * self.observer.share) * self._strays
        self._strays = np.maximum(self._clearance[:, :n], remembered)
        self._clearance[:, :n] = STRAYS * self._strays + NOISE * self.law.error

    def prepare(self) -> None:
        """Do as much of the next step as needs no measurement."""
        self.motion.steer(self._now + self.law.dt, self._clearance)
