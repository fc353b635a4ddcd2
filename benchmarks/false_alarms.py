"""False alarms on product states at alpha 0.05, beside the paper's bare rule."""

from itertools import product

import numpy as np

from benchmarks.figure import Figure
from benchmarks.studies import share_found, study
from tests import oracle

RUNS = 300
ALPHA = 0.05


def figures():
    rng = np.random.default_rng(1)
    states = [oracle.density([1, 0, 0, 0])] * (RUNS // 2)
    states += [oracle.random_product(rng) for _ in range(RUNS // 2)]
    cases = {
        f"{strategy}, {pairs} pairs, {frames}": {
            "state": states,
            "strategy": strategy,
            "pairs": pairs,
            "frames": frames,
            "alpha": ALPHA,
        }
        for strategy, pairs, frames in product(
            ("tree", "schmidt"), (30, 4000), ("aligned", "random")
        )
    }
    for name, results in study(cases):
        yield Figure(f"{name}: false alarms", share_found(results), ".1%", at_most=ALPHA)
        fooled = np.mean([result.sum_of_squares > 1 for result in results])
        yield Figure(f"{name}: bare sum above 1", fooled, ".1%")
