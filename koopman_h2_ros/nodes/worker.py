"""Synthesis in a process of its own, which can crash or be cancelled without harm."""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from ..errors import KoopmanError, SynthesisError


class Job:
    """One synthesis under way."""

    def __init__(self, polytope: str, options: dict[str, Any]) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is for the node, which then cancels this
        )
        self._answer = b""
        request = json.dumps({"polytope": polytope, "options": options}).encode() + b"\n"
        self._thread = threading.Thread(target=self._converse, args=(request,), daemon=True)
        self._thread.start()

    def _converse(self, request: bytes) -> None:
        assert self._process.stdin and self._process.stdout
        with suppress(OSError), self._process:
            self._process.stdin.write(request)
            self._process.stdin.flush()
            self._answer = self._process.stdout.read()

    def result(self) -> str | None:
        """Return the gain message, or None while it is being computed; raise if there is none."""
        if self._thread.is_alive():
            return None
        try:
            answer = json.loads(self._answer)
        except ValueError:
            raise SynthesisError(
                f"the solver crashed (exit status {self._process.returncode}); if memory ran out, "
                "use fewer observables"
            ) from None
        if "error" in answer:
            raise SynthesisError(answer["error"])
        return str(answer["gain"])

    def cancel(self) -> None:
        """End the process."""
        self._process.kill()
        self._thread.join(5.0)


def _exit_with_parent() -> None:
    os.read(0, 1)  # returns only when the node has gone
    os._exit(1)


def _serve() -> None:
    os.nice(10)
    answers, sys.stdout = sys.stdout, sys.stderr  # a user's observables may print
    line = sys.stdin.readline()
    if not line.endswith("\n"):
        return
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    from ..identification.candidates import Candidates
    from ..options import GainOptions
    from ..synthesis.selection import select_design

    request = json.loads(line)
    try:
        options = GainOptions.parse(request["options"])
        candidates = Candidates.from_json(request["polytope"], options.observables)
        answer = {"gain": select_design(candidates, options).law.to_json()}
    except KoopmanError as error:
        answer = {"error": str(error)}
    print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    _serve()
