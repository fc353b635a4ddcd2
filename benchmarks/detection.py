"""What the strategies find: alpha 1e-6, random frames, 4000 pairs a setting, 9 settings at most."""

import numpy as np

from benchmarks.figure import Figure
from benchmarks.studies import mean_settings, share_found, study
from tests import oracle

RUNS = 300
# (strategy, state): the runs, the least share found, and the most settings on average.
TARGETS = {
    ("tree", "bell"): (2000, 1.0, 3.6),
    ("adaptive", "bell"): (RUNS, None, None),
    ("schmidt", "bell"): (RUNS, 1.0, None),
    ("tree", "haar"): (RUNS, None, None),
    ("adaptive", "haar"): (1000, 0.97, 3.2),
    ("schmidt", "haar"): (RUNS, 0.85, None),
    ("tree", "werner:0.45"): (RUNS, None, None),
    ("adaptive", "werner:0.45"): (RUNS, 0.80, None),
    ("tree", "mixed"): (RUNS, None, None),
    ("adaptive", "mixed"): (RUNS, 0.38, None),
    **{("tree", state): (RUNS, None, None) for state in ("w:3", "g", "ghz:3")},
    **{("adaptive", state): (RUNS, 0.95, None) for state in ("w:3", "g", "ghz:3")},
}


def figures():
    rng = np.random.default_rng(1)
    stacks = {"mixed": [oracle.entangled_mixed(rng) for _ in range(RUNS)]}
    cases = {
        (strategy, state): {
            "strategy": strategy,
            "state": stacks.get(state, state),
            "runs": runs,
            "max_settings": 9,
        }
        for (strategy, state), (runs, *_) in TARGETS.items()
    }
    for case, results in study(cases):
        _, found, settings = TARGETS[case]
        yield Figure(f"{', '.join(case)}: found", share_found(results), ".1%", at_least=found)
        yield Figure(
            f"{', '.join(case)}: settings", mean_settings(results), ".2f", at_most=settings
        )
