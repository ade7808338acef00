"""ROS parameter files, for readers other than rcl: launch files and the command line."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from ..documents import read_text
from ..errors import OptionError, suggest
from .nodes import KNOWN, NODES

VERSION = 1
"""The newest `config_version` understood. A file without one is version 1."""
_TELLING = {name for group in NODES.values() for name in group.names() if "_" in name}
"""Parameters that show a section to be meant for this package."""


class _Loader(yaml.SafeLoader):
    """The safe loader, which also reads lists as launch_ros writes them."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        """Refuse a repeated key, whose first value would be lost."""
        keys = Counter(str(key.value) for key, _ in node.value)
        if repeated := [key for key, count in keys.items() if count > 1]:
            raise yaml.YAMLError(f"{repeated[0]!r} is given twice")
        return super().construct_mapping(node, deep)


def _as_list(loader: Any, node: Any) -> Any:
    return loader.construct_sequence(node)


_Loader.add_constructor("tag:yaml.org,2002:python/tuple", _as_list)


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


def read_sections(path: str | Path) -> dict[str, dict[str, Any]]:
    """Return the parameters under each node name or pattern of a file."""
    try:
        content = yaml.load(read_text(path), _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        raise OptionError(f"{path} is not valid YAML: {error}") from None

    def walk(tree: Any, name: str) -> dict[str, dict[str, Any]]:
        if not isinstance(tree, dict) or not tree or name.count("/") > 20:
            raise OptionError(
                f"{path} is not a ROS parameter file: parameters belong under "
                "`/**:` or a node's name, and then `ros__parameters:`"
            )
        found = {}
        for key, value in tree.items():
            if key == "ros__parameters" and name and isinstance(value, dict):
                found[name] = value
            else:
                for section, given in walk(value, f"{name}/{key}".replace("//", "/")).items():
                    found[section] = found.get(section, {}) | given
        return found

    return walk(content, "")


def _ours(path: str | Path, namespace: str | None) -> dict[str, dict[str, Any]]:
    """Return the sections that are for this package's nodes in `namespace`."""
    sections = {}
    for section, parameters in read_sections(path).items():
        target = section.rsplit("/", 1)[1]
        if target.endswith("*") or target in NODES:
            sections[section] = parameters
        elif _TELLING & set(parameters):
            raise OptionError(f"{path}: there is no node {target!r}. {suggest(target, NODES)}")
    spaces = {section: section.rsplit("/", 1)[0].strip("/*") for section in sections}
    named = sorted(set(spaces.values()) - {""})
    wanted = named[0] if namespace is None and len(named) == 1 else (namespace or "").strip("/")
    if named and wanted not in named:
        raise OptionError(
            f"{path} has sections for the namespaces {named}; launch with one of them as "
            "namespace, or put one robot's parameters under /**"
        )
    return {name: content for name, content in sections.items() if spaces[name] in ("", wanted)}


def read_config(path: str | Path, namespace: str | None = None) -> dict[str, dict[str, Any]]:
    """Return each node's parameters, refusing unknown names: a typo must not drop a limit.

    A section for a node wins over the wildcards. One without a namespace applies in any.
    """
    sections = _ours(path, namespace)
    found: dict[str, dict[str, Any]] = {node: {} for node in NODES}
    for section in sorted(sections, key=lambda s: (not s.endswith("*"), len(s.strip("/*")))):
        target, parameters = section.rsplit("/", 1)[1], sections[section]
        wildcard = target.endswith("*")
        require_version(parameters)
        for name, value in parameters.items():
            owners = [node for node, group in NODES.items() if name in group.names()]
            if name not in KNOWN:
                raise OptionError(
                    f"{path}: unknown parameter {name!r}. {suggest(str(name), KNOWN)}"
                )
            if owners and not wildcard and target not in owners:
                raise OptionError(f"{path}: {name} belongs to {' and '.join(owners)}, not {target}")
            for node in (owners or NODES) if wildcard else [target]:
                found[node][name] = value
    return found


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
