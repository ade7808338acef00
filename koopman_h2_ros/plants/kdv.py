"""The Korteweg-de Vries equation ``y_t + y y_x + y_xxx = u``, periodic on [-pi, pi)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..numerics import Array
from .base import Plant

POINTS = 128
GRID = np.linspace(-np.pi, np.pi, POINTS, endpoint=False)
PROBES = tuple(round((i + 0.5) * POINTS / 7) for i in range(7))
# The paper prints exp(+25 ...), which is a misprint: the actuators are narrow bumps.
ACTUATORS = np.exp(-25 * (GRID - np.array([[-np.pi / 2], [0], [np.pi / 2]])) ** 2)
PROFILES = np.array(
    [
        np.exp(-((GRID - np.pi / 2) ** 2)),
        -(np.sin(GRID / 2) ** 2),
        np.exp(-((GRID + np.pi / 2) ** 2)),
    ]
)
_WAVES = np.arange(POINTS // 2 + 1.0)
_WAVES[-1] = 0  # an odd derivative of the Nyquist mode vanishes on the grid
_ADVECTION = -0.5j * _WAVES * (_WAVES <= POINTS / 3)  # with the two-thirds rule against aliasing
_FORCING = np.fft.rfft(ACTUATORS)


@dataclass
class KdV(Plant):
    """The state is the height at 128 points, of which the probes are measured."""

    dt: float = 0.01
    inputs: int = 3
    noise: float = 0.0
    episodes: int = 100
    episode_steps: int = 200
    probes: tuple[int, ...] = PROBES

    def step(self, state: Array, u: Array) -> Array:
        """Take one Strang split step: exact dispersion around a midpoint step of the rest."""
        half = np.exp(0.5j * _WAVES**3 * self.dt)
        forcing = u @ _FORCING

        def slope(spectrum: NDArray[np.complex128]) -> NDArray[np.complex128]:
            return _ADVECTION * np.fft.rfft(np.fft.irfft(spectrum) ** 2) + forcing

        spectrum = half * np.fft.rfft(state)
        spectrum = spectrum + self.dt * slope(spectrum + self.dt / 2 * slope(spectrum))
        return np.fft.irfft(half * spectrum)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw convex combinations of the paper's three profiles."""
        weights = rng.uniform(0, 1, (count, 3))
        return weights / weights.sum(axis=1, keepdims=True) @ PROFILES

    def measure(self, state: Array) -> Array:
        """Return the height at the probes."""
        return state[..., list(self.probes)]
