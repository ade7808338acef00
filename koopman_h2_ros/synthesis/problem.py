"""The generalised plant of an H2 problem, and its Lyapunov equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import matrix_balance

from ..errors import OptionError
from ..identification.observables import MAX_OBSERVABLES
from ..numerics import Array, nonzero, symmetric, transpose


def as_matrix(name: str, value: ArrayLike, rows: int | None = None) -> Array:
    """Return `value` as a finite matrix; a vector of `rows` entries is a column."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise OptionError(f"{name} is not a matrix of real numbers: {error}") from None
    array = array[:, None] if array.shape == (rows,) else np.atleast_2d(array)
    if array.ndim != 2 or array.size == 0 or rows not in (None, len(array)):
        wanted = "a matrix" if rows is None else f"a matrix of {rows} rows"
        raise OptionError(f"{name} has shape {array.shape}; it must be {wanted}")
    if not np.isfinite(array).all():
        raise OptionError(f"{name} holds a NaN or an infinity; every entry must be finite")
    return array


@dataclass(frozen=True)
class Problem:
    """``g+ = A g + B u + Bw w``, ``z = Cz g + Dzu u``; A, B and Bw are stacks of vertices."""

    A: Array
    B: Array
    Bw: Array
    Cz: Array
    Dzu: Array
    scale: Array | None = None
    """The typical size of each observable, where data tells it."""
    hidden: int = 0
    """How many entries at the end of the state the gain does not see, and has no columns for."""
    box: tuple[int, ...] = ()
    """Where the vertices are the corners of a box, its shape; else they span their convex hull."""

    @classmethod
    def checked(cls, vertices: Any, Bw: ArrayLike, Cz: ArrayLike, Dzu: ArrayLike) -> "Problem":
        """Build a problem from a caller's matrices."""
        try:
            listed = [tuple(vertex) for vertex in vertices]
        except TypeError:
            listed = []
        if not listed or any(len(vertex) not in (2, 3) for vertex in listed):
            raise OptionError("vertices must be a non-empty list of (A, B) or (A, B, Bw)")
        size = len(as_matrix("A", listed[0][0]))
        if size > MAX_OBSERVABLES:
            raise OptionError(f"too large: {size} observables, and the limit is {MAX_OBSERVABLES}")
        stacks = []
        for position, name in enumerate(("A", "B", "Bw")):
            matrices = [as_matrix(name, (*vertex, Bw)[position], size) for vertex in listed]
            if len({matrix.shape for matrix in matrices}) > 1:
                raise OptionError(f"the vertices differ in the shape of {name}")
            stacks.append(np.array(matrices))
        A, B, disturbance = stacks
        C = as_matrix("Cz", Cz)
        D = as_matrix("Dzu", Dzu, len(C))
        if A.shape[2] != size or C.shape[1] != size or D.shape[1] != B.shape[2]:
            raise OptionError(
                f"the shapes disagree: A {A.shape[1:]} must be square, Cz {C.shape} needs as many "
                f"columns as A, and Dzu {D.shape} as many as B {B.shape[1:]}"
            )
        if not disturbance.any() or not (C.any() or D.any()):
            raise OptionError("Bw, or Cz with Dzu, is all zeros, so that every gain costs nothing")
        return cls(A, B, disturbance, C, D)

    @property
    def size(self) -> int:
        """The number of observables."""
        return int(self.A.shape[1])

    @property
    def shape(self) -> tuple[int, ...]:
        """The set of models as a product of simplices: the number of vertices of each."""
        return self.box or (len(self.A),)

    @property
    def seen(self) -> int:
        """The number of the gain's columns."""
        return self.size - self.hidden

    def padded(self, S: Array) -> Array:
        """Return the gain with zeros for the hidden entries."""
        return np.hstack([S, np.zeros((len(S), self.hidden))]) if self.hidden else S

    def input_scale(self) -> Array:
        """Return the size of each input that matters as much as a typical state."""
        scaled = self.normalised()
        return scaled.gain[:, 0] * (1.0 if self.scale is None else self.scale[0])

    def closed(self, S: Array) -> tuple[Array, Array]:
        """Return the closed loop's F, at each vertex, and Z: ``g+ = F g``, ``z = Z g``."""
        S = self.padded(S)
        return self.A + self.B @ S, self.Cz + self.Dzu @ S

    def at(self, alphas: Array) -> "Problem":
        """Return the problem whose vertices are the given convex combinations of these."""
        A, B, Bw = (np.tensordot(alphas, stack, 1) for stack in (self.A, self.B, self.Bw))
        return replace(self, A=A, B=B, Bw=Bw, box=())

    @staticmethod
    def joined(parts: Sequence["Problem"]) -> "Problem":
        """Return the convex hull of problems that differ in their vertices only."""
        A, B, Bw = (np.concatenate([getattr(p, name) for p in parts]) for name in ("A", "B", "Bw"))
        return replace(parts[0], A=A, B=B, Bw=Bw, box=())

    def centre(self) -> "Problem":
        """Return the problem of the mean vertex."""
        return self.at(np.full((1, len(self.A)), 1 / len(self.A)))

    def _balance(self) -> Array:
        size = self.size
        system = np.zeros((size + 1, size + 1))
        system[:size, :size] = np.abs(self.A).max(axis=0) * (1 - np.eye(size))
        system[:size, size] = np.abs(self.Bw).max(axis=(0, 2))
        system[size, :size] = np.abs(self.Cz).max(axis=0)
        scale = matrix_balance(system, permute=False, separate=True)[1][0]
        return scale[:size] / scale[size]

    def normalised(self, *, states: bool = True) -> "Scaled":
        """Return the same problem in units where its numbers are near one."""
        g: Array = np.ones(self.size)
        if states:
            g = self._balance() if self.scale is None else self.scale
        B, Bw, Cz = self.B / g[:, None], self.Bw / g[:, None], self.Cz * g
        w = float(np.abs(Bw).max()) or 1.0
        z = float(np.abs(Cz).max()) or 1.0
        u = 1 / nonzero(np.maximum(np.abs(self.Dzu).max(axis=0) / z, np.abs(B).max(axis=(0, 1))))
        A, Dzu = self.A * g / g[:, None], self.Dzu * u / z
        problem = Problem(A, B * u, Bw / w, Cz / z, Dzu, None, self.hidden, self.box)
        return Scaled(problem, u[:, None] / g[: self.seen], (w * z) ** 2)


@dataclass(frozen=True)
class Scaled:
    """A rescaled problem, and the factors that take its gain and cost back."""

    problem: Problem
    gain: Array
    cost: float


class Lyapunov:
    """Solves the Lyapunov equations of a stack of matrices F, by repeated squaring."""

    def __init__(self, F: Array) -> None:
        self._powers: list[Array] = []
        self.stable = False
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(36):
                largest = np.abs(F).max()
                if self._powers and not 1e-10 < largest < 1e30:
                    self.stable = bool(largest < 1)
                    break
                self._powers.append(F)
                F = F @ F

    def cost_to_go(self, M: Array) -> Array:
        """Return P with ``P = F' P F + M``; `M` is a stack, or common to all."""
        for power in self._powers:
            M = M + transpose(power) @ M @ power
        return symmetric(M)

    def gramian(self, M: Array) -> Array:
        """Return Q with ``Q = F Q F' + M``."""
        for power in self._powers:
            M = M + power @ M @ transpose(power)
        return symmetric(M)
