"""What a tuning does beside the loop: it stores the samples, designs, and writes the report."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..child import Message, serve
from ..data.recording import RecordingWriter
from ..data.samples import Chunk
from ..errors import KoopmanError, OptionError
from ..law.files import AnyLaw


class Worker:
    """Holds the samples so far, and the last design."""

    def __init__(self) -> None:
        self._chunks: list[Chunk] = []
        self._writer: RecordingWriter | None = None
        self._last: Any = None

    def store(self, message: Message) -> bool:
        """Put samples on the disk as they come, so that no way of ending loses them."""
        if "samples" not in message:
            return False
        self._chunks.append(Chunk.from_json(message["samples"]))
        try:
            if folder := message["data_dir"]:
                self._writer = self._writer or RecordingWriter(Path(folder).expanduser())
                self._writer.append(message["samples"])
        except (KoopmanError, OSError) as error:
            print(f"cannot write to data_dir: {error}", file=sys.stderr)
        return True

    def design(self, message: Message) -> AnyLaw:
        """Design from the samples so far; or certify the gain that the robot has chosen."""
        from .designing import certify, design_from

        if "bandwidth" in message:
            self._last = certify(self._last, message)
        else:
            self._last = design_from(self._chunks[message["first"] :], message["design"])
        law: AnyLaw = self._last.design.law
        return law

    def prepare(self) -> Callable[[Message], Message]:
        """Import the solvers and the plots."""
        from ..assessment.verdict import Verdict
        from ..report.tuning import tuning_report

        def handle(message: Message) -> Message:
            if "trial" not in message:
                try:
                    return {"gain": self.design(message).to_json()}
                except OptionError as error:  # more data would not help
                    return {"refusal": str(error)}
            data, design, evidence, _ = self._last
            report = tuning_report(data, design, evidence, message["trial"], message["reason"])
            return {"report": report, "verdict": str(Verdict.of(design.law))}

        return handle


if __name__ == "__main__":
    worker = Worker()
    serve(worker.prepare, nice=10, on_arrival=worker.store)
