"""The owner's joint_trajectory_controller: how it gets the robot back, and how well it tracks."""

from typing import NamedTuple

import numpy as np

from ..numerics import TURN, Array, wrap

_KNOT = 0.02
"""Seconds between the points of a trajectory that the owner's controller is sent."""
_FADED, _LEAST, _MOST = 5.0, 1.0, 60.0
"""An offset is over after so many time constants; and lasts between these seconds."""
_BRAKING = 0.3


class Route(NamedTuple):
    """Positions and speeds at some times, from 0 on: (times, joints) each."""

    times: Array
    q: Array
    v: Array

    def at(self, times: Array) -> tuple[Array, Array]:
        """Return the positions and the speeds. Between two rows, the acceleration is constant."""
        times = np.clip(times, 0, self.times[-1])
        rows = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        since = (times - self.times[rows])[:, None]
        share = since / np.diff(self.times)[rows, None]
        v = self.v[rows] + share * (self.v[rows + 1] - self.v[rows])
        return self.q[rows] + since * (self.v[rows] + v) / 2, v

    @classmethod
    def resting(cls, q: Array) -> "Route":
        """Return the route that stays at a pose."""
        return cls(np.array([0.0, _LEAST]), np.array([q, q]), np.zeros((2, len(q))))

    def braking(self, time: float) -> "Route":
        """Return the route that leaves this one at some time, and comes to rest."""
        (q,), (v,) = self.at(np.array([time]))
        times = np.array([0.0, _BRAKING])
        return Route(times, np.array([q, q + v * _BRAKING / 2]), np.array([v, 0 * v]))


class Owner(NamedTuple):
    """Its gains have one value for each joint. Under an effort, ``u = p e + i int(e) + d e'``."""

    name: str
    interface: str
    p: Array
    i: Array

    def taking_over(self, route: Route, command: Array | None) -> Route:
        """Return the reference under which it goes on from our last command, and follows a route.

        It starts with an empty integrator, so under an effort the robot would sag by ``u / p``.
        The reference is raised by that, and comes down as the integrator takes the load.
        """
        offset, rate = np.zeros((2, len(self.p)))
        if command is not None and self.interface == "position":
            offset = command - route.q[0]
        elif command is not None and self.interface == "effort":
            np.divide(command, self.p, out=offset, where=self.p > 0)
            np.divide(self.i, self.p, out=rate, where=self.p > 0)
        end, slowest = route.times[-1], rate[rate > 0].min(initial=np.inf)
        times = np.linspace(0, end, round(end / _KNOT) + 1 if route.v.any() else 21)
        if (faded := min(_FADED / slowest, _MOST)) > end + _KNOT:
            times = np.append(times, np.linspace(end, faded, 11)[1:])
        q, v = route.at(times)
        left = offset * np.exp(-np.outer(times, rate))
        left[-1] = np.where(rate > 0, 0.0, offset)
        v = v - rate * left
        return Route(times, q + left, v)


class Comparison:
    """Measures the owner's controller along a route that starts at the stamp `start`."""

    def __init__(self, route: Route, scored: tuple[float, float], start: float) -> None:
        self.route, self._scored, self._start = route, scored, start
        self.time = 0.0
        """Of the last measurement, along the route."""
        self._times: list[float] = []
        self._positions: list[list[float]] = []

    @property
    def is_over(self) -> bool:
        """Whether the route has ended."""
        return bool(self.time > self.route.times[-1])

    def hear(self, q: list[float], stamp: float) -> None:
        """Note the joints' positions."""
        self.time = stamp - self._start
        if self._scored[0] <= self.time <= self._scored[1] and np.isfinite(q).all():
            self._times.append(self.time)
            self._positions.append(q)

    def errors(self, wraps: list[int]) -> list[float] | None:
        """Return each joint's RMS error; None unless the robot has run the whole route."""
        if not (self.is_over and self._times):
            return None
        asked = self.route.at(np.array(self._times))[0]
        errors = self._positions - asked
        errors[:, wraps] = wrap(errors[:, wraps])
        if (np.ptp(asked + errors, axis=0) < np.ptp(asked, axis=0) / 2).any():
            return None  # it has refused the trajectory, or the robot was paused
        return list(np.sqrt(np.mean(errors**2, axis=0)).tolist())


def on_the_turn_of(route: Route, q: Array, wraps: list[int]) -> Route:
    """Return a route whose wrapping joints start within half a turn of a pose."""
    turns = np.zeros(len(q))
    turns[wraps] = TURN * np.round((q - route.q[0])[wraps] / TURN)
    return route._replace(q=route.q + turns)
