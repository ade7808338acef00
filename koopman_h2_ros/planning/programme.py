"""A move as a sequence of sparse quadratic programmes, solved by Clarabel.

The unknowns are each step's input and next state, so an unstable plant needs no simulation. They
are rows ``[x_(k+1), u_k]`` of an array, measured from the operating point, in units of `spans`.
"""

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from ..errors import PlanningError
from ..identification.dynamics import Dynamics
from ..numerics import Array

_ITERATIONS = 10
_EXACT, _USABLE = 1e-3, 1e-2
"""How far a plan's states may be from the model's prediction of them, to stop and to pass."""
_FIRM, _GENTLE = 1e3, 1e2
"""The price of passing a limit, and the weight of the square of passing a preference."""


def solve_qp(P: Any, q: Array, equal: tuple[Any, Array], below: tuple[Any, Array]) -> Array:
    """Minimise ``z' P z / 2 + q' z`` with ``A z == b`` for `equal` and ``<=`` for `below`."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, 60
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-7
    A = sparse.vstack([sparse.csr_matrix(equal[0]), sparse.csr_matrix(below[0])]).tocsc()
    b = np.concatenate([equal[1], below[1]])
    if not all(np.isfinite(each).all() for each in (A.data, b, q)):
        raise PlanningError("the model overflows")
    cones = [clarabel.ZeroConeT(len(equal[1])), clarabel.NonnegativeConeT(len(below[1]))]
    try:
        found = clarabel.DefaultSolver(
            sparse.triu(P, format="csc"), q, A, b, cones, settings
        ).solve()
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Clarabel is not an Exception
        raise PlanningError(f"the solver crashed ({type(error).__name__})") from None
    if not str(found.status).endswith("Solved"):
        raise PlanningError(f"the solver ended as {found.status}")
    return np.array(found.x)


@dataclass(frozen=True, eq=False)
class Move:
    """The cost and the bounds of one move."""

    past: Array
    """The rows before the first, the last of which holds the present state."""
    targets: Array
    weights: Array
    """The cost is the square of ``weights @ (row - target)``,"""
    smoothing: Array
    """and of ``smoothing @ (row - the row before)``."""
    settling: float
    """The factor on the first at the last step; the plan is also made to end at rest."""
    limits: Array
    """The range of each row, (2, steps, signals). That of a state yields if it must."""
    rates: Array
    preferred: Array
    """The same for the states, as a wish."""


class Programme:
    """The quadratic programmes of one move, which differ only in the model's linearisation."""

    def __init__(self, move: Move, spans: Array, delays: int) -> None:
        self._move, self._spans = move, spans
        (steps, m), n = move.targets.shape, move.preferred.shape[2]
        self._n, size = n, steps * m
        places = np.arange(size).reshape(steps, m)
        # Two slacks for each step follow the rows: one for the limits, one for the wishes.
        self._size = size + 2 * steps
        grow = sparse.eye(size, self._size, format="csr")
        change = grow - sparse.eye(size, self._size, -m, format="csr")
        before = np.pad(move.past[-1], (0, size - m))
        emphasis = np.append(np.ones(steps - 1), move.settling)
        ending = (np.arange(steps) >= steps - delays - 2) * move.settling
        values = sparse.kron(sparse.diags(emphasis), move.weights.T @ move.weights)
        changes = sparse.kron(sparse.eye(steps), move.smoothing.T @ move.smoothing)
        changes = changes + sparse.diags(np.repeat(ending**2, m))
        slacks = np.repeat([0.0, 1.0, _GENTLE], [size, steps, steps])
        self._P = grow.T @ values @ grow + change.T @ changes @ change + sparse.diags(slacks)
        self._q = -grow.T @ (values @ move.targets.ravel()) - change.T @ (changes @ before)
        self._q[size : size + steps] = _FIRM
        firm, gentle = (
            sparse.csr_matrix(
                (
                    np.ones(steps * n),
                    (places[:, :n].ravel(), np.repeat(first + np.arange(steps), n)),
                ),
                shape=grow.shape,
            )
            for first in (size, size + steps)
        )
        wishes = np.pad(move.preferred, ((0, 0), (0, 0), (0, m - n)), constant_values=np.nan)
        rates = np.tile(np.append(np.full(n, np.inf), move.rates), steps)
        sides = [
            (grow - firm, move.limits[1]),
            (-grow - firm, -move.limits[0]),
            (grow - gentle, wishes[1]),
            (-grow - gentle, -wishes[0]),
            (change, rates + before),
            (-change, rates - before),
            (-sparse.eye(steps, self._size, size, format="csr"), np.zeros(steps)),
        ]
        bounds = np.concatenate([bound.ravel() for _, bound in sides])
        finite = np.isfinite(bounds)
        self._below = (
            sparse.vstack([rows for rows, _ in sides], format="csr")[finite],
            bounds[finite],
        )

    def _places(self, model: Dynamics) -> Any:
        """Return where each step's v lies among the past and the unknown rows, flattened."""
        d, (steps, m) = model.signals, self._move.targets.shape
        states = [-lag * m + np.arange(d.n) for lag in range(d.delays + 1)]
        inputs = [-lag * m + np.arange(d.n, m) for lag in (*range(d.delays), -1)]
        now = m * (len(self._move.past) - 1 + np.arange(steps))
        return np.concatenate(states + inputs)[:, None] + now

    def solve(self, model: Dynamics, rows: Array) -> Array:
        """Return the best rows that follow `model`, starting from a guess."""
        past, n, (steps, m) = self._move.past, self._n, rows.shape
        places = self._places(model)
        sizes, scale = self._spans[places[:, 0] % m], self._spans[:n]
        shape = (steps, n, model.width)
        columns = np.broadcast_to(places.T[:, None] - past.size, shape)
        equations = np.broadcast_to(np.arange(steps * n).reshape(steps, n, 1), shape)
        unknown, own = columns >= 0, np.arange(steps * m).reshape(steps, m)[:, :n].ravel()
        at = np.append(equations[unknown], range(steps * n)), np.append(columns[unknown], own)
        for iteration in range(_ITERATIONS + 1):
            v = np.concatenate([past, rows]).ravel()[places] * sizes[:, None]
            defects = model.step(v).T / scale - rows[:, :n]
            worst = np.abs(defects).max()
            if iteration and (worst < _EXACT or iteration == _ITERATIONS):
                break
            slopes = model.slopes(v, sizes) * sizes / scale[:, None]
            entries = np.append(slopes[unknown], -np.ones(steps * n))
            A = sparse.csr_matrix((entries, at), shape=(steps * n, self._size))
            z = np.pad(rows.ravel(), (0, 2 * steps))
            # Later steps are held ever closer to the one before, so that they do not cycle.
            near = (iteration > 1) * 1e-3 * 4.0**iteration * (np.arange(self._size) < rows.size)
            P, q = self._P + sparse.diags(near), self._q - near * z
            z = solve_qp(P, q, (A, A @ z - defects.ravel()), self._below)
            rows = z[: rows.size].reshape(steps, m)
        if not worst < _USABLE:
            raise PlanningError("no plan was found that follows the model")
        return rows
