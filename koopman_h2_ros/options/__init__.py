"""Every option, declared once: the same as a keyword, a ROS parameter and a flag."""

from .controller import ControllerOptions
from .declaration import Group, per_signal
from .design import (
    MAX_DELAYS,
    DesignOptions,
    GainOptions,
    LimitOptions,
    LogOptions,
    ModelOptions,
    locate,
)
from .limits import ranges, rates
from .nodes import KNOWN, NODES, IdentificationOptions, SimulatorOptions, SynthesisOptions

__all__ = [
    "KNOWN",
    "MAX_DELAYS",
    "NODES",
    "ControllerOptions",
    "DesignOptions",
    "GainOptions",
    "Group",
    "IdentificationOptions",
    "LimitOptions",
    "LogOptions",
    "ModelOptions",
    "SimulatorOptions",
    "SynthesisOptions",
    "locate",
    "per_signal",
    "ranges",
    "rates",
]
