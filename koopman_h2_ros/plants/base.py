"""What the simulated plants have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..data.episodes import Episode
from ..numerics import Array


class Plant(ABC):
    """A sampled plant. States and inputs are rows, and may be stacked along leading axes."""

    dt: float
    inputs: int
    noise: float
    """Standard deviation of the measurement noise in collected data."""
    episodes: int
    episode_steps: int

    @abstractmethod
    def step(self, state: Array, u: Array) -> Array:
        """Return the state one period later, with `u` held."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw the starting states of `count` experiments."""

    def measure(self, state: Array) -> Array:
        """Return the noise-free measurement."""
        return state

    def excite(self, rng: np.random.Generator) -> Array:
        """Draw the inputs of one data set, uniform on [-1, 1]."""
        return rng.uniform(-1, 1, (self.episodes, self.episode_steps, self.inputs))

    def dataset(self, seed: int, index: int) -> list[Episode]:
        """Record data set number `index` of a seed."""
        rng = np.random.default_rng([seed, index])
        state = self.draw(rng, self.episodes)
        u = self.excite(rng)
        rows = [self.measure(state)]
        for k in range(self.episode_steps):
            state = self.step(state, u[:, k])
            rows.append(self.measure(state))
        x = np.stack(rows, axis=1)
        x = x + self.noise * rng.standard_normal(x.shape)
        return [Episode(*pair, dt=self.dt) for pair in zip(x, u, strict=True)]

    def run(self, law: Callable[[Array], Array], state: Array, steps: int) -> tuple[Array, Array]:
        """Close the loop without noise. Return states and inputs, NaN once they diverge."""
        states = np.full((steps + 1, len(state)), np.nan)
        inputs = np.full((steps, self.inputs), np.nan)
        with np.errstate(all="ignore"):
            for k in range(steps + 1):
                if not np.abs(state).max() < 1e6:
                    break
                states[k] = state
                if k < steps:
                    inputs[k] = law(self.measure(state))
                    state = self.step(state, inputs[k])
        return states, inputs
