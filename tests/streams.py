"""Synthetic click streams, made without the product's simulator."""

import numpy as np

SECOND = 10**12


def streams(
    rng,
    seconds=3.0,
    pairs_hz=10_000,
    singles_hz=200_000,
    late_s=0.0,
    offset_ps=0,
    drift=0.0,
    wander=None,
):
    """B begins `late_s` after A; they have `seconds` in common. B reads t + offset + drift·t."""
    end = seconds + abs(late_s)
    pair_times = rng.uniform(0, end * SECOND, rng.poisson(pairs_hz * end))
    sides = []
    for begin in (max(-late_s, 0), max(late_s, 0)):
        alone = rng.uniform(0, end * SECOND, rng.poisson((singles_hz - pairs_hz) * end))
        times = np.sort(np.concatenate([pair_times + rng.normal(0, 212, len(pair_times)), alone]))
        sides.append(times[times > begin * SECOND])
    a, b = sides
    b = b * (1 + drift) + (wander(b / SECOND) if wander else 0)
    return a.astype(np.int64), b.astype(np.int64) + offset_ps
