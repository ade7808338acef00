"""Timing, and the table of figures beside their targets."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the shortest of `repeats` times, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def percentile(values: list[float], share: float) -> float:
    """Return a percentile that stays meaningful when some values are infinite."""
    return float(np.percentile(values, share, method="higher"))


class Targets:
    """Prints each figure beside its target, and remembers whether all were met."""

    def __init__(self) -> None:
        self.missed = 0

    def show(self, name: str, value: float, most: float = np.inf, least: float = -np.inf) -> None:
        """Print one figure."""
        target = ""
        if np.isfinite([most, least]).any():
            met = least <= value <= most
            self.missed += not met
            limit = f"<= {most:g}" if np.isfinite(most) else f">= {least:g}"
            target = f"  target {limit}: {'met' if met else 'MISSED'}"
        print(f"{name:<72}{value:>10.4g}{target}", flush=True)
