"""Reads a residual as a force on the arm."""

import numpy as np

from ...identification.inverse.chain import GRAVITY_ON_EARTH
from ...identification.inverse.mechanics import LoadedBodies
from ...law.joints import JointLaw
from ...numerics import Array, largest
from .residual import Sample, effects

BACK, FURTHEST = 0.03, 0.1
"""From a contact the arm backs away by this share of its reach, and no joint by more than this."""
_LEVER = 0.1
"""A force acts about this share of the arm's reach from the tool."""


def prior(law: JointLaw) -> Array:
    """Return the information on a force and then a moment, from how strong the arm is."""
    assert law.model.rigid
    chain = law.model.rigid.chain
    efforts = chain.limit(3)
    if law.model.interface == "effort":
        efforts = np.abs(law.limits.inputs).min(axis=0) / effects(law).clip(1e-12)
    strongest = efforts.max(where=np.isfinite(efforts), initial=0) or 100 * chain.reach
    return np.asarray((np.repeat([1 / chain.reach, _LEVER], 3) * strongest / 2) ** -2.0)


class Contact:
    """Solves ``residual = -J' wrench``, by least squares with a prior."""

    def __init__(self, law: JointLaw, bodies: LoadedBodies) -> None:
        self._bodies, self._effects, self._prior = bodies, effects(law), np.diag(prior(law))

    def force(self, sample: Sample, lighter: float, heavier: float) -> float:
        """Return the size of the force on the tool that so many kilograms cannot explain."""
        J = self._bodies.tool_jacobian(sample.q) * self._effects
        weighted = J / sample.variance
        wrench = np.linalg.solve(weighted.dot(J.T) + self._prior, weighted.dot(sample.residual))
        x, y, down = wrench[:3].tolist()
        down -= min(max(down, -lighter * GRAVITY_ON_EARTH), heavier * GRAVITY_ON_EARTH)
        return float((x * x + y * y + down * down) ** 0.5)

    def way_out(self, sample: Sample, force: float) -> Array:
        """Return a change of the pose on which the force does the work of going some way along."""
        torques, work = -sample.certain / self._effects, force * BACK * self._bodies.chain.reach
        way = torques * (work / (torques.dot(torques) + 1e-12))
        return np.asarray(way / max(largest(way) / FURTHEST, 1.0))

    def link(self, sample: Sample) -> str:
        """Name the link that a force acts on: the last, unless another clearly fits better."""
        chain, sizes = self._bodies.chain, np.sqrt(sample.variance)
        wanted, misfits = np.append(sample.residual / sizes, np.zeros(3)), {}
        for body, J in self._bodies.link_jacobians(sample.q).items():
            rows = np.vstack([(J * self._effects / sizes).T, np.sqrt(self._prior[:3, :3])])
            misfits[body] = float(
                np.sum((rows @ np.linalg.lstsq(rows, wanted, None)[0] - wanted) ** 2)
            )
        best = min(misfits, key=misfits.__getitem__)
        return chain.links[
            best if misfits[chain.last] > 2 * misfits[best] + len(sizes) else chain.last
        ]
