"""Locking and matching beside other packages, on the same data in the same run."""

import json
import os
import statistics
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.figure import Figure
from benchmarks.meters import timed
from benchmarks.size import by_size
from framefree_shared.timing.clicks import pack_times
from framefree_shared.timing.coincidences import coincidences
from tests.support.streams import lock_of, streams

PYTHON = Path(os.environ.get("FRAMEFREE_RIVALS", ".venv-rivals")) / "bin/python"
LOCKS = by_size(3, 8)


def rival(job, a, b):
    """Run a job on two streams of clicks in the rivals' environment, and return its report."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/tags.npz", a=a, b=b)
        command = [PYTHON, Path(__file__).with_name("rivals_worker.py"), job, f"{folder}/tags.npz"]
        # tangy writes to the user's configuration folder.
        environment = os.environ | {"HOME": folder, "XDG_CONFIG_HOME": folder}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode:
        raise SystemExit(f"The rivals failed; `make bench` installs them.\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def locking(cases):
    """Yield a lock's time beside fpfind's, in its range and with the streams in its best order."""
    rng, our_s, their_s = np.random.default_rng(1), [], []
    lock_of(*streams(rng, seconds=0.3))
    for _ in range(cases):
        drift, offset_ps = rng.uniform(-5e-5, 5e-5), int(rng.uniform(0, 0.5e12))
        a, b = streams(rng, seconds=5, offset_ps=offset_ps, drift=drift)
        seconds, lock = timed(lambda a=a, b=b: lock_of(a, b))
        theirs = rival("lock", a, b)
        if abs(lock.clock.drift - drift) > 2e-9:
            raise SystemExit("framefree found a wrong drift.")
        if theirs["drift"] is not None and abs(theirs["drift"] - drift) < 2e-9:
            our_s.append(seconds)
            their_s.append(theirs["seconds"])
    yield Figure(f"cases of {cases} that fpfind got right, which alone are timed", len(our_s), "d")
    yield Figure("a lock, median s", statistics.median(our_s))
    yield Figure(
        "fpfind, tuned / framefree",
        statistics.median(their_s) / statistics.median(our_s),
        at_least=8,
    )


def matching():
    """Yield the time to find coincidences, beside each rival's."""
    a, b = streams(np.random.default_rng(1), seconds=1, pairs_hz=500_000, singles_hz=5_000_000)
    runs = [timed(lambda: coincidences([a, b], 1000)) for _ in range(5)]
    our_s, our_count = statistics.median(s for s, _ in runs), len(runs[0][1][0])
    yield Figure("matching 5 million clicks a side, ms", 1000 * our_s)
    for name, (seconds, count) in rival("match", a, b).items():
        # They count a click with two partners twice, which makes about 1% more.
        if abs(count / our_count - 1) > 0.02:
            raise SystemExit(f"{name} found {count} coincidences, and framefree {our_count}.")
        yield Figure(f"{name} / framefree", seconds / our_s, at_least=1)


def figures(size):
    yield from locking(LOCKS[size])
    yield from matching()
    a, _ = streams(np.random.default_rng(1))
    click_bytes = len(pack_times(a // 125 * 125, 0)) / len(a)
    yield Figure("bytes a click on the wire, 200 k/s and 125 ps", click_bytes, at_most=2.5)
