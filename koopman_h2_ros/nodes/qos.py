"""Quality of service: the nodes' own, and what `qos_overrides` changes."""

import re
from collections.abc import Mapping
from copy import copy
from typing import Any

from rclpy import qos
from rclpy.qos import DurabilityPolicy, QoSPolicyKind, QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions

from ..errors import OptionError

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
SAMPLES = QoSProfile(depth=4096, durability=DurabilityPolicy.TRANSIENT_LOCAL)
SENSOR = QoSProfile(depth=5, reliability=ReliabilityPolicy.BEST_EFFORT)
COMMAND = QoSProfile(depth=10)

_WORDS = ("reliability", "durability", "history", "liveliness")
_NUMBERS = ("depth", "deadline", "lifespan", "liveliness_lease_duration")
_NAME = re.compile(r"qos_overrides\.(/[\w/]+)\.(publisher|subscription)\.(\w+)")


class Overrides:
    """The overrides among a node's parameters. All are checked now; some topics come later."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self._policies: dict[tuple[str, str], list[QoSPolicyKind]] = {}
        self._used: set[tuple[str, str]] = set()
        for name, value in parameters.items():
            if name.split(".")[0] != "qos_overrides":
                continue
            if not (match := _NAME.fullmatch(name)) or match[3] not in _WORDS + _NUMBERS:
                raise OptionError(
                    f"{name} must be qos_overrides./TOPIC.publisher.POLICY, or the same with "
                    f"subscription; the policies are {', '.join(_WORDS + _NUMBERS)}"
                )
            topic, role, policy = match.groups()
            if policy in _WORDS:
                words = getattr(qos, f"{policy.title()}Policy").__members__
                allowed = [word.lower() for word in words if word != "UNKNOWN"]
                if str(value).lower() not in allowed:
                    raise OptionError(f"{name} = {value!r} must be one of {', '.join(allowed)}")
            elif type(value) is not int or value < 0:
                raise OptionError(f"{name} = {value!r} must be a whole number, 0 or more")
            self._policies.setdefault((topic, role), []).append(QoSPolicyKind[policy.upper()])

    def arguments(self, topic: str, role: str, profile: QoSProfile | int) -> dict[str, Any]:
        """Return the keywords with which rclpy makes an endpoint on a resolved topic."""
        if not (policies := self._policies.get((topic, role))):
            return {"qos_profile": profile}
        self._used.add((topic, role))
        # rclpy writes the overrides into the profile, which other topics share.
        own = QoSProfile(depth=profile) if isinstance(profile, int) else copy(profile)
        return {"qos_profile": own, "qos_overriding_options": QoSOverridingOptions(policies)}

    def take_unused(self) -> list[str]:
        """Return, once, the endpoints that have overrides and were never made."""
        unused = sorted(set(self._policies) - self._used)
        self._used.update(unused)
        return [f"{role} of {topic}" for topic, role in unused]
