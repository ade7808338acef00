"""The text of a ``robot.yaml``, from what is known of a robot. This needs no ROS."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..control.signals import Signals
from ..data.urdf import Joint
from ..errors import OptionError
from ..manager.drivers import Driver
from ..options import ControllerOptions, per_signal, ranges

_SHORTEST = 0.01
"""The least `dt` that is chosen unasked, since the node is written in Python."""
_UNFELT = 1000.0
"""The acceleration limit of a joint that has none, where others have."""
_REACH = {"revolute": 0.5, "continuous": 0.5, "prismatic": 0.1}


def period(times: Sequence[float]) -> float:
    """Return a whole multiple of the typical interval between some times."""
    steps = np.diff(times)
    if len(steps) < 4 or not (typical := np.median(steps)) > 0:
        raise OptionError("the rate of joint_states could not be measured; give --dt")
    rate = 1 / steps[np.abs(steps - typical) < 0.8 * typical + np.abs(steps - typical).min()].mean()
    rate = next(
        r for digits in (1, 2, 3) if abs((r := float(f"{rate:.{digits}g}")) / rate - 1) < 0.01
    )
    return float(f"{math.ceil(0.95 * _SHORTEST * rate) / rate:.6g}")


def _described(joints: Sequence[str], urdf: Mapping[str, Joint] | None, flag: str) -> list[Joint]:
    if urdf is None:
        raise OptionError(f"no URDF came on robot_description; publish it, or give {flag}")
    for name in joints:
        if name not in urdf or urdf[name].kind not in _REACH:
            raise OptionError(f"the URDF has no joint {name!r} that turns or slides; give {flag}")
    return [urdf[name] for name in joints]


def _input_limits(interface: str, joint: Joint, name: str, position: float) -> list[float]:
    if interface != "position":
        found = [-getattr(joint, interface), getattr(joint, interface)]
    elif joint.kind == "continuous":
        found = [max(position - math.pi, joint.lower), min(position + math.pi, joint.upper)]
    else:
        found = [joint.lower, joint.upper]
    if not -math.inf < found[0] < found[1] < math.inf:
        raise OptionError(f"the URDF has no {interface} limit for {name!r}; give --input-limits")
    return found


def completed(
    given: Mapping[str, Any],
    urdf: Mapping[str, Joint] | None,
    positions: Mapping[str, float],
    driver: Driver,
) -> dict[str, Any]:
    """Return the `given` options, checked, with the limits that the URDF and the driver add."""
    known = ControllerOptions.parse(given)
    joints, interface, found = known.joints, known.command_interface or "", dict(given)
    for name in joints:
        if urdf and name in urdf and urdf[name].mimics:
            raise OptionError(
                f"{name!r} mimics {urdf[name].mimics!r}, so it cannot be moved by itself; take it "
                "out of the forward controller's joints"
            )
    if not known.input_limits:
        pairs = zip(_described(joints, urdf, "--input-limits"), joints, strict=True)
        found["input_limits"] = [_input_limits(interface, j, n, positions[n]) for j, n in pairs]
    if not known.state_limits:
        described = _described(joints, urdf, "--state-limits")
        found["state_limits"] = [[j.lower, j.upper] for j in described]
        found["state_limits"] += [[-j.velocity, j.velocity] for j in described]
    if not known.acceleration_limits:
        most = [urdf[n].acceleration if urdf and n in urdf else math.inf for n in joints]
        most = [min(each, driver.acceleration, _UNFELT) for each in most]
        found["acceleration_limits"] = most if min(most) < _UNFELT else None
    if not known.rate_limits and interface == "effort" and driver.effort_step and known.dt:
        found["rate_limits"] = [driver.effort_step / known.dt] * len(joints)
    if not known.tuning_range:
        found["tuning_range"] = [_REACH[j.kind] for j in _described(joints, urdf, "--tuning-range")]
    found["angles"] = [n for n in joints if urdf and n in urdf and urdf[n].kind == "continuous"]
    ControllerOptions.parse(found).require_tunable()
    return found


def outside(given: Mapping[str, Any], positions: Mapping[str, float]) -> list[str]:
    """Say so if a joint stands too far beyond its limits for a tuning to begin."""
    options = ControllerOptions.parse(given)
    q = [positions[joint] for joint in options.joints]
    beyond = Signals(options, len(q)).beyond(q, measured=True)
    return [f"{beyond}; move it inside before the tuning"] if beyond else []


def _yaml(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if math.isinf(value):
        return ".inf" if value > 0 else "-.inf"
    return np.format_float_positional(value, trim="0")


def _rows(name: str, pairs: list[list[float]], labels: list[str]) -> list[str]:
    rows = [f"  {_yaml(pair)[1:-1]}" for pair in pairs]
    ends = [","] * (len(rows) - 1) + ["]"]
    comments = (f"  # {json.dumps(label, ensure_ascii=False)[1:-1]}" for label in labels)
    return [f"{name}: [", *map("".join, zip(rows, ends, comments, strict=False))]


def text(given: Mapping[str, Any], namespace: str, file: str) -> str:
    """Return the file for `completed` options."""
    o = ControllerOptions.parse(given)
    joints, count, limits = list(o.joints), len(o.joints), o.state_limits or []
    # With only positive limits, a list for the positions alone would read as magnitudes.
    short = np.isinf(limits[count:]).all() and np.min(limits[:count]) <= 0
    lines = [
        "config_version: 1",
        f"joints: {_yaml(joints)}",
        f"command_interface: {o.command_interface}",
        f"command_topic: {_yaml(o.command_topic)}",
        *[f"state_topic: {_yaml(o.state_topic or '')}"] * bool(o.state_topic),
        f"dt: {_yaml(o.dt)}  # seconds from one command to the next",
        f"timeout: {_yaml(o.timeout)}  # seconds without a measurement that are a fault",
        *[f"urdf: {_yaml(o.urdf or '')}"] * bool(o.urdf),
        "safe_command: hold  # on a fault and on disabling: brake, and go on holding",
        *[f"angles: {_yaml(given['angles'])}  # these turn without end"] * bool(o.angles),
        "",
        "# The lowest and highest command.",
        *_rows("input_limits", ranges("input_limits", o.input_limits, count).T.tolist(), joints),
        "# Moves stay inside these, and passing one is a fault.",
        *_rows(
            "state_limits",
            limits[: count * (2 - short)],
            joints + [f"{j}, velocity" for j in joints],
        ),
        "# The highest acceleration of each joint, if the robot or its work has one.",
        "# " * (not o.acceleration_limits)
        + f"acceleration_limits: {_yaml(o.acceleration_limits or [10.0] * count)}",
        *[f"rate_limits: {_yaml(o.rate_limits or [])}  # the command's fastest change, per second"]
        * bool(o.rate_limits),
        "",
        "# How far a tuning may move each joint from where it stands. Nothing here knows of",
        "# obstacles, or of the robot hitting itself: check that this much room is free.",
        f"tuning_range: {_yaml(per_signal('tuning_range', o.tuning_range or [], count))}",
    ]
    if o.command_interface == "effort":
        lines += [
            "# Rough gains that hold each joint in a tuning, if it would fall with no effort.",
            "# " * (not o.hold_p) + f"hold_p: {_yaml(o.hold_p or [0.0] * count)}",
            "# " * (not o.hold_d) + f"hold_d: {_yaml(o.hold_d or [0.0] * count)}",
        ]
    lines += ["", "data_dir: koopman_h2_data", "save_to: koopman_h2_data/controller.json"]
    head = [f"# {command}" for command in next_commands(namespace, file)]
    body = [f"    {line}".rstrip() for line in lines]
    return "\n".join([*head, f"{namespace}/**:", "  ros__parameters:", *body, ""])


def next_commands(namespace: str, file: str) -> list[str]:
    """Return the commands that tune and run the robot."""
    launch = f"ros2 launch koopman_h2_ros hardware.launch.py config:={file}"
    return [
        f"koopman-h2 tune --config {file}",
        launch + f" namespace:={namespace}" * bool(namespace),
    ]
