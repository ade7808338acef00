"""ROS parameter files, for readers other than rcl: launch files and the command line."""

import json
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import OptionError, suggest
from .live import meant
from .nodes import KNOWN, NODES
from .sections import Sections, matches, read_sections, split

VERSION = 1
"""The newest `config_version` understood. A file without one is version 1."""
_TELLING = {name for group in NODES.values() for name in group.names() if "_" in name}
_TELLING -= {"command_interface", "command_topic", "goal_tolerance", "path_tolerance"}
"""Parameters that show a section to be meant for this package."""
_LOG = logging.getLogger("koopman_h2_ros")


def shipped(name: str) -> Path:
    """Return a file of the package's ``config`` folder, wherever it was installed."""
    for parent in Path(__file__).absolute().parents:
        for folder in (parent / "config", parent / "share" / "koopman_h2_ros" / "config"):
            if (folder / name).is_file() and (folder.parent / "package.xml").is_file():
                return folder / name
    raise OptionError(f"config/{name} is missing from the installation; install again")


def require_version(parameters: Mapping[str, Any]) -> None:
    """Refuse parameters written for a newer release."""
    if str(parameters.get("config_version", VERSION)) != str(VERSION):
        raise OptionError(
            f"config_version is {parameters['config_version']!r}, and this release reads "
            f"{VERSION}; upgrade koopman_h2_ros"
        )


def _wild(section: str) -> bool:
    return section.endswith("*")


def _space(section: str) -> str:
    """Return the namespace that a section names, if any."""
    return split(section)[0].strip("/*")


def _applies(section: str, namespace: str, node: str) -> bool:
    """As in rcl; but a node's bare name is that node in any namespace."""
    return matches(section, namespace, node) or split(section) == ("", node)


def _applied_before(section: str, namespace: str, node: str) -> bool:
    """The rule that files of config_version 1 may have been written for."""
    return _space(section) in ("", namespace) and (_wild(section) or split(section)[1] == node)


def _precedence_before(section: str) -> tuple[bool, int]:
    return not _wild(section), len(section.strip("/*"))


def _sources(sections: Sections, order: list[str], node: str) -> dict[str, str]:
    """Return the section that has the last word on each of a node's parameters."""
    foreign = {name for group in NODES.values() for name in group.names()} - {*NODES[node].names()}
    return {name: section for section in order for name in sections[section] if name not in foreign}


def _check(path: str | Path, section: str, parameters: dict[str, Any]) -> None:
    """Refuse unknown names: a typo must not drop a limit."""
    require_version(parameters)
    for name in parameters:
        owners = [node for node, group in NODES.items() if name in group.names()]
        if name not in KNOWN and not name.startswith("qos_overrides."):
            raise OptionError(f"{path}: unknown parameter {name!r}. {suggest(name, KNOWN)}")
        if owners and not _wild(section) and (target := split(section)[1]) not in owners:
            raise OptionError(f"{path}: {name} belongs to {' and '.join(owners)}, not {target}")


def _for_us(sections: Sections) -> list[str]:
    return [section for section in sections if _wild(section) or split(section)[1] in NODES]


def implied_namespace(path: str | Path) -> str:
    """Return the one namespace that a file names, if it has no section for the root."""
    ours = _for_us(read_sections(path))
    named = set(map(_space, ours)) - {""}
    rooted = any(_applies(section, "", "controller_node") for section in ours)
    return named.pop() if len(named) == 1 and not rooted and "*" not in str(named) else ""


def _default_namespace(path: str | Path, ours: list[str]) -> str:
    """Return a namespace in which the file's one robot could be."""
    named = sorted(set(map(_space, ours)) - {""})
    if len(named) > 1:
        raise OptionError(f"{path} has sections for the namespaces {named}; give --namespace")
    return named[0].replace("*", "_") if named else ""


def read_config(path: str | Path, namespace: str | None = None) -> Sections:
    """Return each node's parameters, as rcl reads them: of two sections, the later one wins.

    Without a `namespace`, the file may describe one robot only. A relative `urdf` is looked for
    beside the file first.
    """
    sections = read_sections(path)
    ours = _for_us(sections)
    space = _default_namespace(path, ours) if namespace is None else namespace.strip("/")
    used = [s for s in ours if any(_applies(s, space, node) for node in NODES)]
    for section in sections:
        target = split(section)[1]
        if section in used:
            _check(path, section, sections[section])
        elif (
            section not in ours
            and _TELLING & set(sections[section])
            and _applies(section, space, target)
        ):
            raise OptionError(f"{path}: there is no node {target!r}. {suggest(target, NODES)}")
    if ours and not used:
        raise OptionError(
            f"{path} has sections for other namespaces only, {ours}; give one of those as "
            "namespace, or put the parameters under /**"
        )
    others = [section for section in ours if section not in used and _space(section)]
    if others and not any(map(_space, used)):
        _LOG.warning(f"{path}: {', '.join(others)} does not apply in the namespace /{space}")
    changes: dict[str, None] = {}
    found = {node: _read_node(sections, space, node, changes) for node in NODES}
    for parameters in found.values():
        if isinstance(urdf := parameters.get("urdf"), str) and os.path.isfile(
            beside := Path(path).parent / urdf
        ):
            parameters["urdf"] = str(beside.absolute())
    for change in changes:
        _LOG.warning(f"{path}: {change}")
    return found


def _read_node(
    sections: Sections, space: str, node: str, changes: dict[str, None]
) -> dict[str, Any]:
    """Return a node's parameters, and note those that earlier releases read otherwise."""
    older = sorted((s for s in sections if _applied_before(s, space, node)), key=_precedence_before)
    before = _sources(sections, older, node)
    strict = _sources(sections, [s for s in sections if matches(s, space, node)], node)
    now = _sources(sections, [s for s in sections if _applies(s, space, node)], node)
    # A bare name is only lent to a namespace, so it does not displace that robot's own section.
    now |= {name: section for name, section in strict.items() if before.get(name) == section}
    for name, section in before.items():
        old = sections[section][name]
        if name not in now or sections[now[name]][name] != old:
            new = f"{sections[now[name]][name]}, from {now[name]}" if name in now else "unset"
            changes[
                f"{name} is {new}, as ROS reads this file; earlier releases took {old}, from "
                f"{section}."
                + " CHECK THIS LIMIT before anything moves."
                * name.endswith("_limits")
            ] = None
    return meant({name: sections[section][name] for name, section in now.items()})


def ros_value(value: Any) -> Any:
    """Respell a value that ROS cannot hold: mixed numbers become floats, nesting becomes text."""
    if not isinstance(value, list | tuple):
        return "" if value is None else value
    if not value or any(isinstance(item, list | tuple) for item in value):
        return json.dumps(value).replace('"', "") if value else ""
    if any(item in ("y", "n", "Y", "N") for item in value):  # rcl takes these for booleans
        return f"[{', '.join(map(str, value))}]"
    if len({type(item) for item in value}) == 1:
        return list(value)
    try:
        return [float(item) for item in value]
    except (TypeError, ValueError):
        return [str(item) for item in value]
