"""The controller that a restart runs, and which polytopes may replace it."""

import json
from enum import Enum
from pathlib import Path

from ..control.controller import load_law
from ..law.law import Law
from ..options import ControllerOptions, SynthesisOptions


class Occasion(str, Enum):
    """Why a polytope was identified."""

    REQUEST = "request"
    """New samples, or ``~/identify``: a gain is wanted."""
    RESTART = "restart"
    """Stored data: a gain is wanted unless one was accepted before."""
    TUNING = "tuning"
    """A tuning's samples, which has had its say on them."""

    def marking(self, polytope: str) -> str:
        """Return a polytope message with this occasion."""
        return f'{polytope[:-1]},"occasion":"{self.value}"}}'

    @classmethod
    def of(cls, polytope: str) -> "Occasion":
        """Return the occasion of a valid polytope message."""
        given = json.loads(polytope).get("occasion")
        return next((occasion for occasion in cls if occasion.value == given), cls.REQUEST)


def saved_law(options: ControllerOptions | SynthesisOptions) -> Law | None:
    """Return the controller at `save_to`, if there is a file."""
    if options.save_to and Path(options.save_to).expanduser().is_file():
        return load_law(options.save_to, options.observables)
    return None
