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
    speeds: Array
    """For `joints`: the top speed of each, whether it is measured or not,"""
    accelerations: Array
    """and its highest acceleration."""

    @classmethod
    def of(cls, options: LimitOptions, n: int, p: int) -> "Limits":
        """Check the options against the numbers of states, 0 if that is unknown, and inputs."""
        states, inputs = options.state_limits, ranges("input_limits", options.input_limits, p)
        changes, speeds = rates("rate_limits", options.rate_limits, p), np.full(p, np.inf)
        accelerations = rates("acceleration_limits", options.acceleration_limits, p)
        if states and options.joints:  # the robot may publish no velocities
            speeds, states = np.abs(states[len(options.joints) :]).min(axis=1), states[:n]
        if options.command_interface == "velocity":
            speeds = np.minimum(speeds, np.abs(inputs).min(axis=0))
            changes = np.minimum(changes, accelerations)
        elif options.command_interface == "position":
            speeds = np.minimum(speeds, changes)
        bounds = ranges("state_limits", states, n) if n else np.zeros((2, 0))
        return cls(inputs, changes, bounds, np.where(speeds > 0, speeds, np.inf), accelerations)

    def within(self, other: "Limits") -> "Limits":
        """Return the tighter of each two limits."""
        both = {}
        for name in ("inputs", "states"):
            ours, theirs = getattr(self, name), getattr(other, name)
            both[name] = np.array([np.maximum(ours[0], theirs[0]), np.minimum(ours[1], theirs[1])])
            if (both[name][0] >= both[name][1]).any():
                raise OptionError(f"{name[:-1]}_limits do not overlap with those of the gain")
        for name in ("rates", "speeds", "accelerations"):
            both[name] = np.minimum(getattr(self, name), getattr(other, name))
        return Limits(**both)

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

    def to_document(self, joints: bool = False) -> dict[str, Any]:
        """Return the limits as plain data, with null where there is none."""
        values = {
            "input_limits": self.inputs.T,
            "rate_limits": self.rates,
            "state_limits": self.states.T,
        }
        if joints:
            values |= {"speed_limits": self.speeds, "acceleration_limits": self.accelerations}
        return {name: np.where(np.isfinite(v), v, None).tolist() for name, v in values.items()}  # type: ignore[call-overload]

    @classmethod
    def from_document(cls, stored: dict[str, Any], n: int, p: int) -> "Limits":
        """Read stored limits."""

        def pairs(name: str, count: int) -> Array:
            listed = [
                [-np.inf if low is None else float(low), np.inf if high is None else float(high)]
                for low, high in stored[name]
            ]
            return ranges(name, listed, count)

        def highest(name: str) -> Array:
            listed = [np.inf if value is None else float(value) for value in stored[name]]
            return rates(name, listed, p)

        states = pairs("state_limits", n)
        of_joints = highest("speed_limits"), highest("acceleration_limits")
        return cls(pairs("input_limits", p), highest("rate_limits"), states, *of_joints)
