"""The shipped rqt perspective, fitted to a namespace and to its signals."""

import json
import re
from collections.abc import Mapping, Sequence

from .options.files import shipped

PLOTS = ("measurement", "reference", "plan", "command", "planned_command")
"""The controller's stamped topics, under ``monitor/``."""
_MOST_CURVES = 8


def _labels(names: Sequence[str]) -> list[str]:
    """Return the names without the parts that all share, in the letters that rqt_plot allows."""
    words = [re.findall(r"[^/\[\]]+", name) for name in names]
    shared = set.intersection(*map(set, words)) if len(words) > 1 else set()
    labels = [" ".join([w for w in own if w not in shared][-2:] or own[-1:]) for own in words]
    return [
        " ".join([own[0], label]) if label.isdigit() and len(own) > 1 else label
        for own, label in zip(words, labels, strict=True)
    ]


def perspective(namespace: str, signals: Mapping[str, Sequence[str]], node: str) -> str:
    """Return the text of a perspective file, for the names of the signals on each of `PLOTS`.

    The parameters of `node` are open.
    """
    content = json.loads(shipped("koopman_h2.perspective").read_text())
    prefix, plugins = namespace.rstrip("/"), content["groups"]["pluginmanager"]["groups"]

    def curves(name: str) -> list[str]:
        # rqt_plot ignores what follows an index, and shows it in the legend.
        labels = _labels(signals.get(name, [""]))[:_MOST_CURVES]
        topic = f"{prefix}/monitor/{name}/position"
        return [f"{topic}[{i}] {label}".rstrip() for i, label in enumerate(labels)]

    # Beside many measurements, as many planned states would only hide them.
    count = len(signals.get("plan", ()))
    references = curves("plan")[: 3 if count < 4 else 2 if count == 4 else 1]
    for plugin, key, value in (
        ("rqt_plot__Plot__1", "topics", curves("measurement") + references),
        ("rqt_plot__Plot__2", "topics", curves("command")),
        ("rqt_reconfigure__Param__1", "selected_nodes", [f"{prefix}/{node}"]),
    ):
        plugins[f"plugin__{plugin}"]["groups"]["plugin"]["keys"][key]["repr"] = repr(value)
    return json.dumps(content)
