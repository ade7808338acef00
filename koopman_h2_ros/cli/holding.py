"""What ``init`` works out for an arm under an effort: soft gains, and whether it is a torque."""

import numpy as np

from ..identification.inverse.chain import Chain
from ..identification.inverse.mechanics import RigidBodies
from ..numerics import Array

_BANDWIDTH, _DAMPING = 12.0, 1.6
_ROTOR = 0.02
"""A URDF has no rotors. One is taken to reach the top speed in these seconds, at the top effort."""
_OTHER_UNIT = 3.0
"""A command that holds the arm with so many times its weight is not in the URDF's unit."""


def soft_gains(chain: Chain, q: Array) -> Array:
    """Return P and D from the URDF's inertias: (2, joints). Zeros where it has none."""
    inertia = RigidBodies(chain, chain.described, chain.described).inertia(q).diagonal()
    with np.errstate(invalid="ignore"):
        rotors = np.nan_to_num(_ROTOR * chain.limit(3) / chain.limit(2), posinf=0)
    is_described = chain.described[:, 0].any()
    return np.outer([_BANDWIDTH**2, _DAMPING * _BANDWIDTH], (inertia + rotors) * is_described)


def has_another_unit(chain: Chain, q: Array, output: Array) -> bool:
    """Tell whether the command that holds a pose is far too large for a torque."""
    weight = RigidBodies(chain, chain.described, chain.described).gravity(q)
    most = np.where(chain.limit(3) < np.inf, chain.limit(3), np.abs(weight).max())
    return bool((np.abs(output) > _OTHER_UNIT * np.abs(weight) + most / 2).any())
