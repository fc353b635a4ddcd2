"""How often the clocks are found: 10 k pairs/s among 200 k singles/s, 3 s in common."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.figure import Figure
from framefree_shared.timing.search import lock_recordings
from tests.streams import streams

TRIALS = 200


def error_ps(trial):
    seed, pairs_hz = trial
    rng = np.random.default_rng(seed)
    drift, offset_ps = rng.uniform(-1e-4, 1e-4), int(rng.integers(-(10**16), 10**16))
    a, b = streams(
        rng, pairs_hz=pairs_hz, late_s=rng.uniform(-1, 1), offset_ps=offset_ps, drift=drift
    )
    if (lock := lock_recordings(a, b)) is None:
        return np.inf
    return max(
        abs(lock.clock.offset_at(t) - offset_ps - round(drift * t)) for t in (int(a[0]), int(a[-1]))
    )


def figures():
    with ProcessPoolExecutor() as pool:
        linked, unrelated = (
            np.array(list(pool.map(error_ps, [(seed, pairs_hz) for seed in range(TRIALS)])))
            for pairs_hz in (10_000, 0)
        )
    yield Figure(
        "offsets to ±1 s, rates to ±100 ppm: locked within 1 ns",
        np.mean(linked < 1000),
        ".1%",
        at_least=0.99,
    )
    yield Figure("median error at the worse end of the recording, ps", np.median(linked))
    yield Figure(
        f"unrelated streams: locks in {TRIALS} trials", np.isfinite(unrelated).sum(), "d", at_most=0
    )
