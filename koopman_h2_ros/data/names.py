"""What the name of a signal says: its joint, its speed, and a short form for people."""

import re
from collections.abc import Sequence


def joint_of(name: str) -> str | None:
    """Return the joint whose position a signal is."""
    match = re.search(r"(?:^|/)position/(.+)$|([^/]+)/position$", name)
    return (match[1] or match[2]) if match else None


def speeds_of(names: Sequence[str]) -> list[int]:
    """Locate the velocity of each signal that is a joint's position; -1 where there is none."""
    rates = (re.sub(r"(^|/)position(/|$)", r"\1velocity\2", name, count=1) for name in names)
    return [
        names.index(r) if r != n and r in names else -1 for n, r in zip(names, rates, strict=True)
    ]


def short_names(states: Sequence[str], inputs: Sequence[str] = ()) -> list[str]:
    """Name each signal without its topic. Those that would then be alike keep their whole names.

    >>> short_names(["/joint_states/position/elbow", "/odom/twist/twist/linear/x"], ["/c/data[0]"])
    ['elbow position', 'linear x', 'elbow command']
    """
    joints = list(filter(None, map(joint_of, states)))

    def short(name: str, command: bool) -> str:
        if "/" not in name or " " in name:  # a column, which its owner has named
            return name
        if match := re.search(r"/(position|velocity|effort)/(.+)$", name):
            return f"{match[2]} {match[1]}" + " command" * command
        match = re.search(r"/data\[(\d+)\]$", name)
        if match and command and int(match[1]) < len(joints) == len(inputs):
            return f"{joints[int(match[1])]} command"
        return " ".join(name.strip("/").split("/")[-2:]) + " command" * (command and not match)

    found = [short(name, False) for name in states] + [short(name, True) for name in inputs]
    return [s if found.count(s) == 1 else n for s, n in zip(found, [*states, *inputs], strict=True)]
