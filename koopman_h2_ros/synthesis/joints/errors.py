"""The linear models of the tracking error, which are the vertices of the polytope.

Near a pose, the inverse model is linear in the error e. Turned around, it says how e answers the
feedback w, which comes a dead time late:

    (I + If) e'' = scaling w - K e - (D + Df) e' + z,      T z' = Df e' + If e'' - z

z is what a servo's own integrator has taken up. A state is ``[e, e', past w, integral of e]``,
followed by what the gain does not see: the true speed where e' is a difference, z, and older w.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from ...identification.inverse.model import InverseModel, Linearisation
from ...numerics import Array

_MOST_PAST = 3
_STABLE = 0.7
"""A position servo keeps within this share of Routh's bound on its own stability."""


def _stable_by_itself(servo: Linearisation, T: float) -> Linearisation:
    """Cut the fading inertia to what a stable servo can have. Noise in a fit can make it more.

    By Routh, a joint is stable if ``T (I + If) K < (I + T (D + Df)) (D + T K)``.
    """
    K, D, inertia, Df, fading = (part.diagonal() for part in servo)
    most = _STABLE * (inertia + T * (D + Df)) * (D + T * K) / (T * K) - inertia
    shares = np.clip(most / np.maximum(fading, 1e-12), 0.0, 1.0)
    return servo._replace(fading_inertia=shares[:, None] * servo.fading_inertia)


class Pose(NamedTuple):
    """The robot near one pose, and the matrix by which the step multiplies w there."""

    robot: Linearisation
    scaling: Array

    @classmethod
    def at(cls, q: Array, robot: InverseModel, believed: InverseModel, dt: float) -> "Pose":
        """Linearise `robot` under a step that runs the model `believed`."""
        found = robot.linearised(q)
        if robot.interface == "effort":
            return cls(found, believed.inertia(q))
        if robot.interface == "position" and robot.recovery:
            found = _stable_by_itself(found, robot.recovery)
        # A servo that answers at once shows no inertia. It gets one that is too small to matter.
        least = dt / 8 * (found.damping.diagonal() + dt / 8 * (robot.interface == "position"))
        inertia = found.inertia + found.fading_inertia
        coupling = np.abs(inertia).sum(axis=1) - np.abs(inertia.diagonal())
        lacking = np.maximum(least + coupling * (not robot.rigid) - inertia.diagonal(), least / 4)
        return cls(found._replace(inertia=found.inertia + np.diag(lacking)), np.eye(len(q)))

    def of_joint(self, joint: int) -> "Pose":
        """Return one joint's part, as if the others stood still."""
        own = np.ix_([joint], [joint])
        return Pose(Linearisation(*(part[own] for part in self.robot)), self.scaling[own])


@dataclass(frozen=True)
class ErrorModels:
    """Makes the matrices of ``g+ = A g + B w``, for any number of joints."""

    dt: float
    dead_time: float
    """In periods."""
    spare_delay: int
    uses_speeds: bool
    recovery: float | None
    """T; None where nothing fades."""

    @property
    def past(self) -> int:
        """The number of past w that the gain sees."""
        return min(max(math.ceil(self.dead_time), 1), _MOST_PAST)

    @property
    def _oldest(self) -> int:
        return max(math.ceil(self.dead_time) + self.spare_delay, self.past)

    @property
    def names(self) -> list[str]:
        """The blocks of the state, each with an entry for every joint. ``w1`` is the last w."""
        seen = ["e", "rate", *(f"w{age}" for age in range(1, self.past + 1)), "integral"]
        hidden = ["speed"] * (not self.uses_speeds) + ["z"] * bool(self.recovery)
        return seen + hidden + [f"w{age}" for age in range(self.past + 1, self._oldest + 1)]

    def blocks(self, count: int) -> dict[str, Array]:
        """Return the rows that pick each block out of ``[g, w]``. ``w0`` is w itself."""
        names = [*self.names, "w0"]
        found = dict(zip(names, np.split(np.eye(len(names) * count), len(names)), strict=True))
        return {"speed": found["rate"], "z": 0 * found["e"], **found}

    def _continuous(self, pose: Pose) -> Array:
        """Return the rates of ``[e, e', z, w]``, for a w that is held."""
        robot = pose.robot
        e, v, z, w = np.split(np.eye(4 * len(pose.scaling)), 4)
        push = pose.scaling @ w - robot.stiffness @ e - (robot.damping + robot.fading_damping) @ v
        a = np.linalg.solve(robot.inertia + robot.fading_inertia, push + z)
        taken_up = robot.fading_damping @ v + robot.fading_inertia @ a - z
        return np.vstack([v, a, taken_up / (self.recovery or np.inf), 0 * w])

    def at(self, pose: Pose, corners: list[tuple[float, int]]) -> Array:
        """Return ``[A B]`` for each factor on the actuators' gain, and periods of more latency."""
        count, rates, whole = len(pose.scaling), self._continuous(pose), int(self.dead_time)
        period = expm(rates * self.dt)[: 3 * count]
        newer = expm(rates * self.dt * (1 - self.dead_time % 1))[: 3 * count, 3 * count :]
        free, older = period[:, : 3 * count], period[:, 3 * count :] - newer
        now, found = self.blocks(count), []
        for factor, late in corners:
            moved = free @ np.vstack([now["e"], now["speed"], now["z"]])
            moved += factor * newer @ now[f"w{whole + late}"]
            if self.dead_time > whole:
                moved += factor * older @ now[f"w{whole + late + 1}"]
            e, speed, z = np.split(moved, 3)
            then = {f"w{age + 1}": now[f"w{age}"] for age in range(self._oldest)}
            then |= {"e": e, "speed": speed, "z": z}
            then["rate"] = speed if self.uses_speeds else (e - now["e"]) / self.dt
            then["integral"] = now["integral"] + self.dt * now["e"]
            found.append(np.vstack([then[name] for name in self.names]))
        return np.array(found)
