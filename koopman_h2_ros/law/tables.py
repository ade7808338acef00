"""The stored tables with which the reference model is steered. `synthesis.tables` makes them.

All is measured from the operating point. The model is linear but for a *residual* d:
``x+ = linear @ [history; u] + d``. The tables act on ``z = [history; references; residuals]``,
where the last two are given at the `knots`, some steps ahead.
"""

from base64 import b64decode, b64encode
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from ..documents import read_array
from ..numerics import Array
from ..options import MAX_DELAYS
from ..options.declaration import boolean, integer, number
from .setup import Setup


def interpolation(knots: Array, steps: Array, points: int) -> Array:
    """Return the weights on `knots` that give values at `steps`, each from that many neighbours.

    Past the last knot, its value holds.

    >>> interpolation(np.array([0, 4]), np.array([1, 3]), 2).tolist()
    [[0.75, 0.25], [0.25, 0.75]]
    """
    points, steps = min(points, len(knots)), np.minimum(steps, knots[-1])
    first = np.clip(np.searchsorted(knots, steps, "right") - points // 2, 0, len(knots) - points)
    weights = np.zeros((len(steps), len(knots)))
    for own in range(points):
        others = knots[first + np.delete(np.arange(points), own)[:, None]]
        factors = (steps - others) / (knots[first + own] - others)
        weights[np.arange(len(steps)), first + own] = factors.prod(axis=0)
    return weights


@dataclass(frozen=True, eq=False)
class Tables:
    """For n states, of which m are held, and p inputs."""

    lifted: bool
    """Whether the residual has the terms of the lifted model, or only a constant."""
    relaxation: float
    """The share by which the predicted residuals move towards their new values in a step."""
    delays: int
    entries: tuple[int, ...]
    """The entries of ``[history; u]`` that the residual depends on: the terms', then the angles."""
    knots: Array
    linear: Array
    """(n, history + p + 1); the last column is the residual's constant."""
    slope: Array
    """(n, entries): the part of the terms that `linear` holds already."""
    rest: Array
    """(n + p, m + n): the state and input of a rest, from its held states and its residual."""
    stop: Array
    """(1 or knots, m, history + n): the references under which the model brakes at least cost."""
    prediction: Array
    """(some steps, n + 2 p, z): the next state, the input and its change; the first step is now."""
    arguments: Array
    """(1 or knots, entries, z): the `entries` at the knots of the next step."""
    recovery: Array
    """(the same steps, n, the law's history): how the feedback takes a deviation back."""
    headroom: Array
    """(n + 2 p,): the share of the way from rest to each limit that is left to the feedback."""

    def to_document(self) -> dict[str, Any]:
        """Return plain data. An array is packed, since a node reads it between two steps."""
        found = {item.name: getattr(self, item.name) for item in fields(self)}
        return found | {
            name: {"shape": a.shape, "float64": b64encode(a.astype("<f8").tobytes()).decode()}
            for name, a in found.items()
            if isinstance(a, np.ndarray)
        }

    @classmethod
    def from_document(cls, stored: dict[str, Any], setup: Setup) -> "Tables":
        """Read stored tables, and check that they fit the law."""

        def array(name: str, *shape: int) -> Array:
            packed = np.frombuffer(b64decode(stored[name]["float64"]), "<f8")
            return read_array(packed.reshape(stored[name]["shape"]), *shape)

        n, p, m = setup.loop.n, setup.loop.p, len(setup.held)
        lifted, delays = boolean(stored["lifted"]), integer(1, MAX_DELAYS)(stored["delays"])
        depth, knots = n + (n + p) * delays, array("knots", -1)
        entries = tuple(map(integer(0, depth + p - 1), stored["entries"]))
        stop = array("stop", -1, m, depth + n)
        residuals = len(knots) if entries else 1
        width = depth + len(stop) * m + residuals * n
        prediction = array("prediction", -1, n + 2 * p, width)
        terms = setup.models.best.terms.entries * lifted
        if len(entries) != len(terms) + len(setup.loop.angles) or len(stop) not in (1, len(knots)):
            raise ValueError("its tables do not belong to its models")
        return cls(
            lifted,
            number(0, 1)(stored["relaxation"]),
            delays,
            entries,
            knots,
            array("linear", n, depth + p + 1),
            array("slope", n, len(entries)),
            array("rest", n + p, m + n),
            stop,
            prediction,
            array("arguments", residuals, len(entries), width),
            array("recovery", len(prediction), n, setup.loop.depth),
            array("headroom", n + 2 * p),
        )


class Moves(NamedTuple):
    """The tables for each kind of goal."""

    set_points: Tables
    trajectories: Tables
