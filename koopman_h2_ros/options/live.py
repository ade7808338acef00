"""One ROS type for each live parameter, since rqt does not survive a change of type.

A number that is unset shows as a value which it could not otherwise have, and a list as empty.
"""

import json
from collections.abc import Mapping
from typing import Any

_UNSET = {"gain_margin": 0.0, "delay_margin": -1, "response_time": 0.0, "excitation_hold": 0.0}


def kind_of(name: str, value: Any) -> str:
    """Name the ROS type that a live parameter keeps, given its checked value at the start."""
    value = _UNSET.get(name, value)
    if isinstance(value, list) and isinstance(value[0], list):
        return "STRING"
    kinds = {bool: "BOOL", int: "INTEGER", float: "DOUBLE", str: "STRING", tuple: "STRING_ARRAY"}
    return kinds.get(type(value), "DOUBLE_ARRAY")


def shown(name: str, kind: str, value: Any) -> Any:
    """Return a checked value in that type. In an array, a matrix shows row after row."""
    if kind == "DOUBLE_ARRAY":
        return [x for row in value or () for x in (row if isinstance(row, list) else [row])]
    if kind == "STRING" and not isinstance(value, str):
        return json.dumps(value) if value else ""
    return _UNSET[name] if value is None else list(value) if kind == "STRING_ARRAY" else value


def meant(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return parameters from ROS, with an empty text for each that shows as unset."""
    plain = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in parameters.items()}
    return {k: "" if k in _UNSET and v == _UNSET[k] else v for k, v in plain.items()}
