"""The text of the C files."""

import re
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..control.signals import Signals
from ..errors import OptionError
from ..law.files import AnyLaw
from ..law.joints import JointLaw
from .governed import GovernedTables
from .joints import JointTables

_SOURCES = Path(__file__).with_name("sources")


def require_name(name: str) -> None:
    """Refuse a name that cannot begin C identifiers, and name a ROS package too."""
    if not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", name) or len(name) > 40:
        raise OptionError(
            f"--name {name!r:.60} must be up to 40 lower-case letters, digits and single "
            "underscores, and begin with a letter"
        )
    if name in ("example", "math", "stdint", "stdio", "string"):
        raise OptionError(f"--name {name} would clash with another file; choose another")


def filled(file: str, name: str, **parts: str) -> str:
    """Return one of the sources under a name, with a part at each ``@KEY@``."""
    text = (_SOURCES / file).read_text("utf-8")
    text = re.sub(
        r"(?<![A-Za-z_])koopman(?!-h2)|KOOPMAN|Koopman", lambda m: _cased(m[0], name), text
    )
    return re.sub(r"@([A-Z]+)@", lambda match: parts[match[1]], text)


def _cased(word: str, name: str) -> str:
    return {"k": name, "KO": name.upper()}.get(
        word[: 1 + word[0].isupper()], name.title().replace("_", "")
    )


def literal(text: str) -> str:
    """Return a C string. Nothing in it can end a string or a comment, or begin a trigraph."""
    plain = re.compile(rb"[\w !#$%&'()+,./:;<=>\[\]^{|}~-]")
    pieces = (bytes([byte]) for byte in text.encode("utf-8", "backslashreplace")[:1000])
    return '"' + "".join(b.decode() if plain.match(b) else f"\\{b[0]:03o}" for b in pieces) + '"'


def _number(value: float, single: bool) -> str:
    with np.errstate(over="ignore"):
        rounded: Any = np.float32(value) if single else np.float64(value)
    if np.isinf(rounded):
        cast = "" if single else "(double)"  # INFINITY is a float
        return f"{cast}INFINITY" if value > 0 else f"{cast}-INFINITY"
    return "0" if abs(rounded) < np.finfo(rounded).tiny else str(rounded) + "f" * single


def _array(kind: str, name: str, items: Iterable[str], least: int) -> str:
    listed = list(items)
    listed += ["0"] * (least - len(listed))  # C has no empty arrays
    rows = (", ".join(listed[k : k + 8]) for k in range(0, len(listed), 8))
    return f"static const {kind} {name}[] = {{\n  " + ",\n  ".join(rows) + "\n};"


def _tables(found: GovernedTables | JointTables, dt: float, name: str, single: bool) -> str:
    lines = ["#include <math.h>", "#include <stdint.h>"]
    lines += [f"#define MATH(function) function{'##f' * single}"]
    lines += [f"#define LARGEST {_number(1e30 if single else 1e100, single)}"]
    lines += [f"#define MOST_MISSED {int(max(0.25 / dt, 5) + 1e-9)}"]
    lines += [f"#define FIRST_MISSED {int(max(2 / dt, 5) + 1e-9) + 1}"]
    lines += [f"#define {key} {int(value)}" for key, value in found.counts.items()]
    lines += [f"#define {key} {_number(value, single)}" for key, value in found.scalars.items()]
    lines += found.declarations
    for key, values in found.arrays.items():
        if isinstance(values, list):
            lines.append(_array("int", key, map(str, values), 1))
        elif key == "ENTRIES_OF_TABLES" and single:
            lines.append(_array("entry", key, map(str, values.astype(int)), 1))
        else:
            numbers = (_number(value, single) for value in np.ravel(values))
            lines.append(_array(f"{name}_real", key, numbers, found.least))
    return "\n".join(lines)


def _about(law: AnyLaw, signals: Signals, digest: str) -> str:
    d = law.dictionary

    def listed(title: str, names: Iterable[str], limits: Any) -> list[str]:
        rows = enumerate(zip(names, limits.T, strict=True))
        return [
            title,
            *(f"  {i}  {literal(n)}, {low:g} to {high:g}" for i, (n, (low, high)) in rows),
        ]

    given = list(law.integral) or list(range(d.n))
    safe = "to hold" if signals.keeps else ", ".join(f"{u:g}" for u in signals.safe)
    lines = [
        f"The controller file's SHA-256: {digest}",
        f"Exported by version {__version__}. The period is {law.dt:g} s.",
        *textwrap.wrap(str(law.margins), 96),
        *listed("The measurement x, with its limits:", d.state_names, law.limits.states),
        *listed("The command u, with its limits:", d.input_names, law.limits.inputs),
        f"A reference is for these entries of x: {', '.join(map(str, given))}.",
        f"The safe command is {safe}.",
        *(f"{name} is {value:g}." for name, value in signals.loads._asdict().items() if value),
    ]
    return "\n".join(f" * {line}" for line in lines)


def c_files(law: AnyLaw, signals: Signals, digest: str, name: str, single: bool) -> dict[str, str]:
    """Return the header, the source and the example, by their file names."""
    found = (
        JointTables(law, signals, single)
        if isinstance(law, JointLaw)
        else GovernedTables(law, signals, single)
    )
    prefix = name.upper()
    sizes = [f"#define {prefix}_{key} {value}" for key, value in found.sizes.items()]
    sizes[3:3] = [
        f"#define {prefix}_HOLDS {int(isinstance(law, JointLaw) and signals.keeps)}  /* whether "
        "it goes on holding after a fault */",
        f"#define {prefix}_DT {law.dt!r}",
        f"typedef {'float' if single else 'double'} {name}_real;",
        "",
        "/* The sizes of the state below. */",
    ]
    parts = {
        "ABOUT": _about(law, signals, digest),
        "SIZES": "\n".join(sizes),
        "STATE": filled(found.STATE, name),
    }
    return {
        f"{name}.h": filled(
            "koopman.h", name, TABLES=_tables(found, law.dt, name, single), **parts
        ),
        f"{name}.c": "\n".join(filled(file, name) for file in ("shared.c", *found.SOURCES)),
        "example.c": filled("example.c", name),
    }
