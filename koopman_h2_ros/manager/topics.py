"""Which topic has the joints' states as they were measured."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..numerics import wrap
from ..options.joints import STATES

_FASTER, _ALIKE = 1.5, 0.05
"""A topic is the original of another if it is so many times faster, with positions this close."""
_NOT_MEASURED = ("command", "cmd", "desired", "target", "reference", "external")


class Readings(NamedTuple):
    """What came on a topic of joint states."""

    times: list[float]
    """Those of the messages that had the first of our joints."""
    positions: dict[str, float]
    sources: tuple[str, ...] = ()
    """The topics that its publisher subscribes to."""


def nearest(topics: Sequence[str], name: str, start: str) -> str | None:
    """Return the topic of that name in the namespace of `start`, or in the nearest one above."""
    found = [t for t in topics if t.endswith(f"/{name}") and start.startswith(t[: -len(name)])]
    return max(found, key=len, default=None)


def measured_topic(heard: Mapping[str, Readings], joints: Sequence[str], usual: str) -> str | None:
    """Return the `usual` topic, or the faster one that it is a copy of; or None, if neither.

    A joint_state_publisher stamps its copies anew, so only their rate gives them away.
    """
    copy = heard.get(usual, Readings([], {}))

    def is_original(topic: str) -> bool:
        times, positions, _ = heard[topic]
        return (
            (topic in copy.sources or topic.startswith(usual.removesuffix(STATES)))
            and not any(word in topic for word in _NOT_MEASURED)
            and len(times) > _FASTER * len(copy.times)
            and set(joints) <= set(positions)
            and all(
                abs(wrap(positions[j] - copy.positions.get(j, positions[j]))) < _ALIKE
                for j in joints
            )
        )

    def merit(topic: str) -> tuple[bool, bool, int]:
        return topic in copy.sources, topic.endswith(f"/{STATES}"), len(heard[topic].times)

    fallback = usual if set(joints) <= set(copy.positions) else None
    return max(filter(is_original, sorted(heard)), key=merit, default=fallback)
