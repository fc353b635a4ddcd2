"""False verdicts from honest mistakes, and what the return visits cost a sound bench."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import framefree as ff
from benchmarks.estimates import Mean
from benchmarks.figure import Figure
from benchmarks.simulated_runs import mean_settings, share_found
from benchmarks.size import by_size
from tests.support import oracle
from tests.support.faulty_benches import BELL, bench

FEW, MANY = by_size(2, 50), by_size(4, 400)
MISTAKES = {
    "no plate in the beam": (FEW, {"stuck": (0, 1)}),
    "one party's plates not in the beam": (FEW, {"stuck": (1,)}),
    "a stuck quarter-wave plate": (FEW, {"plate": "quarter"}),
    "a stuck half-wave plate": (FEW, {"plate": "half"}),
    "a fibre that turns 20° a block": (MANY, {"turn_deg": lambda block: 20 * block}),
    "a fibre that turns 5° a block": (FEW, {"turn_deg": lambda block: 5 * block}),
    "a fibre that jumps by 60°": (FEW, {"turn_deg": lambda block: 60 * (block > 2)}),
}
SOUND_RUNS = by_size(16, 300)
STATES = {
    "bell": lambda rng: BELL,
    "werner:0.5": lambda rng: BELL / 2 + np.eye(4) / 8,
    "haar": lambda rng: oracle.density(oracle.random_ket(rng, 4)),
}


def mistaken(name, seed):
    return ff.detect(bench(seed, **MISTAKES[name][1]))


def sound(name, seed):
    state = STATES[name](np.random.default_rng([1, seed]))
    return ff.detect(bench(seed, state, ratio=0.7, error_deg=0.5))


def figures(size):
    with ProcessPoolExecutor() as pool:
        for name, (runs, _) in MISTAKES.items():
            results = pool.map(partial(mistaken, name), range(runs[size]))
            false = sum(result.entangled for result in results)
            yield Figure(f"{name}: false verdicts in {runs[size]} runs", false, "d", at_most=0)
        for name in STATES:
            results = list(pool.map(partial(sound, name), range(SOUND_RUNS[size])))
            is_bell = name == "bell"
            least = 1.0 if is_bell else 0.9
            yield Figure(f"{name}: found", share_found(results), ".1%", at_least=least)
            most = 3.3 if is_bell else None
            yield Figure(f"{name}: settings", mean_settings(results), ".2f", at_most=most)
            visits = Mean([len(result.return_visits) for result in results])
            yield Figure(f"{name}: return visits", visits, ".2f", at_most=4 if is_bell else None)
