"""Time and memory of reading long tables."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import Targets

_READ = """
import resource, sys, time
from koopman_h2_ros import read_log
start = time.perf_counter()
(episode,) = read_log(sys.argv[1], "a,b,c,d", "u")
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def _measure(file: Path, rows: int) -> list[float]:
    values = np.random.default_rng(0).standard_normal((10_000, 5)).round(6)
    tails = [",".join(map(str, row)) for row in values]
    with file.open("w") as stream:
        stream.write("t,a,b,c,d,u\n")
        stream.writelines(f"{k / 1000},{tails[k % len(tails)]}\n" for k in range(rows))
    output = subprocess.run([sys.executable, "-c", _READ, file], stdout=subprocess.PIPE, check=True)
    return list(map(float, output.stdout.split()))


def reading(targets: Targets) -> None:
    """Read one million, and ten million, rows of six columns."""
    with tempfile.TemporaryDirectory() as folder:
        (short, _), (long, memory) = (_measure(Path(folder, "log.csv"), 10**k) for k in (6, 7))
    targets.show("CSV, ten million rows: s", long)
    targets.show("CSV, ten million rows: time / one million's", long / short, 12)
    targets.show("CSV, ten million rows: peak memory, MB", memory, 2000)
