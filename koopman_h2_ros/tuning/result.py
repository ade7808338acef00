"""How a tuning ended: the content of the ``tuning`` topic."""

from dataclasses import asdict, dataclass

from ..documents import decoding, encode

COMPARING = "measuring your controller on the same path"
"""What the diagnostics show between a tuning that has passed and its result."""


@dataclass(frozen=True)
class TuningResult:
    """One run's result. A text is empty if there is none."""

    run: str
    """What ``~/tune`` answered."""
    reason: str
    """Why it failed, and what to change."""
    controller: str
    """The controller file, if it passed."""
    report: str = ""
    verdict: str = ""

    def to_json(self) -> str:
        """Return the message."""
        return encode("tuning", asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "TuningResult":
        """Read a message."""
        with decoding("tuning", text) as stored:
            return cls(*(str(stored[name]) for name in cls.__dataclass_fields__))

    @property
    def report_name(self) -> str:
        """A failure's report must not pass for that of the controller that stays."""
        return "report.html" if self.controller else "failed.html"
