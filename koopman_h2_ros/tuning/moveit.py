"""What MoveIt may plan with: the speeds and accelerations that a controller vouches for."""

import yaml

from ..control.joints.envelope import Envelope
from ..control.joints.loads import heaviest
from ..control.signals import Signals
from ..law.files import AnyLaw
from ..law.joints import JointLaw
from ..options import ControllerOptions

FILE = "joint_limits.yaml"
_HEAD = """\
# For MoveIt, from a tuning. All joints can have these at once, nearly anywhere, and with the
# heaviest load; a faster plan may be slowed. They leave the feedback some of the robot's limits.
"""
JointLimits = dict[str, tuple[float, float]]
"""Each joint's speed and acceleration."""


def vouched(law: AnyLaw | None, options: ControllerOptions) -> JointLimits:
    """Return those of the controller's own set-points; nothing unless it is one of `joints`."""
    if not isinstance(law, JointLaw):
        return {}
    signals = Signals(options, law.dictionary.n, law)
    assert signals.limits
    envelope = Envelope.of(law, signals.limits, heaviest(law, signals.loads))
    rows = zip(options.joints, envelope.speeds, envelope.accelerations, strict=True)
    return {joint: (float(f"{v:.3g}"), float(f"{a:.3g}")) for joint, v, a in rows}


def joint_limits(limits: JointLimits) -> str:
    """Return the file's text."""
    joints = {
        joint: {
            "has_velocity_limits": True,
            "max_velocity": speed,
            "has_acceleration_limits": True,
            "max_acceleration": acceleration,
        }
        for joint, (speed, acceleration) in limits.items()
    }
    return _HEAD + yaml.safe_dump({"joint_limits": joints}, sort_keys=False, allow_unicode=True)
