"""Run the benchmarks: ``./run python benchmarks [NAME...]``. Exit 1 if a target is missed."""

import argparse
import os
import sys
from importlib import import_module

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ[variable] = "1"  # for both sides of every ratio

MODULES = {
    "paper": "closed_loop",
    "default": "closed_loop",
    "tasks": "moves",
    "steps": "moves",
    "tuning": "tuning",
    "workcell": "workcell",
    "hour": "workcell",
    "joint_steps": "joint_steps",
    "arms": "arms",
    "exported": "exported",
    "synthesis": "speed",
    "margins": "speed",
    "edmd": "speed",
    "real": "real_data",
    "reading": "reading",
    "formats": "reading",
    "loop": "loop",
    "seven_joints": "loop",
    "memory": "loop",
    "demos": "demos",
}


def main() -> int:
    """Run those named, or all."""
    from measuring import Targets

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(MODULES))
    names, targets = parser.parse_args().names or list(MODULES), Targets()
    if unknown := set(names) - set(MODULES):
        parser.error(f"no benchmark {unknown.pop()!r}; there are {', '.join(MODULES)}")
    for name in names:
        print(f"\n== {name}", flush=True)
        getattr(import_module(MODULES[name]), name)(targets)
    print(f"\n{targets.missed} target(s) missed")
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
