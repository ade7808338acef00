"""The sections of a ROS parameter file, and which of them apply to a node, as rcl has it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from ..documents import read_text
from ..errors import OptionError

Sections = dict[str, dict[str, Any]]
_DEEPEST, _MOST = 20, 100_000
"""Aliases can make a small file endless."""


class _Pairs(tuple[tuple[str, Any], ...]):
    """A mapping as it was written, where a key may come twice."""


class _Loader(yaml.SafeLoader):
    """The safe loader, which also reads lists as launch_ros writes them."""


def _as_list(loader: Any, node: Any) -> Any:
    return loader.construct_sequence(node, deep=True)


def _as_pairs(loader: Any, node: Any) -> _Pairs:
    own = [key.value for key, _ in node.value]
    loader.flatten_mapping(node)
    pairs = [(str(k.value), loader.construct_object(v, deep=True)) for k, v in node.value]
    return _Pairs(dict(pairs).items() if "<<" in own else pairs)


_Loader.add_constructor("tag:yaml.org,2002:python/tuple", _as_list)
_Loader.add_constructor("tag:yaml.org,2002:map", _as_pairs)


def read_sections(path: str | Path) -> Sections:
    """Return the parameters under each node name or pattern, in the file's order.

    Nested parameters get dotted names. A section that comes twice keeps its first place.
    """
    try:
        content = yaml.load(read_text(path), _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        raise OptionError(f"{path} is not valid YAML: {error}") from None
    budget = iter(range(_MOST))

    def entries(tree: Any, depth: int) -> _Pairs:
        if not isinstance(tree, _Pairs) or depth > _DEEPEST or next(budget, None) is None:
            raise OptionError(
                f"{path} is not a ROS parameter file: parameters belong under "
                "`/**:` or a node's name, and then `ros__parameters:`"
            )
        return tree

    def flat(tree: _Pairs, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
        for key, value in entries(tree, depth):
            if isinstance(value, _Pairs):
                yield from flat(value, f"{prefix}{key}.", depth + 1)
            else:
                yield prefix + key, value

    sections: Sections = {}

    def walk(tree: Any, name: str, depth: int) -> None:
        for key, value in entries(tree or None, depth):
            if key != "ros__parameters" or not name:
                walk(value, f"{name}/{key}".replace("//", "/") if name else key, depth + 1)
                continue
            seen = set()
            for parameter, given in flat(value, "", depth):
                if parameter in seen:
                    raise OptionError(f"{path}: {parameter!r} is given twice under {name}")
                seen.add(parameter)
                sections.setdefault(name, {})[parameter] = given
            sections.setdefault(name, {})

    walk(content, "", 0)
    return sections


def split(section: str) -> tuple[str, str]:
    """Return a section's namespace, without outer slashes, and its last part."""
    space, _, target = section.rpartition("/")
    return space.strip("/"), target


def matches(section: str, namespace: str, node: str) -> bool:
    """Tell whether rcl gives a section to a node: ``*`` is one level, and ``**`` any number."""
    wild = {"*": r"/\w+", "**": r"(/\w+)*"}
    pattern = "".join(wild.get(p, f"/{re.escape(p)}") for p in section.lstrip("/").split("/"))
    return bool(re.fullmatch(pattern, f"/{namespace}/{node}" if namespace else f"/{node}"))
