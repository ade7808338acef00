"""Environments in which a simulation cannot reach a robot."""

import random
from collections.abc import Mapping

_WAYS_OUT = (
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "ROS_SUPER_CLIENT",
    "ROS_LOCALHOST_ONLY",
    "ROS2_EASY_MODE",
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "FASTDDS_ENVIRONMENT_FILE",
    "FASTDDS_BUILTIN_TRANSPORTS",
    "CYCLONEDDS_URI",
)


def least_timeout(environment: Mapping[str, str]) -> float:
    """Return the shortest `timeout` that suits the transport.

    With discovery on localhost, Fast DDS always uses shared memory. There it can block a publisher
    for a third of a second when a process joins.
    """
    local = environment.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
    return 0.75 if local or environment.get("ROS_LOCALHOST_ONLY") == "1" else 0.25


def loopback_environment(environment: Mapping[str, str]) -> dict[str, str]:
    """Return a copy in which discovery stays on this machine."""
    kept = {name: value for name, value in environment.items() if name not in _WAYS_OUT}
    if kept.get("ROS_DISTRO") == "humble":  # which knows no discovery range
        kept["ROS_LOCALHOST_ONLY"] = "1"
    return kept | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "SKIP_DEFAULT_XML_FILE": "1"}


def private_environment(environment: Mapping[str, str]) -> dict[str, str]:
    """Return a loopback environment with another domain than the user's.

    The middleware is the default one, since a Zenoh router would bridge to other machines.
    """
    free = [str(n) for n in range(1, 102) if str(n) != environment.get("ROS_DOMAIN_ID")]
    result = loopback_environment(environment) | {
        "ROS_DOMAIN_ID": random.SystemRandom().choice(free)
    }
    if "zenoh" in result.get("RMW_IMPLEMENTATION", ""):
        del result["RMW_IMPLEMENTATION"]
    return {name: value for name, value in result.items() if not name.startswith("ROS_SECURITY_")}
