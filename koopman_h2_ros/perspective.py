"""The shipped rqt perspective, fitted to a namespace and to its signals."""

import json
import re
from collections.abc import Mapping, Sequence

from .data.names import short_names
from .options.files import shipped

PLOTS = ("measurement", "reference", "plan", "command", "planned_command", "error")
"""The controller's stamped topics, under ``monitor/``."""
_MOST_CURVES = 8


def perspective(namespace: str, signals: Mapping[str, Sequence[str]], node: str) -> str:
    """Return the text of a perspective file, for the names of the signals on each of `PLOTS`.

    The parameters of `node` are open.
    """
    content = json.loads(shipped("koopman_h2.perspective").read_text())
    prefix, plugins = namespace.rstrip("/"), content["groups"]["pluginmanager"]["groups"]

    states, inputs = signals.get("measurement", ()), signals.get("command", ())
    labels = dict(zip([*states, *inputs], short_names(states, inputs), strict=True))

    def curves(name: str) -> list[str]:
        # rqt_plot ignores what follows an index, and shows it in the legend.
        own = [labels.get(each, "") for each in signals.get(name, [""])[:_MOST_CURVES]]
        own = [re.sub(r"[/\[\]]| position$| command$", " ", label) for label in own]
        topic = f"{prefix}/monitor/{name}/position"
        return [f"{topic}[{i}] {label}".rstrip() for i, label in enumerate(own)]

    for plugin, key, value in (
        ("rqt_plot__Plot__1", "topics", curves("error")),
        ("rqt_plot__Plot__2", "topics", curves("command")),
        ("rqt_reconfigure__Param__1", "selected_nodes", [f"{prefix}/{node}"]),
    ):
        plugins[f"plugin__{plugin}"]["groups"]["plugin"]["keys"][key]["repr"] = repr(value)
    return json.dumps(content)
