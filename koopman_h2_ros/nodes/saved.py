"""Which polytopes may replace the controller that a restart runs."""

import json
from enum import Enum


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
