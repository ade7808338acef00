"""Estimates the load on the last link: its mass, and its first moment about the tool."""

import numpy as np

from ...identification.inverse.mechanics import LoadedBodies
from ...law.joints import JointLaw
from ...numerics import Array
from .residual import WINDOW, Sample, effects, stride

MEMORY, QUICK, JUMP = 2.0, 1.3, 2.0
"""The load is a mean over these seconds. But once its mass stays off by so many standard
deviations, it is one over this many time constants of the feedback; any quicker, it shakes the
arm."""
SETTLED = 3.0
"""After so many of those shorter memories, a jump is over."""
OFFSET = 0.2
"""The furthest that a load's centre lies from the tool, as a share of the arm's reach."""


def memories(law: JointLaw) -> tuple[float, float]:
    """Return the most and the fewest residuals that the load is a mean over."""
    period = stride(law) * law.dt
    quick = max(min(QUICK / law.feedback.bandwidth.min(), MEMORY / 10), WINDOW, 2 * period)
    return max(MEMORY, 2 * SETTLED * quick) / period, quick / period


def prior(law: JointLaw, max_payload: float) -> Array:
    """Return the information that each entry of the load has without any data."""
    assert law.model.rigid
    sizes = max_payload * np.array([1.0, *[OFFSET * law.model.rigid.chain.reach / 10] * 3])
    # Residuals within a window are alike, so it takes several to outweigh the prior once.
    return np.asarray(max(WINDOW / (stride(law) * law.dt), 1) / sizes**2)


class Payload:
    """Recursive least squares on ``residual = Y (change of the load)``. `bodies` carry the load."""

    def __init__(self, law: JointLaw, bodies: LoadedBodies, max_payload: float) -> None:
        self._bodies, self._effects, self.most = bodies, effects(law), max_payload
        self._offset, self._prior = (
            OFFSET * bodies.chain.reach,
            np.diag(prior(law, max_payload or 1)),
        )
        self._longest, self._shortest = memories(law)
        self.load: Array = np.zeros(4)
        self._information, self._count, self._surprise = np.zeros((4, 4)), self._longest, 0.0

    def carry(self, load: Array) -> None:
        """Take the nearest load that is physically possible."""
        mass, *moment = load.tolist()
        mass, size = min(max(mass, 0.0), self.most), sum(each * each for each in moment) ** 0.5
        self.load = load * (min(mass * self._offset / size, 1.0) if size else 1.0)
        self.load[0] = mass
        self._bodies.carry(self.load)

    def weigh(self, sample: Sample, v: Array, a: Array) -> Array | None:
        """Take a residual. During a jump, return what the change adds to the command.

        `v` and `a` are the reference's. A measured vibration would be in both sides of the
        equation, and pass for a load.
        """
        Y = self._bodies.load_regressor(sample.q, v, a) * self._effects
        weighted, before = Y / sample.variance, self.load
        information, pull = weighted.dot(Y.T), weighted.dot(sample.certain)
        surprise = float(pull[0] / (information[0, 0] + 1e-30) ** 0.5)
        self._surprise += (surprise - self._surprise) * 2 / self._shortest
        memory = self._shortest if abs(self._surprise) > JUMP else self._longest
        self._count = min(self._count + 1, memory)
        self._information += (information - self._information) / self._count
        pull[1:] -= self._prior[1, 1] / self._longest * before[1:]  # the centre is near the tool
        known = self._count * self._information + information + self._prior
        self.carry(before + np.linalg.solve(known, pull))
        return (self.load - before).dot(Y) if self._count < SETTLED * self._shortest else None
