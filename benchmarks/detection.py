"""What the strategies find: alpha 1e-6, random frames, 4000 pairs a setting, 9 settings at most.

Each case runs on perfect devices, and on lifelike ones with the defaults for hardware.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.figure import Figure
from benchmarks.simulated_runs import hardware_options, mean_settings, share_found, simulate_cases
from benchmarks.size import by_size
from tests.support import oracle

RUNS = {"perfect": by_size(2, 300), "hardware": by_size(1, 100)}  # of a case without a target
MIXED_STATES = 300
METHODS = {
    "adaptive": {"strategy": "adaptive", "pairs": 4000},
    "tree, witness": {"strategy": "tree", "criterion": "witness", "pairs": 4000},
    "tree, squares": {"strategy": "tree", "pairs": 4000},
    "schmidt": {"strategy": "schmidt", "pairs": 4000},
    # On a lifelike link, the default is to start with smaller blocks.
    "adaptive, default blocks": {"strategy": "adaptive"},
}
PURE, NOISY, MANY = ("bell", "haar"), ("werner:0.5", "werner:0.45", "mixed"), ("w:3", "g", "ghz:3")
# (devices, method, state): the runs, the least share found, and the most settings on average.
TARGETS = {
    ("perfect", "tree, squares", "bell"): (by_size(50, 2000), 1.0, 3.6),
    ("perfect", "schmidt", "bell"): (by_size(10, 300), 1.0, None),
    ("perfect", "adaptive", "haar"): (by_size(30, 1000), 0.97, 3.2),
    ("perfect", "schmidt", "haar"): (by_size(10, 300), 0.85, None),
    ("perfect", "adaptive", "werner:0.45"): (by_size(6, 300), 0.80, None),
    ("perfect", "adaptive", "mixed"): (by_size(12, 300), 0.38, None),
    **{("perfect", "adaptive", state): (by_size(3, 300), 0.95, None) for state in MANY},
    ("hardware", "adaptive", "bell"): (by_size(3, 100), 1.0, None),
    ("hardware", "adaptive", "werner:0.5"): (by_size(3, 200), 0.80, None),
    ("hardware", "adaptive", "mixed"): (by_size(21, 300), 0.20, None),
}


def chosen_cases():
    """Yield the devices, the method and the state of each case."""
    for devices in RUNS:
        for state in PURE + NOISY:
            # The sum of these noisy states is at or below 1, so one method shows its failure.
            for method in list(METHODS)[: 4 if state in PURE else 3]:
                yield devices, method, state
        for state in MANY:
            yield from ((devices, method, state) for method in ("adaptive", "tree, squares"))
    for state in ("werner:0.5", "werner:0.45"):
        yield "hardware", "adaptive, default blocks", state


def figures(size):
    rng = np.random.default_rng(1)
    mixed = [oracle.entangled_mixed(rng) for _ in range(MIXED_STATES)]
    targets = {case: TARGETS.get(case, (RUNS[case[0]], None, None)) for case in chosen_cases()}
    with tempfile.TemporaryDirectory() as folder:
        options = {"perfect": {}, "hardware": hardware_options(Path(folder))}
        cases = {
            (devices, method, state): options[devices]
            | METHODS[method]
            | {"state": mixed if state == "mixed" else state, "runs": runs[size], "max_settings": 9}
            for (devices, method, state), (runs, *_) in targets.items()
        }
        for case, results in simulate_cases(cases):
            name, (_, least_share, most_settings) = ", ".join(case), targets[case]
            yield Figure(f"{name}: found", share_found(results), ".1%", at_least=least_share)
            yield Figure(f"{name}: settings", mean_settings(results), ".2f", at_most=most_settings)
