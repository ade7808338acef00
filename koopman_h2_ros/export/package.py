"""The ament_cmake package that puts the exported C into ros2_control."""

import json
import re

from ..control.goals import GOAL, OVERTIME, PATH
from ..errors import OptionError
from ..law.files import AnyLaw
from .source import filled, literal

_FILES = (
    "CMakeLists.txt", "package.xml", "plugin.xml", "controllers.yaml", "controller.cpp",
    "smoother.hpp",
)  # fmt: skip
_FALLBACK = """\
      # A fault deactivates it. From Jazzy on, name a loaded controller that then holds the robot.
      # fallback_controllers: [your_trajectory_controller]
"""


def _interface(signal: str) -> str | None:
    """Return ``joint/interface`` for a field of a JointState."""
    if match := re.search(r"(?:^|/)(position|velocity|effort)/(.+)$", signal):
        return f"{match[2]}/{match[1]}"
    match = re.search(r"([^/]+/(?:position|velocity|effort))$", signal)
    return match and match[1]


def interfaces(law: AnyLaw) -> dict[str, list[str]]:
    """Guess the interfaces from the signals' names. Where those tell nothing, they are numbered."""
    d = law.dictionary
    if not law.integral:
        raise OptionError(
            "--ros2-control needs a controller with `integral`, whose states are the joints that "
            "take references"
        )
    numbered = {i: f"joint{k + 1}/position" for k, i in enumerate(law.integral)}
    others = (i for i in range(d.n) if i not in law.integral)
    numbered |= {i: f"joint{k + 1}/velocity" for k, i in enumerate(others)}
    states = [_interface(name) or numbered[i] for i, name in enumerate(d.state_names)]
    joints = [states[i].rpartition("/")[0] for i in law.integral]
    kind = law.certificate.get("command_interface") or next(
        (k for k in ("position", "velocity") if k in d.input_names[0]), "effort"
    )
    owners = joints + [f"joint{i + 1}" for i in range(len(joints), d.p)]
    commands = [_interface(n) or f"{j}/{kind}" for n, j in zip(d.input_names, owners, strict=True)]
    return {"joints": joints, "state_interfaces": states, "command_interfaces": commands}


def _declaration(parameter: str, names: list[str]) -> str:
    listed = ", ".join(f"std::string({literal(name)})" for name in names)
    return f'    auto_declare<Names>("{parameter}", {{{listed}}});'


def package_files(law: AnyLaw, name: str, holds: bool) -> dict[str, str]:
    """Return the files around the C, by their names. The C `holds` after a fault, or not."""
    rate, smooths = max(1, round(1 / law.dt)), bool(law.margins.delay)
    found = interfaces(law)
    speeds = {f"{joint}/velocity" for joint in found["joints"]} <= set(found["state_interfaces"])
    parts = {
        "RATE": str(rate),
        "OWNRATE": "# update_rate: 1000  # On Humble, repeat the manager's here."
        if smooths
        else f"update_rate: {rate}  # Its gain has no delay margin, which smoothing would need.",
        "SMOOTHS": json.dumps(smooths),
        "ENDLESS": json.dumps(law.endless.tolist())[1:-1],
        "HELD": ", ".join(map(str, law.integral)),
        "FALLBACK": "" if holds else _FALLBACK,
        "OVERTIME": str(OVERTIME[1]),
        "INTERFACES": "\n".join(f"    {key}: {json.dumps(names)}" for key, names in found.items()),
        "JOINTS": json.dumps(found["joints"]),
        "CHAINED": json.dumps([f"{name}_controller/{joint}" for joint in found["joints"]]),
        "MEASURED": "[position, velocity]" if speeds else "[position]",
        "TOLERANCES": "\n".join(
            f"      {json.dumps(joint)}: {{trajectory: {PATH * span:.3g}, goal: {GOAL * span:.3g}}}"
            for joint, span in zip(found["joints"], law.spans[list(law.integral)], strict=True)
        ),
        "DEFAULTS": "\n".join(map(_declaration, found, found.values())),
    }
    return {file: filled(f"{file}.in", name, **parts) for file in _FILES}
