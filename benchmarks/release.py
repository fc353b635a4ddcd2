"""`simulate` and a decision, against the first release. The two run at once, on one core."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.figure import Figure

RELEASE = "da48286"
ROUNDS = 9
ROOT = Path(__file__).parent.parent
# Rounds differ by this much on a quiet machine.
NOISE = 0.05


def started(root):
    packages = [str(path) for path in root.iterdir() if any(path.glob("framefree*/__init__.py"))]
    worker = [sys.executable, "-P", ROOT / "benchmarks/release_worker.py"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(packages)}
    return subprocess.Popen(worker, env=environment, stdout=subprocess.PIPE)


def timings(*roots):
    """A shared host's speed changes by the second, so both must meet the same moments of it."""
    workers = list(map(started, roots))
    for worker in workers:
        os.sched_setaffinity(worker.pid, [min(os.sched_getaffinity(0))])
    return [json.loads(worker.communicate()[0]) for worker in workers]


def figures():
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        rounds = [timings(ROOT, Path(folder)) for _ in range(ROUNDS)]
    for name in rounds[0][0]:
        ratio = np.median([now[name] / then[name] for now, then in rounds])
        yield Figure(f"{name}: CPU time / that at {RELEASE}", ratio, ".2f", at_most=1 + NOISE)
