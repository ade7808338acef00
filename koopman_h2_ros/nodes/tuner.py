"""The controller node's side of a tuning: ``~/tune``, the designs, and the result."""

import math
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from std_msgs.msg import Empty, String
from std_srvs.srv import Trigger

from ..data.samples import Chunk
from ..documents import write_atomically, write_keeping
from ..errors import KoopmanError, TuningError
from ..node_loop import NodeLoop
from ..options import ControllerOptions
from ..tuning import moveit
from ..tuning.designers import BackgroundDesigner
from ..tuning.result import COMPARING, TuningResult
from ..tuning.sequence import Tuning
from .qos import LATCHED
from .runtime import BaseNode
from .takeover import Takeover

ABSENCE = 1.5
"""Seconds without a sign of life, after which the command that started a tuning counts as dead."""
_REPORTING = 60.0
"""Seconds after which the result goes out without its report."""


class Tuner:
    """Starts tunings, and keeps what they leave."""

    def __init__(
        self,
        node: BaseNode[ControllerOptions],
        loop: NodeLoop,
        wiring: Callable[[], str],
        samples: Any,
        takeover: Takeover,
    ) -> None:
        self._node, self._loop, self._wiring, self._samples = node, loop, wiring, samples
        self._takeover = takeover
        self._run: Tuning | None = None
        self._designer: BackgroundDesigner | None = None
        self._name = self._trouble = ""
        self._sent, self._attended = 0, -math.inf
        self._result: TuningResult | None = None
        """One that awaits its report, until the deadline."""
        self._deadline = math.inf
        self._unreported: Tuning | None = None
        """A run whose report waits for the errors of the owner's controller."""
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
            if self._run or self._result:
                raise TuningError("a tuning is under way; ~/enable false aborts it")
            designer = BackgroundDesigner(self._node.given)
            run = self._loop.tune_with(designer, lambda: self._trouble)
        except (KoopmanError, OSError) as error:
            response.success, response.message = False, str(error)
            return response
        if time.monotonic() - self._attended > ABSENCE:  # a caller of the service need not stay
            self._attended = -math.inf
        self._run, self._designer, self._sent = run, designer, 0
        self._name = f"tuning {uuid.uuid4().hex[:8]}"
        self._check()
        response.success, response.message = True, self._name
        return response

    @property
    def _is_abandoned(self) -> bool:
        return ABSENCE < time.monotonic() - self._attended < math.inf

    def _check(self) -> None:
        """Look at the wiring. Once that is in order, take the robot."""
        self._trouble = self._wiring()
        if self._is_abandoned:
            self._trouble = "the command that started the tuning has gone"
        if not self._trouble and self._loop.state == "tuning":
            with suppress(KoopmanError):  # it is the tuning's fault, too
                self._takeover.take()

    def _pass_on(self, chunks: list[Chunk]) -> None:
        assert self._designer
        self._designer.store(chunks)
        for chunk in chunks[self._sent :]:
            self._samples.publish(String(data=chunk.to_json()))
        self._sent = len(chunks)

    def chores(self) -> None:
        """Pass the samples on, look at the wiring, and wind up a run that has ended."""
        if run := self._run:
            run.flush()
            self._pass_on(run.chunks)
            self._check()
            if self._loop.state != "tuning":
                self._conclude(run)
        if self._unreported and self._is_abandoned:
            self._takeover.end_the_comparison()
        if self._unreported and not self._compares:
            self._report(self._unreported)
        if (result := self._result) and self._designer and not self._unreported:
            answer = self._designer.child.answer()
            if answer or self._designer.child.ended or time.monotonic() > self._deadline:
                found = {key: (answer or {}).get(key, "") for key in ("report", "verdict")}
                self._announce(replace(result, **found))

    def _conclude(self, run: Tuning) -> None:
        assert self._designer
        law, log = run.law, self._node.get_logger()
        text = law.to_json() if run.passed and law else ""
        self._run, self._result = None, TuningResult(self._name, run.reason, text)
        if text:
            log.info("the tuning passed, and its gain is in force")
            self.unsaved = ""
            if path := self._node.options.save_to:
                self._write(write_keeping, Path(path), text + "\n")
                if limits := moveit.vouched(law, self._node.options):
                    file = Path(path).with_name(moveit.FILE)
                    self._write(write_keeping, file, moveit.joint_limits(limits))
        else:
            log.warning(f"the tuning has ended, and failed: {run.reason}")
        self._unreported = run

    @property
    def _compares(self) -> bool:
        return bool(self._takeover.loan and self._takeover.loan.compares)

    def _report(self, run: Tuning) -> None:
        assert self._designer
        self._unreported, self._deadline = None, time.monotonic()
        if not run.trial:
            return
        trial, loan = run.trial.to_document(), self._takeover.loan
        if run.passed:
            trial["tracking"] = trial["tracking"] | (loan.take_tracking() if loan else {})
            trial["joint_limits"] = moveit.vouched(run.law, self._node.options)
        self._deadline += _REPORTING
        self._designer.child.send({"trial": trial, "reason": run.reason})

    def _announce(self, result: TuningResult) -> None:
        assert self._designer
        self._designer.close()
        self._result, options = None, self._node.options
        folder = Path(options.save_to).parent if options.save_to else options.data_dir
        if result.report and folder:
            self._write(write_atomically, Path(folder, result.report_name), result.report)
        self._results.publish(String(data=result.to_json()))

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
        run = self._loop.tuning
        if self._compares:
            return {"tuning": COMPARING, "progress (%)": 0}
        return {"tuning": str(run.phase), "progress (%)": int(100 * run.progress)} if run else {}

    def close(self) -> None:
        """Leave the data and the result on the disk. The loop has stopped."""
        self.chores()
        if self._result:
            self._announce(self._result)
        if self._designer:
            self._designer.child.wait(5.0)
            self._designer.child.kill()
        for thread in self._writing:
            thread.join(5.0)
