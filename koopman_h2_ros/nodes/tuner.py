"""The controller node's side of a tuning: ``~/tune``, the designs, and the result."""

import math
import threading
import time
import uuid
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from std_msgs.msg import Empty, String
from std_srvs.srv import Trigger

from ..child import Child
from ..control.states import State
from ..control.supervisor import Supervisor
from ..data.samples import Chunk
from ..documents import write_atomically, write_keeping
from ..errors import KoopmanError, SynthesisError, TuningError
from ..law.law import Law
from ..options import ControllerOptions, DesignOptions
from ..tuning.result import TuningResult
from ..tuning.sequence import Tuning
from .qos import LATCHED
from .runtime import BaseNode
from .worker import CRASHED

ABSENCE = 1.5
"""Seconds without a sign of life, after which the command that started a tuning counts as dead."""
_REPORTING = 60.0
"""Seconds after which the result goes out without its report."""


class Tuner:
    """Starts tunings, is their `Designer`, and keeps what they leave."""

    def __init__(
        self,
        node: BaseNode[ControllerOptions],
        supervisor: Supervisor,
        wiring: Callable[[], str],
        samples: Any,
    ) -> None:
        self._node, self._supervisor, self._wiring, self._samples = (
            node,
            supervisor,
            wiring,
            samples,
        )
        self._run: Tuning | None = None
        self._worker: Child | None = None
        self._name = self._trouble = ""
        self._sent, self._attended = 0, -math.inf
        self._outcome: TuningResult | None = None
        """One that awaits its report, until the deadline."""
        self._deadline = math.inf
        self._writing: list[threading.Thread] = []
        self.unsaved = ""
        """Why the last result is not on the disk."""
        self._results = node.create_publisher(String, "tuning", LATCHED)
        node.create_subscription(Empty, "~/attended", self._on_attended, 1)
        node.create_service(Trigger, "~/tune", self._on_tune)

    def _on_attended(self, _: Empty) -> None:
        self._attended = time.monotonic()

    def _on_tune(self, _: Any, response: Any) -> Any:
        try:
            if self._run or self._outcome:
                raise TuningError("a tuning is under way; ~/enable false aborts it")
            worker = Child("koopman_h2_ros.tuning.worker")
            try:
                self._supervisor.tune(self, lambda: self._trouble)
            except KoopmanError:
                worker.kill()
                raise
        except (KoopmanError, OSError) as error:
            response.success, response.message = False, str(error)
            return response
        if time.monotonic() - self._attended > ABSENCE:  # a caller of the service need not stay
            self._attended = -math.inf
        self._run, self._worker, self._sent = self._supervisor.tuning, worker, 0
        self._name, self._trouble = f"tuning {uuid.uuid4().hex[:8]}", self._wiring()
        response.success, response.message = True, self._name
        return response

    def submit(self, chunks: list[Chunk], known: dict[str, Any], final: bool) -> None:
        """Start a design."""
        assert self._worker
        self._pass_on(chunks)
        self._worker.send(
            {"design": DesignOptions.select(self._node.given) | known, "final": final}
        )

    def result(self) -> Law | None:
        """Return the law, or None while it is being made; raise if there is none."""
        assert self._worker
        if self._worker.ended:
            raise SynthesisError(CRASHED.format(self._worker.status))
        if (answer := self._worker.answer()) is None:
            return None
        if "error" in answer:
            raise SynthesisError(answer["error"])
        return Law.from_json(answer["gain"], self._node.options.observables)

    def _pass_on(self, chunks: list[Chunk]) -> None:
        assert self._worker
        for chunk in chunks[self._sent :]:
            text = chunk.to_json()
            self._samples.publish(String(data=text))
            self._worker.send({"samples": text, "data_dir": self._node.options.data_dir})
        self._sent = len(chunks)

    def chores(self) -> None:
        """Pass the samples on, look at the wiring, and wind up a run that has ended."""
        if run := self._run:
            run.flush()
            self._pass_on(run.chunks)
            self._trouble = self._wiring()
            if ABSENCE < time.monotonic() - self._attended < math.inf:
                self._trouble = "the command that started the tuning has gone"
            if self._supervisor.state is not State.TUNING:
                self._conclude(run)
        if (outcome := self._outcome) and self._worker:
            answer = self._worker.answer()
            if answer or self._worker.ended or time.monotonic() > self._deadline:
                found = {key: (answer or {}).get(key, "") for key in ("report", "verdict")}
                self._announce(replace(outcome, **found))

    def _conclude(self, run: Tuning) -> None:
        assert self._worker
        law, log = run.outcome, self._node.get_logger()
        text = law.to_json() if run.passed and law else ""
        self._run, self._outcome = None, TuningResult(self._name, run.reason, text)
        if text:
            log.info("the tuning passed, and its gain is in force")
            self.unsaved = ""
            if path := self._node.options.save_to:
                self._write(write_keeping, Path(path), text + "\n")
        elif not self._supervisor.fault:
            log.warning(f"tuning failed: {run.reason}")
        trials = [move.to_document() for move in run.trials if move.measured]
        self._deadline = time.monotonic() + _REPORTING * bool(trials)
        if trials:
            self._worker.send({"trials": trials, "reason": run.reason})

    def _announce(self, outcome: TuningResult) -> None:
        assert self._worker
        self._worker.release()
        self._outcome, options = None, self._node.options
        folder = Path(options.save_to).parent if options.save_to else options.data_dir
        if outcome.report and folder:
            self._write(write_atomically, Path(folder, outcome.report_name), outcome.report)
        self._results.publish(String(data=outcome.to_json()))

    def _write(self, write: Callable[[Path, str], object], path: Path, text: str) -> None:
        """Write in a thread, since the loop may be running and a disk may be slow."""

        def work() -> None:
            try:
                write(path, text)
                self._node.get_logger().info(f"wrote {path.expanduser().absolute()}")
            except OSError as error:
                self.unsaved = f"cannot write {path}: {error.strerror}"

        self._writing.append(threading.Thread(target=work, daemon=True))
        self._writing[-1].start()

    def values(self) -> dict[str, Any]:
        """Return the entries of the diagnostics."""
        run = self._supervisor.tuning
        return {"tuning": str(run.phase), "progress (%)": int(100 * run.progress)} if run else {}

    def close(self) -> None:
        """Leave the data and the result on the disk. The supervisor has stopped."""
        self.chores()
        if self._outcome:
            self._announce(self._outcome)
        if self._worker:
            self._worker.wait(5.0)
            self._worker.kill()
        for thread in self._writing:
            thread.join(5.0)
