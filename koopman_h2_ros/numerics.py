"""Array types and small numerical helpers."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Flags = NDArray[np.bool_]
TURN = 2 * math.pi
LARGEST = 1e100
"""A value of this size or more is no measurement: its square nears overflow."""


def wrap(angle: Any) -> Any:
    """Wrap radians into [-pi, pi)."""
    return (angle + math.pi) % TURN - math.pi


def clip(values: Array, low: Array | float, high: Array | float) -> Array:
    """Do as ``np.clip`` does, which takes three times as long on the small arrays of a step."""
    return np.minimum(np.maximum(values, low), high)


def some(flags: Flags) -> bool:
    """Do as ``flags.any()``, in a tenth of its time on the small arrays of a step."""
    return 1 in flags.tobytes()


def largest(values: Array) -> float:
    """Return the largest magnitude of a few numbers, in half of NumPy's time."""
    return float(max(map(abs, values.tolist())))


def is_finite(values: Array) -> bool:
    """Tell whether a few numbers are all finite, likewise."""
    return math.isfinite(sum(values.tolist()))


def transpose(stack: Array) -> Array:
    """Transpose each matrix of a stack."""
    return np.swapaxes(stack, -1, -2)


def symmetric(stack: Array) -> Array:
    """Return the symmetric part of each matrix of a stack."""
    return (stack + transpose(stack)) / 2


def spectral_radius(stack: Array) -> Array:
    """Return the largest eigenvalue magnitude of each matrix of a stack."""
    return np.abs(np.linalg.eigvals(stack)).max(axis=-1)


def square_root(M: Array) -> Array:
    """Return the triangular L with ``L @ L.T == M @ M.T``."""
    return np.asarray(np.linalg.qr(M.T, mode="r")).T


def power_spectrum(signal: Array) -> Array:
    """Return the power in each bin, about the mean and under a Hann window."""
    return np.asarray(abs(np.fft.rfft((signal - signal.mean()) * np.hanning(len(signal)))) ** 2)


def nonzero(scale: Array) -> Array:
    """Replace zeros by ones, so that `scale` can divide."""
    return np.where(scale > 0, scale, 1.0)


def single_threaded() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: on matrices this small, more threads only contend."""
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be limited)

    try:
        from threadpoolctl import threadpool_limits
    except ImportError:  # rosdep has no key for it; only speed depends on it
        return nullcontext()
    return threadpool_limits(1)


def swings(poles: NDArray[Any]) -> bool:
    """Tell whether any pole of a sampled loop is an oscillation that does not die down."""
    return bool(((np.abs(poles) >= 1) & (np.angle(poles) != 0)).any())
