"""Work in a process of its own: a node never waits for it, and outlives its crash.

The two talk in lines of JSON. A child ends with its node, however that ends.
"""

import json
import os
import queue
import subprocess
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from .documents import plain
from .errors import KoopmanError

Message = dict[str, Any]
CRASHED = "the solver crashed (exit status {}); if memory ran out, use fewer observables"


class Child:
    """One run of a module that calls `serve`. Threads do the talking, since a pipe can block."""

    def __init__(self, module: str) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is for the node, which then ends this
        )
        self._answers: deque[bytes] = deque()
        self._outbox: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        threading.Thread(target=self._write, daemon=True).start()

    def _write(self) -> None:
        assert self._process.stdin
        with suppress(OSError), self._process.stdin as stream:
            while message := self._outbox.get():
                stream.write(json.dumps(message, default=plain).encode() + b"\n")
                stream.flush()

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as stream:
            for line in stream:
                if line.endswith(b"\n"):
                    self._answers.append(line)
        self._process.wait()

    def send(self, message: Message) -> None:
        """Hand a request over."""
        self._outbox.put(message)

    def answer(self) -> Message | None:
        """Return the next answer, if it has come."""
        return json.loads(self._answers.popleft()) if self._answers else None

    @property
    def ended(self) -> bool:
        """Whether the process is gone, and every answer has been taken."""
        return not (self._reader.is_alive() or self._answers)

    @property
    def status(self) -> int | None:
        """The exit status."""
        return self._process.returncode

    def kill(self) -> None:
        """End the process at once."""
        self._process.kill()
        self.release()

    def release(self) -> None:
        """Have the process end when it has read all that was sent."""
        self._outbox.put(None)

    def wait(self, seconds: float) -> None:
        """Wait that long at most for the end."""
        self._reader.join(seconds)


def _give_way(nice: int) -> None:
    """Lower the priority. Linux may share the processors out by session first, so there too."""
    os.nice(nice)
    if os.getsid(0) == os.getpid():
        with suppress(OSError):
            Path("/proc/self/autogroup").write_text(str(nice))


def serve(
    prepare: Callable[[], Callable[[Message], Message]],
    nice: int,
    on_arrival: Callable[[Message], bool] = lambda _: False,
) -> NoReturn:
    """Answer each request by the function that `prepare`, which may import for long, returns.

    `on_arrival` sees each message first, also during other work; if true, it has dealt with it.
    """
    _give_way(nice)
    answers, sys.stdout = sys.stdout, sys.stderr  # a user's observables may print
    requests: queue.SimpleQueue[Message] = queue.SimpleQueue()

    def listen() -> None:
        try:
            for line in sys.stdin:
                if line.endswith("\n") and not on_arrival(message := json.loads(line)):
                    requests.put(message)
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    try:
        handle = prepare()
        while True:
            try:
                answer = handle(requests.get())
            except KoopmanError as error:
                answer = {"error": str(error)}
            print(json.dumps(answer, default=plain), file=answers, flush=True)
    except BrokenPipeError:
        os._exit(0)
    except Exception:
        traceback.print_exc()
        os._exit(1)
