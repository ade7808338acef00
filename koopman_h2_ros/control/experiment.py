"""What the supervisor asks of a sequence that takes over the plant, as a tuning does."""

from typing import Protocol

from ..law.files import AnyLaw
from ..numerics import Array
from .recorder import Recorder
from .regulators import AnyMonitor


class Keeper(Protocol):
    """Brakes and holds a robot without a law."""

    @property
    def moving(self) -> bool:
        """Whether it is still braking."""

    def stay(self, x: Array) -> None:
        """Take the place where the robot is for the one to hold."""

    def __call__(self, x: Array) -> Array:
        """Return the command for a measurement, which may have NaN."""


class Experiment(Protocol):
    """`poll` and `observe` raise a TuningError to stop it."""

    recorder: Recorder
    before: AnyLaw | None
    """The law to go back to."""
    resumes: bool
    """Whether it has ended, with the plant held by `law`, which must not let it go."""

    @property
    def moves(self) -> bool:
        """Whether commands are sent."""

    @property
    def records(self) -> bool:
        """Whether the samples are kept."""

    @property
    def closed_loop(self) -> bool:
        """Whether a law holds the plant."""

    @property
    def steps_blind(self) -> bool:
        """Whether `command` can do without some measured values, or all."""

    @property
    def passed(self) -> bool:
        """Whether it has ended well."""

    @property
    def law(self) -> AnyLaw | None:
        """The law to leave in force."""

    def poll(self, now: float) -> None:
        """Check the wiring and the time, whether or not measurements come."""

    def catch_up(self, steps: int) -> None:
        """Go on by some steps that had no measurement."""

    def command(self, x: Array, angles: tuple[int, ...]) -> Array:
        """Return the next input; in closed loop, what is added to the law's."""

    def observe(self, x: Array, u: Array, monitor: AnyMonitor | None) -> None:
        """Note a step, and go on."""

    def keeper(self) -> Keeper | None:
        """Return what can hold the plant where it is, if the run ends now."""

    def end(self, reason: str) -> None:
        """Close the run; unless it has passed, it fails for this reason."""
