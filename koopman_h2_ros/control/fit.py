"""Whether a law is for the plant that the controller is wired to."""

from ..data.fields import steps
from ..errors import OptionError
from .law import Law
from .settings import ControllerOptions


def _match(kind: str, designed: tuple[str, ...], wired: tuple[str, ...], count: int | None) -> None:
    if count not in (None, len(designed)):
        raise OptionError(f"the gain is for {len(designed)} {kind}(s), and the plant has {count}")
    for ours, theirs in zip(wired, designed, strict=False):
        # Topics may be renamed, and columns are named freely; the ends of field paths must agree.
        paths = "/" in ours and "/" in theirs
        differ = (
            paths and set(steps(ours)[-2:]) != set(steps(theirs)[-2:]) and steps(ours)[-1] != "data"
        )
        if differ or (ours != theirs and ours in designed):
            raise OptionError(f"the gain's {kind}s are {designed}, and the plant's are {wired}")


def require_fit(
    law: Law, options: ControllerOptions, n: int | None, p: int | None, dt: float | None
) -> None:
    """Refuse a law whose signals or period differ from the plant's, where those are known."""
    _match("state", law.dictionary.state_names, options.state, n)
    _match("input", law.dictionary.input_names, options.input, p)
    if dt is not None and abs(law.dt - dt) > 0.02 * dt:
        raise OptionError(f"the gain is for a period of {law.dt:g} s, and the loop's is {dt:g} s")
