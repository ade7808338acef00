"""How the loop gets its plans."""

from typing import Protocol

from ..law.setup import Setup
from .plan import Plan, Request


class PlanService(Protocol):
    """Answers one request at a time."""

    def lead(self, dt: float) -> int:
        """Return the steps that a plan may take to come."""

    def submit(self, setup: Setup, request: Request) -> None:
        """Start on a request, once the one before has been answered."""

    def result(self) -> Plan | None:
        """Return the plan, or None while it is being made; raise PlanningError if there is none."""


class AtOnce:
    """Plans in the caller's time, so that the same calls always give the same commands."""

    def lead(self, dt: float) -> int:
        """Return no steps at all."""
        return 0

    def submit(self, setup: Setup, request: Request) -> None:
        """Note the request."""
        self._task = setup, request

    def result(self) -> Plan | None:
        """Make the plan."""
        from .planner import make_plan  # a loop that never plans never loads the solver

        return make_plan(*self._task)
