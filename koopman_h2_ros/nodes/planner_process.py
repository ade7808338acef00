"""The planner in a process of its own, so that the loop never waits for it and outlives it."""

import json
import math
import os
import queue
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

from ..documents import to_json
from ..errors import PlanningError
from ..identification.observables import Dictionary
from ..planning.plan import Plan, Request
from ..planning.setup import Setup

PATIENCE = 20.0
"""Seconds after which a planner that has not answered is ended."""
_FIRST_GUESS = 0.1
"""Seconds that a plan is taken to need, until one has been timed."""


class _Child:
    """One run of the process. Threads do the talking, since a pipe can block."""

    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is for the node, which then ends this
        )
        self.ready = False
        self.setup: Setup | None = None
        self.answers: deque[bytes] = deque()
        self.outbox: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        self._threads = [threading.Thread(target=f, daemon=True) for f in (self._write, self._read)]
        for thread in self._threads:
            thread.start()

    def _write(self) -> None:
        assert self.process.stdin
        with suppress(OSError), self.process.stdin as stream:
            while message := self.outbox.get():
                stream.write(to_json(message).encode() + b"\n")
                stream.flush()

    def _read(self) -> None:
        assert self.process.stdout
        with self.process.stdout as stream:
            self.ready = bool(stream.readline())
            for line in stream:
                self.answers.append(line)
        self.process.wait()

    @property
    def ended(self) -> bool:
        """Whether the process is gone, and all that it said has been read."""
        return not self._threads[1].is_alive()

    def end(self) -> None:
        """End the process, without waiting for it."""
        self.process.kill()
        self.outbox.put(None)


class PlannerProcess:
    """A `PlanService`. A process that has died is started again for the next request."""

    def __init__(self) -> None:
        self._child: _Child | None = None
        self._waits: deque[int] = deque(maxlen=6)
        self._polls, self._deadline = 0, math.inf

    def start(self) -> _Child:
        """Have the process running, so that the first plan does not wait for its imports."""
        if self._child is None or self._child.ended:
            self.close()
            self._child = _Child()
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
        message: dict[str, Any] = {"request": request.to_document()}
        if child.setup is not setup:
            child.setup = setup
            message["setup"] = setup.to_document(), setup.loop.to_document(), setup.integral
        child.outbox.put(message)

    def result(self) -> Plan | None:
        """Return the plan if it has come. The loop asks once a step, so this also counts steps."""
        child = self._child
        if child is None:
            raise PlanningError("the planner's process cannot be started")
        ended = child.ended
        if child.answers and child.answers[0].endswith(b"\n"):
            answer = json.loads(child.answers.popleft())
            self._waits.append(self._polls)
            if "error" in answer:
                raise PlanningError(answer["error"])
            return Plan.from_document(answer)
        if ended or time.monotonic() > self._deadline:
            self.close()
            raise PlanningError(
                f"the planner died (exit status {child.process.returncode})"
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
            self._child.end()
            self._child = None


def _serve() -> None:
    os.nice(5)
    from ..planning.planner import make_plan

    print("ready", flush=True)
    for line in sys.stdin:  # which ends with the node, however that ends
        message = json.loads(line)
        if "setup" in message:
            stored, signals, integral = message["setup"]
            setup = Setup.from_document(stored, Dictionary.from_document(signals, None), integral)
        try:
            answer = make_plan(setup, Request.from_document(message["request"])).to_document()
        except PlanningError as error:
            answer = {"error": str(error)}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    with suppress(BrokenPipeError, json.JSONDecodeError):  # the node went in mid-sentence
        _serve()
    os._exit(0)
