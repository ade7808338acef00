"""The shapes with which a tuning excites and moves a plant."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..numerics import TURN, Array

Script = Iterator[None]
"""Work that yields once for each step of the loop."""


class Response(NamedTuple):
    """The bursts that move a plant clearly, but not far. They set every scale of a tuning."""

    amplitudes: Array
    lengths: Array
    """For each input, in steps."""
    sizes: Array
    """How far each state moved."""


def wait(steps: float) -> Script:
    """Let some steps pass."""
    for _ in range(round(steps)):
        yield


def sweep_steps(dt: float) -> float:
    """Return the least steps in which a smooth command crosses its whole range."""
    return min(0.5 / dt, 250.0)


def burst(steps: float) -> Array:
    """Return four half sines, ``+ - - +``, after which even a free mass is back at rest."""
    shares = (np.arange(count := 4 * round(steps / 4)) + 0.5) / count
    return np.asarray(np.sin(2 * TURN * shares) * np.sign(0.5 - shares))


def eased(share: Any) -> Any:
    """Return how far a move of least jerk has come, after a share of its time."""
    share = np.minimum(1.0, share)
    return share**3 * (10 - 15 * share + 6 * share**2)


def dither(rng: np.random.Generator, longest: float) -> Iterator[float]:
    """Yield ``+ - - +``, again and again, with random signs and up to `longest` steps at each."""
    while True:
        hold = round(np.exp(rng.uniform(-0.3, np.log(max(longest, 5.0)))))
        yield from np.repeat([1, -1, -1, 1], hold) * rng.choice([-1.0, 1.0])


def corners(rng: np.random.Generator, count: int) -> Iterator[Array]:
    """Yield corners of a range, as signs. Each sign changes at least every second time."""
    signs = rng.choice([-1.0, 1.0], count)
    kept = np.ones(count, dtype=bool)
    while True:
        yield signs
        kept = ~kept & (rng.random(count) < 0.5) & (count > 1)
        signs = np.where(kept, signs, -signs)
