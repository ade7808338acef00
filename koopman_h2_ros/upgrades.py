"""Brings each released document to the newest form of its kind, as it is opened.

Nothing else asks a document for its version. An upgrade only adds what an older file lacks.
"""

from collections.abc import Callable
from typing import Any

Document = dict[str, Any]


def _controller(stored: Document) -> Document:
    states = len(stored["dictionary"]["state_names"])
    found = {"speed_limits": [None], "acceleration_limits": [None]} | stored
    if stored["version"] < 2:
        found |= {
            "rate_limits": [None],
            "state_limits": [[None, None]] * states,
            "margins": {"gain": 1.0, "delay": 0, "independent": True, "disk": None},
            "planning": None,
        }
    if stored["version"] < 3:
        found["moves"] = None
    return found


def as_controller_version(body: Document, version: int) -> Document:
    """Return a controller as an older version holds it, so that a file is saved again unchanged."""
    since = {"rate_limits": 2, "state_limits": 2, "margins": 2, "planning": 2, "moves": 3}
    kept = {key: value for key, value in body.items() if since.get(key, 1) <= version}
    return kept | {"version": version}


def _model(stored: Document) -> Document:
    return {"inverse": None} | stored


def _polytope(stored: Document) -> Document:
    if "inverse" in stored:
        return stored
    first = stored["polytopes"][0]["dictionary"]
    lacking = {
        "input_region": [[u + side for u in first["operating_input"]] for side in (-1, 1)],
        "grave": [text for text in stored["warnings"] if "have a dead time" in str(text)],
        "accuracy": [],
        **dict.fromkeys(("planning", "deviations", "best_accuracy", "local")),
    }
    found: Document = lacking | stored
    found["polytopes"] = [{"regional": None} | each for each in found["polytopes"]]
    found["deviations"] = found["deviations"] and {"regional": None} | found["deviations"]
    found["local"] = found["local"] and _polytope(found["local"])
    found["judge"] = (
        found["judge"] and {"noise": [0.0] * len(first["state_names"])} | found["judge"]
    )
    return found


UPGRADES: dict[str, Callable[[Document], Document]] = {
    "controller": _controller,
    "model": _model,
    "polytope": _polytope,
}
