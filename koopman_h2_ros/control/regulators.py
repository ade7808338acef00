"""The two ways to make ``u_model``. Whatever runs a law uses them alike."""

from ..law.files import AnyLaw
from ..law.joints import JointLaw
from ..law.limits import Limits
from .governed.monitor import Monitor
from .governed.regulator import Regulator
from .history import History
from .joints.loads import Loads
from .joints.monitor import JointMonitor
from .joints.regulator import JointRegulator

AnyRegulator = Regulator | JointRegulator
AnyMonitor = Monitor | JointMonitor


def regulator_of(
    law: AnyLaw,
    limits: Limits | None = None,
    past: History | None = None,
    loads: Loads | None = None,
) -> AnyRegulator:
    """Return the step of a law."""
    if isinstance(law, JointLaw):
        return JointRegulator(law, limits, past, loads)
    return Regulator(law, limits, past)


def monitor_of(regulator: AnyRegulator) -> AnyMonitor:
    """Return a new watch over a step."""
    return JointMonitor(regulator) if isinstance(regulator, JointRegulator) else Monitor(regulator)


def take_over(new: AnyRegulator, old: AnyRegulator) -> None:
    """Have a regulator go on from one that is running. One of another kind must be at rest."""
    if type(new) is type(old):
        new.inherit(old)  # type: ignore[arg-type]
    else:
        new.ease()
