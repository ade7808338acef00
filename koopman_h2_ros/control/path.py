"""The held states as functions of time, into which each new trajectory is spliced."""

from dataclasses import dataclass, replace
from math import comb
from typing import Any

import numpy as np

from ..errors import OptionError
from ..numerics import Array
from .references import MAX_POINTS

_POWERS = np.arange(6)
_SLOPES = np.array([np.ones(len(_POWERS)), _POWERS, 0 * _POWERS])
_EXPONENTS = np.maximum(_POWERS - np.arange(3.0)[:, None], 0)
"""A power's value, its slope and zero are the first times the time to the power of the second."""


def _polynomials(times: Array, knots: Array) -> Array:
    """Return the (times, 6, states) coefficients from each knot on; the last knot is held.

    Two neighbours are joined by a line, by a cubic if both have velocities, or by a quintic if
    both have accelerations too.
    """
    scales = np.diff(times)[:, None, None] ** _POWERS[:, None]
    (p, v, a), (q, w, b) = (np.moveaxis(k * scales[:, :3], 1, 0) for k in (knots[:-1], knots[1:]))
    rise, found = q - p, np.zeros((len(times), 6, knots.shape[2]))
    for curve in (
        (rise,),
        (v, 3 * rise - 2 * v - w, v + w - 2 * rise),
        (
            v,
            a / 2,
            10 * rise - 6 * v - 4 * w - (3 * a - b) / 2,
            8 * v + 7 * w - 15 * rise + (3 * a - 2 * b) / 2,
            6 * rise - 3 * v - 3 * w - (a - b) / 2,
        ),
    ):
        known = ~np.isnan(curve[-1])[:, None]
        np.copyto(found[:-1, 1 : len(curve) + 1], np.stack(curve, axis=1), where=known)
    found[:-1] /= scales
    found[:, 0] = knots[:, 0]
    return found


@dataclass(frozen=True, eq=False)
class Path:
    """Polynomials in the time since their `origins`, each in force from its entry in `begins`."""

    begins: Array
    origins: Array
    coefficients: Array
    coast: Array | float = 0.0
    coast_until: float = -np.inf
    """Until this time, the path looks as if it went on past its end at the speed `coast`."""

    @classmethod
    def through(cls, times: Array, knots: Array) -> "Path":
        """Join (times, 3, states) values, velocities and accelerations, NaN where unknown."""
        with np.errstate(all="ignore"):
            coefficients = _polynomials(times, knots)
        if not np.isfinite(coefficients).all():
            raise OptionError("the trajectory's times are too close together")
        return cls(times, times, coefficients)

    @property
    def end(self) -> float:
        """The time from which the path is constant."""
        return float(self.begins[-1])

    def _pieces(self, times: Array) -> Any:
        return self.begins[1:].searchsorted(times, "right")

    def at(self, times: Array) -> Array:
        """Return a row of values for each time."""
        pieces = self._pieces(times)
        powers = (times - self.origins[pieces])[:, None, None] ** _POWERS
        return np.asarray((powers @ self.coefficients[pieces])[:, 0])

    def slopes(self, times: Array) -> Array:
        """Return a row of velocities for each time."""
        pieces = self._pieces(times)
        powers = (times - self.origins[pieces])[:, None, None] ** _POWERS[:-1] * _POWERS[1:]
        return np.asarray((powers @ self.coefficients[pieces, 1:])[:, 0])

    def ahead(self, now: float, offsets: Array) -> Array:
        """Return the values that are expected at some times from `now`."""
        times = now + offsets
        beyond = (
            np.maximum(times - self.end, 0)[:, None] * self.coast if now < self.coast_until else 0
        )
        return self.at(times) + beyond

    def coasting(self, times: Array, knots: Array, most: float, streams: bool) -> "Path":
        """Have a last point be passed at its speed for a moment, since more may be coming.

        If it has no speed but `streams`, that is the slope of the last line.
        """
        last = float(times[-1] - times[-2:][0]) or most
        slope = (knots[-1, 0] - knots[-2:][0, 0]) / last * streams
        coast = np.where(np.isnan(knots[-1, 1]), slope, knots[-1, 1])
        return replace(self, coast=coast, coast_until=times[-1] + min(last, most))

    def knot(self, time: float) -> Array:
        """Return the values and the velocities at one time, and accelerations of zero."""
        piece = self.begins[1:].searchsorted(time, "right")
        return np.asarray(
            (_SLOPES * float(time - self.origins[piece]) ** _EXPONENTS).dot(
                self.coefficients[piece]
            )
        )

    def since(self, time: float) -> "Path":
        """Return the path without its past."""
        first = int(self._pieces(np.array(time)))
        begins = np.append(time, self.begins[first + 1 :])
        return Path(begins, self.origins[first:], self.coefficients[first:])

    def then(self, other: "Path") -> "Path":
        """Return the path that gives way to another where that begins."""
        kept = self.begins < other.begins[0]
        if kept.sum() > MAX_POINTS:
            raise OptionError(f"over {MAX_POINTS:,} points are waiting; send trajectories later")
        parts = (
            (self.begins, other.begins),
            (self.origins, other.origins),
            (self.coefficients, other.coefficients),
        )
        return Path(*(np.concatenate([ours[kept], theirs]) for ours, theirs in parts))  # type: ignore[arg-type]

    def joined_from(self, knot: Array, seconds: float) -> "Path":
        """Return the path that starts at a knot instead, and merges into this one in that time."""
        start = self.begins[0]
        gap = np.array([knot - self.knot(start), 0 * knot])
        gap[:, 2] = np.nan
        cubic = _polynomials(np.array([0, seconds]), gap)[0]
        early = self.begins < start + seconds
        ages = (self.origins[early] - start)[:, None, None] ** np.abs(_POWERS - _POWERS[:, None])
        shifts = ages * [[comb(old, new) for old in _POWERS] for new in _POWERS]
        merging = self.coefficients[early] + shifts @ cubic
        return Path(self.begins[early], self.origins[early], merging).then(
            self.since(start + seconds)
        )

    def mapped(self, matrix: Array, offset: Array) -> "Path":
        """Return the path of ``matrix @ values + offset``."""
        coefficients = self.coefficients @ matrix.T
        coefficients[:, 0] += offset
        coast = matrix @ np.broadcast_to(self.coast, matrix.shape[1])
        return replace(self, coefficients=coefficients, coast=coast)
