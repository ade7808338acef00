"""``koopman-h2 export``: a controller file as C, or as a ros2_control controller."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from ..control.joints.loads import Loads, require_contact
from ..control.signals import Signals
from ..controller import with_tables
from ..documents import read_text, write_atomically
from ..errors import FormatError, OptionError
from ..export.package import package_files
from ..export.precision import single_precision_loss
from ..export.source import c_files, require_name
from ..law.files import AnyLaw, load_law
from ..law.joints import JointLaw
from ..law.law import Law
from ..options import ControllerOptions
from .output import output_folder


def _law(file: str) -> AnyLaw:
    try:
        return with_tables(load_law(file, None))
    except (FormatError, OptionError):
        try:
            own = json.loads(read_text(file))["dictionary"]["function"]
        except (ValueError, LookupError, TypeError, RecursionError):
            own = None
        if not own:
            raise
    raise OptionError(
        f"{file} has observables that are your own Python function, which cannot be turned into C. "
        "Design it with `terms`, `degree` or `rbf` in place of `observables`"
    )


def _signals(law: AnyLaw, safe_command: Any, **loads: Any) -> Signals:
    """Settle the options: those given, or else the tuning's, or else the defaults."""
    stored, positions = (
        law.certificate.get("safe_command"),
        law.certificate.get("command_interface"),
    )
    nearest = (
        "hold"
        if positions == "position" or (isinstance(law, JointLaw) and not law.tuned)
        else np.clip(0, *law.limits.inputs).tolist()
    )
    given = {"safe_command": safe_command or stored or nearest, "integral": list(law.integral)}
    given |= {name: loads.get(name) or law.certificate.get(name) for name in Loads._fields}
    options = ControllerOptions.parse(given)
    if options.contact_force:
        require_contact(law, options.contact_force)
    signals = Signals(options, law.dictionary.n, law)
    if signals.keeps and not (signals.hold or isinstance(law, JointLaw)):
        raise OptionError(
            "the C of this controller can hold only under a position interface; tune again, or "
            "give --safe-command"
        )
    return signals


def export(
    controller: str,
    out: str,
    name: str,
    single: bool,
    ros2_control: bool,
    safe_command: Any = None,
    **loads: Any,
) -> int:
    """Write the files. If anything is refused, nothing is written."""
    require_name(name)
    folder, law = output_folder(out), _law(controller)
    if isinstance(law, JointLaw) and law.distrust:
        raise OptionError(f"{controller} may not move a robot, since {law.distrust}")
    signals = _signals(law, safe_command, **loads)
    if single:
        print(single_precision_loss(law))
    digest = hashlib.sha256(Path(controller).expanduser().read_bytes()).hexdigest()
    files = c_files(law, signals, digest, name, single)
    if ros2_control:
        files |= package_files(law, name, isinstance(law, JointLaw) and signals.keeps)
        if (folder / "controllers.yaml").exists():
            del files["controllers.yaml"]
            print("controllers.yaml is there already, and stays as it is.")
    for file, text in files.items():
        write_atomically(folder / file, text)
    safe = "to hold" if signals.keeps else signals.safe.tolist()
    print(f"Wrote {', '.join(files)} in {folder}")
    print(f"The safe command is {safe}; --safe-command sets another.")
    for advice in filter(None, [*signals.warnings, isinstance(law, Law) and law.outdated]):
        print(f"Warning: {advice}")
    return 0
