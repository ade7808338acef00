"""How an option is declared and checked, as a keyword, a ROS parameter or a flag alike.

A group of options is a dataclass whose fields come from `option`. A check takes a value
in any of the three spellings and returns it in one, as plain Python data.
"""

import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from ..errors import OptionError, suggest

Check = Callable[[Any], Any]
G = TypeVar("G", bound="Group")


def option(default: Any, check: Check, description: str, *, live: bool = False) -> Any:
    """Declare an option; a `live` one may change while a node runs."""
    return field(
        default=default, metadata={"check": check, "description": description, "live": live}
    )


@dataclass(frozen=True)
class Group:
    """Base of the option groups."""

    @classmethod
    def parse(cls: type[G], given: Mapping[str, Any]) -> G:
        """Check `given`. None, an empty string and an empty list all mean the default."""
        declared = {item.name: item for item in fields(cls)}
        values = {}
        for name, value in given.items():
            if name not in declared:
                raise OptionError(f"unknown option {name!r}. {suggest(name, declared)}")
            value = value.tolist() if hasattr(value, "tolist") else value
            if value is None or (isinstance(value, str | list | tuple) and not value):
                continue
            try:
                values[name] = declared[name].metadata["check"](value)
            except (TypeError, ValueError, OverflowError, RecursionError) as error:
                raise OptionError(f"{name} = {value!r:.80} is invalid: {error}") from None
        return cls(**cls._completed(values))

    @classmethod
    def _completed(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Add to the checked values those that follow from them."""
        return values

    @classmethod
    def pick(cls: type[G], given: Mapping[str, Any]) -> G:
        """Check the group's own entries of `given`, and pass over the others."""
        return cls.parse(cls.select(given))

    @classmethod
    def names(cls) -> list[str]:
        """Return the names of the group's options."""
        return [item.name for item in fields(cls)]

    @classmethod
    def select(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the entries of `given` that belong to the group."""
        return {name: given[name] for name in cls.names() if name in given}


def _float(value: Any) -> float:
    try:
        if not isinstance(value, bool) and not math.isnan(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{value!r:.40} is not a number")


def number(low: float = -math.inf, high: float = math.inf, *, strict: bool = False) -> Check:
    """Check for a finite number of at least `low`, or above it if `strict`, up to `high`."""

    def check(value: Any) -> float:
        result = _float(value)
        if not math.isfinite(result):
            raise ValueError("it must be finite")
        if result < low or (strict and result == low):
            raise ValueError(f"it must be {'above' if strict else 'at least'} {low:g}")
        if result > high:
            raise ValueError(f"it must be at most {high:g}")
        return result

    return check


positive = number(0, strict=True)


def integer(low: int, high: int) -> Check:
    """Check for a whole number from `low` to `high`."""

    def check(value: Any) -> int:
        result = _float(value)
        if not (low <= result <= high and result.is_integer()):
            raise ValueError(f"it must be a whole number from {low} to {high}")
        return int(result)

    return check


def choice(*allowed: str) -> Check:
    """Check for one of a few words."""

    def check(value: Any) -> str:
        if value not in allowed:
            raise ValueError(f"it must be one of {', '.join(allowed)}")
        return str(value)

    return check


def boolean(value: Any) -> bool:
    """Check for true or false."""
    if str(value).lower() not in ("true", "false"):
        raise ValueError("it must be true or false")
    return str(value).lower() == "true"


def text(value: Any) -> str:
    """Check for a string or a path."""
    if not isinstance(value, str) and not hasattr(value, "__fspath__"):
        raise ValueError("it must be text")
    return str(value)


def words(value: Any) -> tuple[str, ...]:
    """Check for a list of names, or one string of them between commas."""
    if isinstance(value, str):
        inner = value[1:-1] if value.startswith("[") and value.endswith("]") else value
        value = [item.strip().strip("'\"") for item in inner.split(",") if inner.strip()]
    items = tuple(map(str, value if isinstance(value, list | tuple) else [value]))
    if "" in items or len(set(items)) < len(items):
        raise ValueError("a name is empty or repeated")
    return items


def _nested(value: Any) -> Any:
    if isinstance(value, str) and re.search(r"[\[,]", value):
        quoted = re.sub(r"[^\[\],\s]+", lambda match: json.dumps(match[0]), value)
        try:
            value = json.loads(quoted if quoted.lstrip().startswith("[") else f"[{quoted}]")
        except ValueError:
            raise ValueError("write numbers between commas, as in [10, 1]") from None
    value = value.tolist() if hasattr(value, "tolist") else value
    return [_nested(item) for item in value] if isinstance(value, list | tuple) else _float(value)


def numbers(value: Any) -> list[Any]:
    """Check for a number, a list of numbers or a list of rows; infinities pass."""
    result = _nested(value)
    return result if isinstance(result, list) else [result]


def matrix(value: Any) -> list[Any]:
    """Check for a finite vector or matrix."""
    result = numbers(value)
    rows = result if all(isinstance(row, list) for row in result) else [result]
    if len({len(row) for row in rows}) != 1 or not rows[0]:
        raise ValueError("its rows must be equally long, and not empty")
    if not all(isinstance(entry, float) and math.isfinite(entry) for row in rows for entry in row):
        raise ValueError("its entries must be finite numbers")
    return result


def vector(value: Any) -> list[float]:
    """Check for a finite vector."""
    result = matrix(value)
    if isinstance(result[0], list):
        raise ValueError("it must be a flat list of numbers")
    return result


def per_signal(name: str, values: list[float], count: int) -> list[float]:
    """Return one value for each of `count` signals; a single value serves them all."""
    if len(values) not in (1, count):
        raise OptionError(f"{name} has {len(values)} entries; give one, or {count}")
    return values * count if len(values) == 1 else list(values)
