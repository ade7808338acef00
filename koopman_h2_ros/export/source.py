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
from ..law.law import Law
from .tables import Tabulation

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
        return "INFINITY" if value > 0 else "-INFINITY"
    return "0" if abs(rounded) < np.finfo(rounded).tiny else str(rounded) + "f" * single


def _array(kind: str, name: str, items: Iterable[str], least: int) -> str:
    listed = list(items)
    listed += ["0"] * (least - len(listed))  # C has no empty arrays
    rows = (", ".join(listed[k : k + 8]) for k in range(0, len(listed), 8))
    return f"static const {kind} {name}[] = {{\n  " + ",\n  ".join(rows) + "\n};"


def _tables(found: Tabulation, name: str, single: bool) -> str:
    lines = ["#include <math.h>", "#include <stdint.h>"]
    lines += [f"#define MATH(function) function{'##f' * single}"]
    lines += [f"typedef {'int16_t' if single else 'double'} entry;"]
    lines += [f"#define {key} {int(value)}" for key, value in found.counts.items()]
    lines += [f"#define {key} {_number(value, single)}" for key, value in found.scalars.items()]
    members = textwrap.fill(", ".join(found.kinds[0]), 96, subsequent_indent="    ")
    rows = ",\n".join(f"  {{{', '.join(map(str, kind.values()))}}}" for kind in found.kinds)
    lines += [f"static const struct tables {{\n  int {members};\n}} KINDS[] = {{\n{rows}\n}};"]
    least = 1 if found.counts["HAS_TABLES"] else found.sizes["COLUMNS"]
    for key, values in found.arrays.items():
        if isinstance(values, list):
            lines.append(_array("int", key, map(str, values), 1))
        elif key == "ENTRIES_OF_TABLES" and single:
            lines.append(_array("entry", key, map(str, values.astype(int)), 1))
        else:
            numbers = (_number(value, single) for value in np.ravel(values))
            lines.append(_array(f"{name}_real", key, numbers, least))
    return "\n".join(lines)


def _about(law: Law, signals: Signals, digest: str) -> str:
    d = law.dictionary

    def listed(title: str, names: Iterable[str], limits: Any) -> list[str]:
        rows = enumerate(zip(names, limits.T, strict=True))
        return [
            title,
            *(f"  {i}  {literal(n)}, {low:g} to {high:g}" for i, (n, (low, high)) in rows),
        ]

    given = list(law.integral) or list(range(d.n))
    safe = "the measured position" if signals.hold else ", ".join(f"{u:g}" for u in signals.safe)
    lines = [
        f"The controller file's SHA-256: {digest}",
        f"Exported by version {__version__}. The period is {law.dt:g} s.",
        *textwrap.wrap(str(law.margins), 96),
        *listed("The measurement x, with its limits:", d.state_names, law.limits.states),
        *listed("The command u, with its limits:", d.input_names, law.limits.inputs),
        f"A reference is for these entries of x: {', '.join(map(str, given))}.",
        f"The safe command is {safe}.",
    ]
    return "\n".join(f" * {line}" for line in lines)


def c_files(law: Law, signals: Signals, digest: str, name: str, single: bool) -> dict[str, str]:
    """Return the header, the source and the example, by their file names."""
    found, prefix = Tabulation(law, signals, single), name.upper()
    sizes = [f"#define {prefix}_{key} {value}" for key, value in found.sizes.items()]
    sizes[3:3] = [
        f"#define {prefix}_DT {law.dt!r}",
        f"typedef {'float' if single else 'double'} {name}_real;",
        "",
        "/* The sizes of the state below. */",
    ]
    parts = {"ABOUT": _about(law, signals, digest), "SIZES": "\n".join(sizes)}
    return {
        f"{name}.h": filled("koopman.h", name, TABLES=_tables(found, name, single), **parts),
        f"{name}.c": filled("koopman.c", name),
        "example.c": filled("example.c", name),
    }
