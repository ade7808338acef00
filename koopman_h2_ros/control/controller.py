"""The controller that a design returns."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..documents import read_text, write_atomically
from ..errors import DataError, FormatError
from ..numerics import Array
from .law import Law
from .margins import Margins
from .regulator import Regulator


class Controller:
    """Applies ``u = S g(x)``. Get one from `design` or from `Controller.load`."""

    def __init__(self, law: Law) -> None:
        self._law = law
        self._regulator = Regulator(law)
        self._reference = law.dictionary.x0

    @property
    def bound(self) -> float:
        """The certified bound on the squared H2 norm of the models' closed loops."""
        return self._law.bound

    @property
    def margins(self) -> Margins:
        """The actuator gains and latency that are certified, and the loop's disk margins."""
        return self._law.margins

    @property
    def gain(self) -> Array:
        """S: a row for each input, and a column for each of `observables`."""
        return self._law.gain.copy()

    @property
    def observables(self) -> list[str]:
        """The name of each entry of g, then of each integrator."""
        d = self._law.dictionary
        return d.labels + [f"integral({d.state_names[i]})" for i in self._law.integral]

    @property
    def dt(self) -> float:
        """The period, in seconds, at which `step` must be called."""
        return self._law.dt

    def _state(self, name: str, value: ArrayLike) -> Array:
        n = self._law.dictionary.n
        try:
            state = np.array(value, dtype=float).ravel()
        except (TypeError, ValueError):
            raise DataError(f"{name} must be {n} numbers, not {value!r:.60}") from None
        if len(state) != n or not np.isfinite(state).all():
            raise DataError(f"{name} must be {n} finite numbers, not {state}")
        return state

    def step(self, x: ArrayLike, reference: ArrayLike | None = None) -> Array:
        """Return the input, (p,), for the measurement `x`, (n,), within `input_limits`.

        `reference` is a state to regulate to instead of the operating point. A bad
        measurement raises DataError and leaves the delay history as it was.
        """
        state = self._state("the measurement", x)
        target = self._law.dictionary.x0
        if reference is not None:
            target = self._state("the reference", reference)
        with np.errstate(all="ignore"):
            if target is not self._reference and not np.array_equal(target, self._reference):
                self._regulator.follow(target)
                self._reference = target
            u = self._regulator.propose(state)
        if not np.isfinite(u).all():
            raise DataError(f"the input overflows at {state}, far outside the data")
        u = np.clip(u, *self._law.limits)
        self._regulator.commit(u)
        return u

    def reset(self) -> None:
        """Clear the delay history and the integrators."""
        self._regulator.reset()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller as versioned JSON, atomically."""
        write_atomically(path, self._law.to_json() + "\n")

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], observables: Callable[..., Any] | None = None
    ) -> "Controller":
        """Read a saved controller; `observables` is your own function, if it was made with one."""
        return cls(load_law(path, observables))


def load_law(path: str | os.PathLike[str], observables: Callable[..., Any] | None) -> Law:
    """Read a controller file."""
    text = read_text(path)
    try:
        return Law.from_json(text, observables)
    except FormatError as error:
        raise FormatError(f"{path}: {error}") from None
