"""How often the bounds on fidelity and concurrence cover the truth, and how tight they are."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import framefree_api as ff
from benchmarks.estimates import Median, Share
from benchmarks.figure import Figure
from benchmarks.size import by_size
from tests.support import figures as truth

TABLES = by_size(10, 500)
TRIALS = by_size(8, 20)
THREE_PARTY_TRIALS = by_size(2, 20)
ALPHA = 0.05
PAIRS = (30, 300, 3000, 30_000, 100_000)
# What is declared, and what the devices do. Ideal devices leave the bounds the least room.
DEVICES = (
    ({"tolerance_deg": 0, "detector_ratio": 1}, {}),
    ({"tolerance_deg": 1, "detector_ratio": 1}, {"tilt_deg": 1}),
    ({"tolerance_deg": 0, "detector_ratio": 1}, {}),
    ({}, {"tilt_deg": 1, "ratios": [0.7, 1 / 0.7]}),
)
THREE_PARTIES = {
    "W at 0.95": lambda rng: truth.noisy(truth.W, 0.95),
    "GHZ at 0.8": lambda rng: truth.noisy(truth.GHZ, 0.8),
    "pairs with a bystander": truth.with_a_bystander,
}


def is_covered(kind, seed):
    """Return whether both intervals from one random table hold the true values."""
    rng, (declared, real) = np.random.default_rng(seed), DEVICES[seed % len(DEVICES)]
    state = truth.in_random_frames(truth.STATES[kind](rng), rng)
    counts = truth.table(state, PAIRS[seed % len(PAIRS)], rng, **real)
    return not truth.misses(ff.analyze(counts, alpha=ALPHA, **declared), state)


def werner_low(is_turned, detector_ratio, seed):
    """Return the lower bound on the fidelity from one table of Werner 0.98."""
    rng, state = np.random.default_rng(seed), truth.noisy([1, 0, 0, 1], 0.98)
    counts = truth.table(truth.in_random_frames(state, rng) if is_turned else state, 10**5, rng)
    return ff.analyze(counts, tolerance_deg=1, detector_ratio=detector_ratio).fidelity["low"]


def is_genuine(kind, seed):
    """Return whether one table of three parties is called genuinely entangled."""
    rng = np.random.default_rng(seed)
    state = truth.in_random_frames(THREE_PARTIES[kind](rng), rng)
    return ff.analyze(truth.table(state, 4000, rng, tilt_deg=1)).genuinely_entangled


def figures(size):
    with ProcessPoolExecutor(2) as pool:
        for is_turned, ratio in ((False, None), (True, 1), (True, None)):
            lows = list(pool.map(partial(werner_low, is_turned, ratio), range(TRIALS[size])))
            name = f"Werner 0.98, {'random' if is_turned else 'aligned'} frames, ratio {ratio}"
            yield Figure(f"{name}: median lower bound", Median(lows), ".3f", at_least=0.93)
            yield Figure(f"{name}: least lower bound", min(lows), ".3f")
        for kind in THREE_PARTIES:
            share = Share.of(
                list(pool.map(partial(is_genuine, kind), range(THREE_PARTY_TRIALS[size])))
            )
            target = {"at_most": 0} if "bystander" in kind else {"at_least": 1}
            yield Figure(f"{kind}: genuinely entangled", share, ".0%", **target)
        for kind in truth.STATES:
            covered = pool.map(partial(is_covered, kind), range(TABLES[size]), chunksize=5)
            share = Share.of(list(covered))
            yield Figure(f"{kind}: both intervals cover", share, ".1%", at_least=1 - ALPHA)
