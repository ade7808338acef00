"""identification_node: from `samples` to `polytope`."""

import os
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from std_msgs.msg import String
from std_srvs.srv import Trigger

from ..data.episodes import Data, Episode, count_pairs
from ..data.logs import read_datasets
from ..data.recording import RecordingWriter, load_recording
from ..data.samples import Chunk, Store
from ..errors import KoopmanError
from ..identification.default import merged
from ..options import IdentificationOptions
from ..pipeline import identification_stage, joint_identification_stage
from .qos import LATCHED, SAMPLES
from .runtime import ERROR, IDLE, OK, BaseNode, Status
from .saved import Occasion

PATIENCE = 15.0
"""Seconds of silence after which an unfinished experiment's samples are used as they are."""


class IdentificationNode(BaseNode[IdentificationOptions]):
    """Accumulates samples, and identifies whenever an experiment ends."""

    NAME = "identification_node"

    def __init__(self) -> None:
        super().__init__(IdentificationOptions)
        options, log = self.options, self.get_logger()
        self._store = Store()
        self._writer = None
        if options.data_dir:
            folder = Path(options.data_dir).expanduser()
            self._writer = RecordingWriter(folder)
            load_recording(folder, self._store, lambda note: log.warning(note))
            log.info(f"recording to {folder.absolute()}, which holds {self._store.samples} samples")
        self._logs = read_datasets(
            options.logs, options, lambda note: log.warning(note), lambda line: log.info(line)
        )
        self._due = 0.0 if self._logs or self._store.samples else None
        self._occasion = Occasion.TUNING if self._store.tuned_last else Occasion.RESTART
        self._thread: threading.Thread | None = None
        self._outcome: str | Exception = ""
        self._errors = {"samples": "", "disk": "", "identification": ""}
        self._polytopes = 0
        self._publisher = self.create_publisher(String, "polytope", LATCHED)
        self.create_subscription(String, "samples", self._on_samples, SAMPLES)
        self.create_service(Trigger, "~/identify", self._on_identify)

    def _fail(self, stage: str, message: str) -> None:
        if self._errors[stage] != message:
            self.get_logger().error(message)
            self.report_soon()
        self._errors[stage] = message

    def _on_samples(self, message: String) -> None:
        try:
            chunk = Chunk.from_json(message.data)
            if not self._store.add(chunk):
                return
            self._due = time.monotonic() + (PATIENCE if chunk.more else 0.0)
            self._occasion = Occasion.TUNING if self._store.tuned_last else Occasion.REQUEST
            if self._writer:
                self._writer.append(message.data.replace("\n", " ").replace("\r", " "))
            self._errors["samples"] = ""
        except KoopmanError as error:
            self._fail("samples", f"samples refused: {error}")
        except OSError as error:
            self._fail("disk", f"samples are in memory only: cannot write to data_dir: {error}")

    def _on_identify(self, _: Any, response: Any) -> Any:
        response.success = bool(self._logs or self._store.samples)
        response.message = "identifying" if response.success else "there is no data yet"
        self._due, self._occasion = 0.0 if response.success else None, Occasion.REQUEST
        return response

    def _identify(self, datasets: list[list[Episode]], occasion: Occasion) -> None:
        """Run in a thread of low priority, and leave the outcome for `poll`."""
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 10)
        try:
            data = Data.gather(merged(datasets), self.options.dt)
            self.get_logger().info(
                f"identifying from {count_pairs(data.spans)} samples in {len(datasets)} data set(s)"
            )
            stage = joint_identification_stage if self.options.inverse else identification_stage
            self._outcome = occasion.marking(stage(data, self.options)[0].to_json())
        except Exception as error:  # whatever it is, the recording must go on
            self._outcome = error

    def poll(self) -> float:
        """Start an identification that is due, and publish one that has ended."""
        if self._thread and not self._thread.is_alive():
            self._thread = None
            if isinstance(self._outcome, str):
                self._publisher.publish(String(data=self._outcome))
                self._polytopes += 1
                self._errors["identification"] = ""
                self.get_logger().info("published the polytope")
                self.report_soon()
            else:
                self._fail("identification", f"no polytope: {self._outcome}")
        if self._thread is None and self._due is not None and time.monotonic() >= self._due:
            self._due = None
            if unused := self._store.unused:
                self.get_logger().warning(unused)
            self._thread = threading.Thread(
                target=self._identify,
                args=(self._logs + self._store.datasets(), self._occasion),
                daemon=True,
            )
            self._thread.start()
        return IDLE

    def close(self) -> None:
        """Put the recording on the disk."""
        try:
            if self._writer:
                self._writer.sync()
        except OSError as error:
            self._fail("disk", f"cannot write to data_dir: {error}")

    def status(self) -> Status:
        """Report the phase and the amount of data; once a second is also when the disk syncs."""
        self.close()
        phase = "identified" if self._polytopes else "waiting for data"
        if self._thread or self._due is not None:
            phase = "identifying" if self._thread else "receiving"
        logged = sum(episode.pairs for group in self._logs for episode in group)
        values = {
            "phase": phase,
            "samples": self._store.samples + logged,
            "polytopes": self._polytopes,
        }
        error = "; ".join(filter(None, self._errors.values()))
        return Status(ERROR if error else OK, error or phase, values)
