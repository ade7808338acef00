"""A two-link arm that hangs in a vertical plane, with viscous and dry friction."""

import math
from dataclasses import dataclass

import numpy as np

from ..numerics import TURN, Array

JOINTS = ("shoulder", "elbow")
_SUBSTEP = 0.002
_GRAVITY = 9.81


@dataclass
class Arm:
    """The state is the two angles from hanging straight down, in radians, then their speeds."""

    masses: tuple[float, float] = (1.5, 1.0)
    """Of uniform rods, in kilograms."""
    lengths: tuple[float, float] = (0.4, 0.35)
    rotors: tuple[float, float] = (0.08, 0.04)
    """The inertia of each motor, seen through its gears."""
    viscous: tuple[float, float] = (0.25, 0.12)
    dry: tuple[float, float] = (0.15, 0.08)
    """In newton metres."""
    noise: tuple[float, float] = (5e-4, 1e-2)
    """The standard deviation of a measured angle, and of a speed."""
    latency: float = 0.015
    """Seconds from a command to its torque."""
    payload: float = 0.0
    """Kilograms at the end of the second link."""

    def accelerations(self, x: list[float], torques: list[float]) -> tuple[float, float]:
        """Solve the equations of motion."""
        (m1, m2), (l1, l2), (a, b, v, w) = self.masses, self.lengths, x
        moment, carried = (m2 / 2 + self.payload) * l2, m2 + self.payload
        lower, coupling = (m2 / 3 + self.payload) * l2**2, moment * l1
        first = (m1 / 3 + carried) * l1**2 + lower + 2 * coupling * math.cos(b) + self.rotors[0]
        both, second = lower + coupling * math.cos(b), lower + self.rotors[1]
        weight, swing = _GRAVITY * moment * math.sin(a + b), coupling * math.sin(b)
        p, q = (
            torque - viscous * speed - dry * math.tanh(speed / 0.05) - weight
            for torque, viscous, dry, speed in zip(
                torques, self.viscous, self.dry, (v, w), strict=True
            )
        )
        p += swing * w * (2 * v + w) - _GRAVITY * (m1 / 2 + carried) * l1 * math.sin(a)
        q -= swing * v * v
        determinant = first * second - both**2
        return (second * p - both * q) / determinant, (first * q - both * p) / determinant

    def advance(self, x: list[float], torques: list[float], seconds: float) -> list[float]:
        """Return the state that much later, by the midpoint method."""
        count = math.ceil(seconds / _SUBSTEP)
        for _ in range(count):
            half, slope = seconds / count / 2, (*x[2:], *self.accelerations(x, torques))
            middle = [value + half * rate for value, rate in zip(x, slope, strict=True)]
            slope = (*middle[2:], *self.accelerations(middle, torques))
            x = [value + 2 * half * rate for value, rate in zip(x, slope, strict=True)]
        return x


TOUR_SECONDS = 12.0
TOUR_LOAD, PICK_UP = 0.3, 4.0
"""On its tour the arm picks up so many kilograms, after so many seconds."""


def tour(times: Array) -> Array:
    """Return the angles, (T, 2), of a figure of eight that starts and ends at rest, hanging."""
    phase = TURN * np.clip(times / TOUR_SECONDS, 0, 1)[:, None]
    return np.asarray(np.sin(phase / 2) ** 2 * [0.9, 1.1] * np.sin([2, 4] * phase))
