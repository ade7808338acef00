"""The planner in a process of its own, so that the loop never waits for it and outlives it."""

import math
import time
from collections import deque
from collections.abc import Callable

from ..child import Child, Message, serve
from ..errors import PlanningError
from ..identification.observables import Dictionary
from ..law.setup import Setup
from ..planning.plan import Plan, Request

PATIENCE = 20.0
"""Seconds after which a planner that has not answered is ended."""
_FIRST_GUESS = 0.1
"""Seconds that a plan is taken to need, until one has been timed."""


class PlannerProcess:
    """A `PlanService`. A process that has died is started again for the next request."""

    def __init__(self) -> None:
        self._child: Child | None = None
        self._setup: Setup | None = None
        self._waits: deque[int] = deque(maxlen=6)
        self._polls, self._deadline = 0, math.inf

    def start(self) -> Child:
        """Have the process running, so that the first plan does not wait for its imports."""
        if self._child is None or self._child.ended:
            self.close()
            self._child, self._setup = Child(__name__), None
        return self._child

    def lead(self, dt: float) -> int:
        """Return the steps that the last plans took, and half as many again."""
        return 1 + math.ceil(1.5 * max(self._waits) if self._waits else _FIRST_GUESS / dt)

    def submit(self, setup: Setup, request: Request) -> None:
        """Hand a request over."""
        self._polls, self._deadline = 0, time.monotonic() + PATIENCE
        try:
            child = self.start()
        except OSError:
            return
        message: Message = {"request": request.to_document()}
        if self._setup is not setup:
            self._setup = setup
            message["setup"] = setup.to_document(), setup.loop.to_document(), setup.integral
        child.send(message)

    def result(self) -> Plan | None:
        """Return the plan if it has come. The loop asks once a step, so this also counts steps."""
        child = self._child
        if child is None:
            raise PlanningError("the planner's process cannot be started")
        ended = child.ended
        if answer := child.answer():
            self._waits.append(self._polls)
            if "error" in answer:
                raise PlanningError(answer["error"])
            return Plan.from_document(answer)
        if ended or time.monotonic() > self._deadline:
            self.close()
            raise PlanningError(
                f"the planner died (exit status {child.status})"
                if ended
                else f"the planner gave no answer in {PATIENCE:g} s"
            )
        self._polls += child.ready
        return None

    @property
    def trouble(self) -> str:
        """Why the planner is not standing by, if it should be."""
        if self._child and self._child.ended:
            return "the planner died; the next reference or trajectory starts it again"
        return ""

    def close(self) -> None:
        """End the process."""
        if self._child:
            self._child.kill()
            self._child = None


def _planner() -> Callable[[Message], Message]:
    from ..planning.planner import make_plan

    setup: Setup

    def plan(message: Message) -> Message:
        nonlocal setup
        if "setup" in message:
            stored, signals, integral = message["setup"]
            setup = Setup.from_document(stored, Dictionary.from_document(signals, None), integral)
        return make_plan(setup, Request.from_document(message["request"])).to_document()

    return plan


if __name__ == "__main__":
    serve(_planner, nice=5)
