"""The limits on a plant's inputs, their rates and its states."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import OptionError
from ..numerics import TURN, Array, clip
from ..options import LimitOptions, ranges, rates


@dataclass(frozen=True, eq=False)
class Limits:
    """Each is infinite where there is none."""

    inputs: Array
    """The lowest and highest value of each input."""
    rates: Array
    """The fastest change of each input, per second."""
    states: Array
    """The lowest and highest value of each state."""

    @classmethod
    def of(cls, options: LimitOptions, n: int, p: int) -> "Limits":
        """Check the options against the numbers of states, 0 if that is unknown, and inputs."""
        states = options.state_limits
        if states and options.joints:  # the robot may publish no velocities
            states = states[:n]
        return cls(
            ranges("input_limits", options.input_limits, p),
            rates(options.rate_limits, p),
            ranges("state_limits", states, n) if n else np.zeros((2, 0)),
        )

    def within(self, other: "Limits") -> "Limits":
        """Return the tighter of each two limits."""
        both = {}
        for name in ("inputs", "states"):
            ours, theirs = getattr(self, name), getattr(other, name)
            both[name] = np.array([np.maximum(ours[0], theirs[0]), np.minimum(ours[1], theirs[1])])
            if (both[name][0] >= both[name][1]).any():
                raise OptionError(f"{name[:-1]}_limits do not overlap with those of the gain")
        return Limits(rates=np.minimum(self.rates, other.rates), **both)

    def clip(self, wanted: Array, previous: Array, seconds: float) -> Array:
        """Return the nearest command that respects the rates and the magnitudes."""
        reach = self.rates * seconds
        return clip(clip(wanted, previous - reach, previous + reach), *self.inputs)

    def states_near(self, x: Array, angles: tuple[int, ...]) -> Array:
        """Return the states' limits. Those of an angle wrap to `x`, unless they span a turn."""
        found = self.states.copy()
        for i in angles:
            if found[1, i] - found[0, i] < TURN:
                found[:, i] += TURN * np.round((x[i] - found[:, i].mean()) / TURN)
        return found

    def turns(self, target: Array, x: Array, angles: tuple[int, ...]) -> Array:
        """Return the turns to take off a target: the short way from `x`, or that within limits."""
        found, (low, high) = np.zeros(len(x)), self.states_near(x, angles)
        for i in angles:
            if not TURN <= high[i] - low[i] < np.inf:
                centre = (low[i] + high[i]) / 2 if high[i] - low[i] < TURN else x[i]
                found[i] = TURN * np.round((target[i] - centre) / TURN)
        return found

    def require_inside(self, points: Array, states: list[int], d: Any) -> None:
        """Refuse a trajectory with a point outside the limits; `d` is the law's dictionary."""
        for column, i in zip(points.T, states, strict=True):
            low, high = self.states[:, i]
            if i in d.angles and high - low < TURN:
                column = column - TURN * np.round((column[0] - (low + high) / 2) / TURN)
            for row in np.flatnonzero((column < low) | (column > high))[:1]:
                raise OptionError(
                    f"at the trajectory's point {row}, {d.state_names[i]} = {column[row]:.4g} is "
                    f"outside state_limits, {low:g} to {high:g}"
                )

    def to_document(self) -> dict[str, Any]:
        """Return the limits as plain data, with null where there is none."""
        values = {
            "input_limits": self.inputs.T,
            "rate_limits": self.rates,
            "state_limits": self.states.T,
        }
        return {name: np.where(np.isfinite(v), v, None).tolist() for name, v in values.items()}  # type: ignore[call-overload]

    @classmethod
    def from_document(cls, stored: dict[str, Any], n: int, p: int) -> "Limits":
        """Read stored limits. A controller file of version 1 has those of the inputs only."""

        def pairs(name: str, count: int) -> Array:
            listed = [
                [-np.inf if low is None else float(low), np.inf if high is None else float(high)]
                for low, high in stored[name]
            ]
            return ranges(name, listed, count)

        if stored["version"] == 1:
            return cls(pairs("input_limits", p), rates(None, p), ranges("state_limits", None, n))
        speeds = [np.inf if rate is None else float(rate) for rate in stored["rate_limits"]]
        return cls(pairs("input_limits", p), rates(speeds, p), pairs("state_limits", n))
