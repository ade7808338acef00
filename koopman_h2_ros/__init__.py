"""Certified robust H2 control of a nonlinear plant, learnt from its data.

The names in ``__all__`` are the public interface; the modules below are internal. They
load on first use, so that a node imports only what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .controller import Controller
    from .data.episodes import Episode
    from .data.logs import read_log
    from .errors import DataError, FormatError, OptionError, SynthesisError
    from .identification.model import Model
    from .loop import Loop
    from .pipeline import design, identify
    from .synthesis.solve import h2_bound, synthesize

__version__ = "0.1.0"
__all__ = [
    "Controller",
    "DataError",
    "Episode",
    "FormatError",
    "Loop",
    "Model",
    "OptionError",
    "SynthesisError",
    "design",
    "h2_bound",
    "identify",
    "read_log",
    "synthesize",
]

_HOMES = {
    "Controller": "controller",
    "Episode": "data.episodes",
    "Loop": "loop",
    "Model": "identification.model",
    "read_log": "data.logs",
    "design": "pipeline",
    "identify": "pipeline",
    "synthesize": "synthesis.solve",
    "h2_bound": "synthesis.solve",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES.get(name, 'errors')}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
