"""The forced Duffing oscillator, ``x'' + 0.5 x' - x + 4 x^3 = u``."""

from dataclasses import dataclass

import numpy as np

from ..numerics import Array
from .base import Plant

PAPER_START = (-0.08, 0.97)
_SUBSTEP = 0.02


def _slope(state: Array, force: Array) -> Array:
    x, speed = state[..., 0], state[..., 1]
    return np.stack([speed, force - 0.5 * speed + x - 4 * x**3], axis=-1)


@dataclass
class Duffing(Plant):
    """The state is position and velocity. A data set is 150 noisy single steps."""

    dt: float = 0.1
    inputs: int = 1
    noise: float = 0.1
    episodes: int = 150
    episode_steps: int = 1

    def step(self, state: Array, u: Array) -> Array:
        """Integrate over one period by the classical Runge-Kutta method."""
        substeps = max(1, round(self.dt / _SUBSTEP))
        h, force = self.dt / substeps, u[..., 0]
        for _ in range(substeps):
            k1 = _slope(state, force)
            k2 = _slope(state + h / 2 * k1, force)
            k3 = _slope(state + h / 2 * k2, force)
            k4 = _slope(state + h * k3, force)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return state

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw states uniformly from [-1, 1] squared."""
        return rng.uniform(-1, 1, (count, 2))
