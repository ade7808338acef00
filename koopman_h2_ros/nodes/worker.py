"""One synthesis, in a process of its own that can crash or be cancelled without harm."""

from collections.abc import Callable
from hashlib import sha256
from typing import Any

from ..child import CRASHED, Child, Message, serve
from ..errors import SynthesisError


def fingerprint(polytope: str) -> str:
    """Return what a gain's certificate says of the message that it was made from."""
    return sha256(polytope.encode()).hexdigest()[:16]


class Job:
    """One synthesis under way."""

    def __init__(self, polytope: str, options: dict[str, Any], trial: Any) -> None:
        self._child = Child(__name__)
        self._child.send({"polytope": polytope, "options": options, "trial": trial})

    def result(self) -> str | None:
        """Return the gain message, or None while it is being computed; raise if there is none."""
        if self._child.ended:
            self.cancel()
            raise SynthesisError(CRASHED.format(self._child.status))
        if (answer := self._child.answer()) is None:
            return None
        self.cancel()
        if "error" in answer:
            raise SynthesisError(answer["error"])
        return str(answer["gain"])

    def cancel(self) -> None:
        """End the process."""
        self._child.kill()
        self._child.wait(5.0)


def _solver() -> Callable[[Message], Message]:
    from ..identification.candidates import Candidates
    from ..identification.messages import read_polytope
    from ..options import GainOptions
    from ..pipeline import joint_synthesis_stage, synthesis_stage

    def solve(request: Message) -> Message:
        options = GainOptions.parse(request["options"])
        polytope = read_polytope(request["polytope"], options.observables)
        design = (
            synthesis_stage(polytope, options)
            if isinstance(polytope, Candidates)
            else joint_synthesis_stage(polytope, options, request["trial"])
        )
        return {"gain": design.law.noting(polytope=fingerprint(request["polytope"])).to_json()}

    return solve


if __name__ == "__main__":
    serve(_solver, nice=10)
