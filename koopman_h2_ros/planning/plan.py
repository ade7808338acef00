"""A plan, and the request for one. States and inputs are in the plant's own units."""

from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np

from ..identification.observables import Dictionary
from ..numerics import Array

M = TypeVar("M", bound="_Message")


@dataclass(frozen=True, eq=False)
class _Message:
    """Plain data that can cross to the planner's process."""

    def to_document(self) -> dict[str, Any]:
        """Return the fields, with arrays marked as such."""
        return {item.name: _pack(getattr(self, item.name)) for item in fields(self)}

    @classmethod
    def from_document(cls: type[M], stored: dict[str, Any]) -> M:
        """Rebuild from `to_document`."""
        return cls(**{name: _unpack(value) for name, value in stored.items()})


def _pack(value: Any) -> Any:
    if isinstance(value, Plan):
        return {"plan": value.to_document()}
    if isinstance(value, np.ndarray):
        return {"shape": value.shape, "hex": value.astype(float).tobytes().hex()}
    return value


def _unpack(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "plan" in value:
        return Plan.from_document(value["plan"])
    return np.frombuffer(bytearray.fromhex(value["hex"])).reshape(value["shape"])


@dataclass(frozen=True, eq=False)
class Plan(_Message):
    """Row i of `x` and `u` is for step ``first + i``. Before and after them, the plant rests."""

    first: int
    x: Array
    u: Array
    final: bool = True
    """Whether it ends where its goal does, so that no further plan is needed."""
    notes: tuple[str, ...] = ()
    """Where it falls short of its goal."""

    @property
    def last(self) -> int:
        """The step of the last row."""
        return self.first + len(self.x) - 1

    def rows(self, start: int, stop: int) -> tuple[Array, Array]:
        """Return the states and the inputs of some steps."""
        rows = np.clip(np.arange(start, stop) - self.first, 0, len(self.x) - 1)
        return self.x[rows], self.u[rows]

    def cut(self, start: int, stop: int) -> "Plan":
        """Return the part for some steps."""
        return Plan(start, *self.rows(start, stop))

    def histories(self, d: Dictionary, start: int, stop: int) -> Array:
        """Return the history of each step as a column, measured from the operating point."""
        x, u = self.rows(start - d.delays, stop)
        x, u, lags = (x - d.x0).T, (u - d.u0).T, range(d.delays + 1)
        ages = [slice(d.delays - lag, x.shape[1] - lag) for lag in lags]
        return np.concatenate([x[:, age] for age in ages] + [u[:, age] for age in ages[1:]])


@dataclass(frozen=True, eq=False)
class Request(_Message):
    """What to plan, from step `start` on."""

    start: int
    previous: Plan
    """The plan in force. The new one continues it, unless there is `measured`."""
    measured: Plan | None
    """What the plant did up to now, the last row, which may be some steps before `start`."""
    target: Array
    """The set-point; or where the trajectory is at the horizon."""
    origin: Array
    """Where the move began, which tells on which side an overshoot lies."""
    given: list[int]
    """The states that the user gave, or that are to stay where they are."""
    path: Array | None
    """For a trajectory: the `given` states at each step from the one before `start`."""
    ends: bool
    """Whether the goal stays at `target`."""
    limits: Array
    rates: Array
    state_limits: Array
    load: Array
    """The input that the integrators supply on top of the plan."""
