"""Whether a law is for the plant that the controller is wired to."""

from ..data.fields import steps
from ..errors import OptionError
from ..law.files import AnyLaw
from ..law.joints import JointLaw
from ..options import ControllerOptions, locate
from .joints.loads import require_contact

_QUANTITIES = {"position", "velocity", "effort"}


def _differ(ours: str, theirs: str) -> bool:
    """Tell two fields apart. A topic may be renamed, unless only its name says what it holds."""
    if "/" not in ours or "/" not in theirs:
        return False  # a column is named freely
    short, long = sorted((steps(ours), steps(theirs)), key=len)
    if "data" in short[-2:] + long[-2:]:
        return short[0] not in ("command", "measurement") and long[-len(short) :] != short
    quantities = _QUANTITIES.intersection(short), _QUANTITIES.intersection(long)
    return set(short[-2:]) != set(long[-2:]) or quantities[0] != quantities[1]


def _match(kind: str, designed: tuple[str, ...], wired: tuple[str, ...], count: int | None) -> None:
    if count not in (None, len(designed)):
        raise OptionError(f"the gain is for {len(designed)} {kind}(s), and the plant has {count}")
    for ours, theirs in zip(wired, designed, strict=False):
        if _differ(ours, theirs) or (ours != theirs and ours in designed):
            raise OptionError(
                f"the gain's {kind}s are {designed}, and the plant's are {wired}; if only a "
                "topic's name has changed, keep the gain's names and remap the topic"
            )


def require_compatible(
    law: AnyLaw, options: ControllerOptions, n: int | None, p: int | None, dt: float | None
) -> None:
    """Refuse a law whose signals or period differ from the plant's, where those are known."""
    _match("state", law.dictionary.state_names, options.state, n)
    _match("input", law.dictionary.input_names, options.input, p)
    interface = law.certificate.get("command_interface")
    if interface and options.command_interface not in (None, interface):
        raise OptionError(
            f"the gain is for a {interface} interface, and the robot's is "
            f"{options.command_interface}"
        )
    if isinstance(law, JointLaw):
        if law.distrust:
            raise OptionError(f"it may not move a robot, since {law.distrust}")
    elif options.acceleration_limits:
        raise OptionError(
            "this gain cannot keep acceleration_limits; tune again, or leave them out"
        )
    if options.contact_force:
        require_contact(law, options.contact_force)
    names = options.state or law.dictionary.state_names
    for index in set(locate("angles", options.angles, names)) - set(law.dictionary.angles):
        raise OptionError(f"{names[index]} wraps, and the gain was designed without it in `angles`")
    if dt is not None and abs(law.dt - dt) > 0.02 * dt:
        raise OptionError(f"the gain is for a period of {law.dt:g} s, and the loop's is {dt:g} s")
