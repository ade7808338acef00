"""Who stores a tuning's samples and designs from them: another process, or this one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ..child import CRASHED, Child, Message
from ..data.samples import Chunk
from ..errors import OptionError, SynthesisError
from ..law.files import AnyLaw, read_law
from ..options import ControllerOptions, DesignOptions
from .worker import Worker


class Designer(ABC):
    """Designs without keeping the loop waiting. `given` are the loop's options."""

    def __init__(self, given: dict[str, Any]) -> None:
        self._given, self._options = DesignOptions.select(given), ControllerOptions.pick(given)
        self._stored = 0

    @abstractmethod
    def send(self, message: Message) -> None:
        """Hand samples or a request to the `Worker`."""

    @abstractmethod
    def result(self) -> AnyLaw | None:
        """Return the law, or None while it is being made; raise if there is none."""

    @abstractmethod
    def close(self) -> None:
        """Let go of what the work needed."""

    def store(self, chunks: list[Chunk]) -> None:
        """Pass on those of a growing list of samples that are new."""
        for chunk in chunks[self._stored :]:
            self.send({"samples": chunk.to_json(), "data_dir": self._options.data_dir})
        self._stored = len(chunks)

    def submit(self, chunks: list[Chunk], first: int, known: dict[str, Any]) -> None:
        """Start a design on the chunks from `first` on; `known` are options that were found out."""
        self.store(chunks)
        given = {name: value for name, value in self._given.items() if value not in (None, "", [])}
        self.send({"design": known | given, "first": first})


class BackgroundDesigner(Designer):
    """Works in a process of its own."""

    def __init__(self, given: dict[str, Any]) -> None:
        super().__init__(given)
        if callable(given.get("observables")):
            raise OptionError("another process designs, so give `observables` as module:name")
        self.child = Child(Worker.__module__)

    def send(self, message: Message) -> None:
        """Write to the process."""
        self.child.send(message)

    def result(self) -> AnyLaw | None:
        """Look for the process's answer."""
        if self.child.ended:
            raise SynthesisError(CRASHED.format(self.child.status))
        if (answer := self.child.answer()) is None:
            return None
        if "error" in answer:
            raise SynthesisError(answer["error"])
        if "refusal" in answer:
            raise OptionError(answer["refusal"])
        return read_law(answer["gain"], self._options.observables)

    def close(self) -> None:
        """Have the process end, once it has stored the samples."""
        self.child.release()


class SimulatedDesigner(Designer):
    """Designs at once, and keeps the result back for some seconds of a simulated clock."""

    def __init__(self, given: dict[str, Any], seconds: float, clock: Callable[[], float]) -> None:
        super().__init__(given)
        self._worker, self._seconds, self._clock = Worker(), seconds, clock
        self._request: Message = {}
        self._due = 0.0

    def send(self, message: Message) -> None:
        """Store samples, or note a request."""
        if not self._worker.store(message):
            self._request, self._due = message, self._clock() + self._seconds

    def result(self) -> AnyLaw | None:
        """Design, when the time has come."""
        return self._worker.design(self._request) if self._clock() >= self._due else None

    def close(self) -> None:
        """Drop the request."""
        self._request = {}
