"""The shipped rqt perspective, fitted to a namespace and to the number of signals."""

import json
from collections.abc import Mapping

from .options.files import shipped

PLOTS = ("measurement", "reference", "plan", "command", "planned_command")
"""The controller's stamped topics, under ``monitor/``."""
_MOST_CURVES = 8


def perspective(namespace: str, counts: Mapping[str, int]) -> str:
    """Return the text of a perspective file; `counts` are the signals on each of `PLOTS`."""
    content = json.loads(shipped("koopman_h2.perspective").read_text())
    prefix, plugins = namespace.rstrip("/"), content["groups"]["pluginmanager"]["groups"]

    def curves(name: str) -> list[str]:
        shown = min(counts.get(name, 1), _MOST_CURVES)
        return [f"{prefix}/monitor/{name}/position[{index}]" for index in range(shown)]

    # Beside many measurements, as many planned states would only hide them.
    references = curves("plan")[: 1 if counts.get("plan", 1) > 3 else None]
    for plugin, key, value in (
        ("rqt_plot__Plot__1", "topics", curves("measurement") + references),
        ("rqt_plot__Plot__2", "topics", curves("command")),
        ("rqt_reconfigure__Param__1", "selected_nodes", [f"{prefix}/synthesis_node"]),
    ):
        plugins[f"plugin__{plugin}"]["groups"]["plugin"]["keys"][key]["repr"] = repr(value)
    return json.dumps(content)
