"""`make bench`, or `python -m benchmarks NAME...` for some parts. Exits 1 if a target is missed."""

import os
import sys
from importlib import import_module

PARTS = [
    "protocol",
    "simulation",
    "decisions",
    "detection",
    "plugins",
    "run_modes",
    "false_alarms",
    "clocks",
    "deployed",
    "rivals",
    "throughput",
    "health",
    "alignment",
    "fidelity_bounds",
    "tomography",
    "monitor",
    "faults",
    "many_links",
]


def main():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
    missed = False
    for part in sys.argv[1:] or PARTS:
        print(f"\n{part}")
        for figure in import_module(f"benchmarks.{part}").figures():
            print(figure, flush=True)
            missed |= figure.met is False
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
