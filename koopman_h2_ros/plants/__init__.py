"""The paper's two plants, for the simulator and the benchmarks."""

from .base import Plant
from .duffing import Duffing
from .kdv import KdV

__all__ = ["Duffing", "KdV", "Plant"]
