"""The benchmark plants, their data, and the cost of a controller on the true equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are

from koopman_h2_ros import Controller, Episode
from koopman_h2_ros.numerics import Array
from koopman_h2_ros.plants import Duffing, KdV, Plant

QUARTER_PROBES = tuple(range(16, 128, 16))


@dataclass
class Ode(Plant):
    """A plant given by its slope, with data drawn from a box."""

    slope: Callable[[Array, Array], Array]
    dt: float
    box: list[float]
    drive: list[float]
    noise: float
    episodes: int
    episode_steps: int = 1

    def __post_init__(self) -> None:
        self.inputs = len(self.drive)

    def step(self, state: Array, u: Array) -> Array:
        """Take one Runge-Kutta step."""
        x, h = state.T, self.dt
        k1 = self.slope(x, u.T)
        k2 = self.slope(x + h / 2 * k1, u.T)
        k3 = self.slope(x + h / 2 * k2, u.T)
        return (x + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.slope(x + h * k3, u.T))).T

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw states from the box."""
        return rng.uniform(-1, 1, (count, len(self.box))) * self.box

    def excite(self, rng: np.random.Generator) -> Array:
        """Scale the inputs to this plant's."""
        return super().excite(rng) * self.drive


def _cart_pole(x: Array, u: Array) -> Array:
    sin, cos = np.sin(x[2]), np.cos(x[2])
    push = (u[0] + 0.1 * sin * (0.5 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    return np.array([x[1], push, x[3], (9.81 * sin - push * cos) / 0.5])


def _rigid_body(x: Array, u: Array) -> Array:
    spin = x[1] + 2.0  # about the unstable middle axis
    return np.array([-spin * x[2] + u[0], x[0] * x[2] + u[1], -spin * x[0] / 3])


SLOW_MANIFOLD = Ode(
    lambda x, u: np.array([-0.1 * x[0], x[1] - x[0] ** 2 + u[0]]), 0.05, [5, 5], [25], 0.01, 300
)
CART_POLE = Ode(_cart_pole, 0.02, [1, 1, 0.3, 1], [10], 0.002, 40, 15)
RIGID_BODY = Ode(_rigid_body, 0.05, [1, 1, 1], [2, 2], 0.01, 40, 10)


@dataclass
class Scenario:
    """A plant, with the weights and the runs on which controllers are compared."""

    plant: Plant
    state_weights: list[float]
    starts: Array
    steps: int

    def datasets(self, seed: int) -> list[list[Episode]]:
        """Record four data sets."""
        return [self.plant.dataset(seed, index) for index in range(4)]

    @property
    def options(self) -> dict[str, Any]:
        """The period and the weights."""
        return {"dt": self.plant.dt, "state_weights": self.state_weights}

    def batch_cost(self, law: Callable[[Array], Array]) -> float:
        """Return the mean of the sum of z'z under a law from full states, as rows, to inputs."""
        state, total = self.starts, 0.0
        with np.errstate(all="ignore"):
            for _ in range(self.steps):
                if not np.abs(state).max() < 1e6:
                    return np.inf
                u = law(state)
                total += ((self.plant.measure(state) * self.state_weights) ** 2).sum()
                total += (u**2).sum()
                state = self.plant.step(state, u)
        return total / len(self.starts)

    def cost(self, controller: Controller) -> float:
        """Return a controller's cost; each start has its own copy, with its own history."""
        copies = [Controller(controller._law) for _ in self.starts]
        return self.batch_cost(
            lambda states: np.array(
                [c.step(x) for c, x in zip(copies, self.plant.measure(states), strict=True)]
            )
        )

    def true_lqr_cost(self) -> float:
        """Return the cost of the full-state LQR of the true plant's linearisation."""
        plant, tiny = self.plant, 1e-6
        n, p = self.starts.shape[1], plant.inputs
        A = plant.step(tiny * np.eye(n), np.zeros((n, p))).T / tiny
        B = plant.step(np.zeros((p, n)), tiny * np.eye(p)).T / tiny
        C = (plant.measure(np.eye(n)) * self.state_weights).T
        A *= 1 - 1e-6  # KdV has modes on the unit circle that no input reaches
        P = solve_discrete_are(A, B, C.T @ C, np.eye(p))
        K = np.linalg.solve(np.eye(p) + B.T @ P @ B, B.T @ P @ A)
        return self.batch_cost(lambda states: -states @ K.T)


def duffing() -> Scenario:
    """Return 100 steps from a 7 by 7 grid."""
    axis = np.linspace(-1, 1, 7)
    return Scenario(Duffing(), [10, 1], np.array([(a, b) for a in axis for b in axis]), 100)


def kdv(plant: KdV | None = None) -> Scenario:
    """Return 1,000 steps from 8 random starts."""
    plant = plant or KdV()
    return Scenario(plant, [1] * 7, plant.draw(np.random.default_rng(0), 8), 1000)


def slow_manifold() -> Scenario:
    """Return 1,000 steps from (-5, 5)."""
    return Scenario(SLOW_MANIFOLD, [1, 1], np.array([[-5.0, 5.0]]), 1000)


def unstable(plant: Ode) -> Scenario:
    """Return 400 steps from 10 random starts in the box of the data."""
    return Scenario(plant, [1] * len(plant.box), plant.draw(np.random.default_rng(0), 10), 400)
