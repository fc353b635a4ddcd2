"""The bounds for axes that are 3° off in a way that repeats: their power, and their safety."""

import numpy as np

import framefree_api as ff
from benchmarks.estimates import Median, Share
from benchmarks.figure import Figure
from benchmarks.size import by_size
from tests.support import figures as states
from tests.support import misaligned as truth

GOOD_TABLES = by_size(8, 40)
WEAK_TABLES = by_size(40, 400)
COVERED_TABLES = by_size(12, 200)
SEARCHES = by_size(1, 10)  # each for five tables
DECLARED = {"tolerance_deg": 0.1, "misalignment_deg": 3}
EQUAL = {"detector_ratio": 1}
ALPHA = 0.05


def analyzed(state, pairs, seed, ratio=1, **options):
    """Return the result of one table in random frames. Unequal detectors are not declared."""
    rng = np.random.default_rng(seed)
    chances = truth.chances(state, truth.random_axes(rng, 3), ratio)
    declared = DECLARED | options | (EQUAL if ratio == 1 else {})
    return ff.analyze(truth.table(chances, pairs, rng), **declared)


def is_covered(seed):
    """Return whether the lower bounds from one table of a random state lie below the truth."""
    rng = np.random.default_rng(seed)
    ket = np.array([0, 1, -1, 0]) + rng.uniform(0, 0.3) * rng.normal(size=(4, 2)) @ [1, 1j]
    state = states.noisy(ket, rng.uniform(0.4, 1))
    result = analyzed(state, 10 ** (3 + seed % 5), seed, 0.7 if seed % 4 == 3 else 1, alpha=ALPHA)
    return result.fidelity["low"] <= truth.fidelity(state)


def false_verdicts(seed, reach):
    """Return the verdicts on tables of the most flattering separable source that a search finds."""
    rng = np.random.default_rng(seed)
    chances = truth.most_flattering(rng, 3, 0.1, reach)
    options = DECLARED | ({} if reach else EQUAL) | {"alpha": ALPHA, "figures": False}
    tables = (truth.table(chances, 10**power, rng) for power in (3, 4, 5, 7, 9))
    return [ff.analyze(table, **options).entangled for table in tables]


def figures(size):
    for ratio, least in ((1, 0.96), (0.7, 0.95)):
        seeds = range(GOOD_TABLES[size])
        lows = [analyzed(truth.werner(0.98), 10**5, seed, ratio).fidelity["low"] for seed in seeds]
        name = f"Werner 0.98, detector ratios of {ratio}"
        yield Figure(f"{name}: median lower bound", Median(lows), ".3f")
        yield Figure(f"{name}: least lower bound", min(lows), ".3f", at_least=least)
    weak = (analyzed(truth.werner(0.45), 4000, n, figures=False) for n in range(WEAK_TABLES[size]))
    found = Share.of([result.entangled for result in weak])
    yield Figure("Werner 0.45: found", found, ".1%", at_least=0.8)
    covered = Share.of(list(map(is_covered, range(COVERED_TABLES[size]))))
    yield Figure("random states: the fidelity's bound covers", covered, ".1%", at_least=1 - ALPHA)
    for reach, detectors in ((0, "equal"), (np.log(2), "unknown")):
        false = sum(sum(false_verdicts(seed, reach)) for seed in range(SEARCHES[size]))
        name = f"flattering separable sources, {detectors} detectors: entangled"
        yield Figure(name, false, "d", at_most=0)
