"""The controller that a design returns."""

import logging
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..documents import read_text, write_atomically
from ..errors import DataError, FormatError
from ..law.law import Law
from ..law.margins import Margins
from ..numerics import Array
from ..options.design import locate_all
from ..planning.goals import SetPoint, Trajectory
from .regulator import Regulator

_LOG = logging.getLogger("koopman_h2_ros")


class Controller:
    """Applies ``u = u_plan + S (g - g_plan)``, which at the operating point is ``u = S g(x)``.

    Get one from `design` or from `Controller.load`.
    """

    _last: Array
    _notes: tuple[str, ...]

    def __init__(self, law: Law) -> None:
        self._law = law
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
        d = self._law.dictionary
        return d.labels + [f"integral({d.state_names[i]})" for i in self._law.integral]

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
        point. A new one starts a planned move, which this call waits for. Where a move falls
        short, the logger ``koopman_h2_ros`` warns. A bad measurement raises DataError and leaves
        the delay history as it was.
        """
        law, regulator = self._law, self._regulator
        state, guidance = self._numbers("the measurement", x), regulator.guidance
        goal = None if guidance.on_trajectory else self._home
        if reference is not None:
            values = self._numbers(
                "the reference", reference, *[len(law.integral)] * bool(law.integral)
            )
            goal = law.set_point(values)
        with np.errstate(all="ignore"):
            if goal and (guidance.on_trajectory or not goal.same(guidance.goal or self._home)):
                guidance.aim(goal)
            u = regulator.propose(state)
            if not np.isfinite(u).all():
                raise DataError(f"the input overflows at {state}, far outside the data")
            reach = law.limits.rates * law.dt
            u = np.clip(np.clip(u, self._last - reach, self._last + reach), *law.limits.inputs)
            self._last = u.copy()
            regulator.commit(self._last)
        if (notes := guidance.notes) is not self._notes:
            for note in set(notes) - set(self._notes):
                _LOG.warning(note)
            self._notes = notes
        return u

    def follow(self, times: ArrayLike, points: ArrayLike, states: Any = None) -> None:
        """Have the next steps follow a trajectory, then hold its last point.

        Parameters
        ----------
        times : (T,) array
            Rising, in seconds from the next `step`. Each `step` advances by `dt`.
        points : (T, m) array
            Joined by straight lines; before the first, the line starts where the plan is.
        states : list of names or indices, optional
            What the columns are. Unset: the whole state, or the states in `integral`.

        Raises
        ------
        OptionError
            For a bad trajectory, or one outside `state_limits`. The motion then goes on.
        """
        law, d = self._law, self._law.dictionary
        if states is None:
            try:
                columns = np.size(points[0])  # type: ignore[index]
            except (LookupError, TypeError, ValueError):
                columns = d.n
            given = list(law.integral if columns == len(law.integral) != d.n else range(d.n))
        else:
            given = list(locate_all("states", states, d.state_names))
        trajectory = Trajectory.checked(times, points, given, law.dt)
        law.limits.require_inside(trajectory.points, given, d)
        self._regulator.guidance.follow(trajectory)

    def reset(self) -> None:
        """Clear the delay history and the integrators, and drop the move or trajectory."""
        d = self._law.dictionary
        self._regulator, self._home = Regulator(self._law), SetPoint(d.x0, list(range(d.n)))
        self._last = d.u0
        self._notes = ()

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
