"""The controller that a design returns."""

import logging
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .control.references import SetPoint, Trajectory
from .control.regulators import regulator_of
from .documents import write_atomically
from .errors import DataError
from .law.files import AnyLaw, load_law
from .law.law import Law
from .law.margins import Margins
from .numerics import Array

_LOG = logging.getLogger("koopman_h2_ros")


def with_tables(law: AnyLaw) -> AnyLaw:
    """Return a law that can make moves. For one from an older file, this can take a second."""
    if isinstance(law, Law) and not law.moves:
        from .rehearsal import rehearsed  # stored tables need no SciPy

        return rehearsed(law)
    return law


class Controller:
    """Applies ``u = u_model + S (g - g_model)``, which at the operating point is ``u = S g(x)``.

    Get one from `design` or from `Controller.load`.
    """

    _last: Any
    _steps: int
    _note: str

    def __init__(self, law: AnyLaw) -> None:
        self._law = with_tables(law)
        self._regulator = regulator_of(self._law)
        self.reset()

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
        return self._law.observables

    @property
    def dt(self) -> float:
        """The period, in seconds, at which `step` must be called."""
        return self._law.dt

    def _numbers(self, name: str, value: ArrayLike, *counts: int) -> Array:
        n = self._law.dictionary.n
        try:
            state = np.array(value, dtype=float).ravel()
        except (TypeError, ValueError):
            raise DataError(f"{name} must be {n} numbers, not {value!r:.60}") from None
        if len(state) not in (n, *counts) or not np.isfinite(state).all():
            raise DataError(f"{name} must be {n} finite numbers, not {state}")
        return state

    def step(self, x: ArrayLike, reference: ArrayLike | None = None) -> Array:
        """Return the input, (p,), for the measurement `x`, (n,), within the limits.

        `reference` is a state, or the states in `integral`, to go to instead of the operating
        point. A new one starts a move, in this very step. Where a move falls
        short, the logger ``koopman_h2_ros`` warns. A bad measurement raises DataError and leaves
        the delay history as it was.
        """
        law, motion = self._law, self._regulator.motion
        state = self._numbers("the measurement", x)
        goal = None if motion.on_trajectory else motion.home
        if reference is not None:
            counts = [len(law.integral)] * bool(law.integral)
            goal = SetPoint.of(law, self._numbers("the reference", reference, *counts))
        with np.errstate(all="ignore"):
            if goal and (motion.on_trajectory or not goal.same(motion.goal)):
                motion.aim(goal)
            self._last = self._regulator.command(state, self._steps * law.dt, self._last)
            self._regulator.advance()
        self._steps += 1
        if motion.note and motion.note != self._note:
            _LOG.warning(motion.note)
        self._note = motion.note
        return np.array(self._last)

    def follow(self, times: ArrayLike, points: ArrayLike, states: Any = None) -> None:
        """Have the next steps follow a trajectory, then hold its last point.

        Parameters
        ----------
        times : (T,) array
            Rising, in seconds from the next `step`. Each `step` advances by `dt`.
        points : (T, m) array
            Joined by straight lines; before the first, the line starts where the model is.
        states : list of names or indices, optional
            What the columns are. Unset: the whole state, or the states in `integral`.

        Raises
        ------
        OptionError
            For a bad trajectory, or one outside `state_limits`. The motion then goes on.
        """
        self._regulator.motion.follow(Trajectory.of(self._law, times, points, None, states))

    def reset(self) -> None:
        """Clear the delay history and the integrators, and drop the move or trajectory."""
        self._regulator.restart(self._regulator.motion.home)
        self._regulator.past.empty = True
        self._last = self._law.dictionary.u0 if isinstance(self._law, Law) else None
        self._steps, self._note = 0, ""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller as versioned JSON, atomically."""
        write_atomically(path, self._law.to_json() + "\n")

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], observables: Callable[..., Any] | None = None
    ) -> "Controller":
        """Read a saved controller; `observables` is your own function, if it was made with one."""
        return cls(load_law(path, observables))
