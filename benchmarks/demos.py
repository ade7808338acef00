"""Time of each demo, and the peak memory of its nodes."""

import subprocess
import tempfile
import time
from contextlib import suppress

import psutil
from measuring import Targets

from koopman_h2_ros.cli.processes import executable


def demos(targets: Targets) -> None:
    """Run both demos; a node's memory includes that of its solver."""
    for plant, limit in (("duffing", 30), ("kdv", 90)):
        with tempfile.TemporaryDirectory() as folder:
            start, peak = time.perf_counter(), 0
            command = [executable("koopman-h2"), "demo", plant, "--out", folder]
            demo = psutil.Popen(command, stdout=subprocess.DEVNULL)
            while demo.poll() is None:
                with suppress(psutil.Error):
                    for node in demo.children():
                        peak = max(peak, sum(p.memory_info().rss for p in [node, *node.children()]))
                time.sleep(0.1)
        targets.show(f"demo {plant}: exit status", demo.returncode, 0, 0)
        targets.show(f"demo {plant}: s", time.perf_counter() - start, limit)
        targets.show(f"demo {plant}: the largest node, MB", peak / 2**20, 500)
