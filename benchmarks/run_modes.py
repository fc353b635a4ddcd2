"""What `--minimize pairs` saves, and what `--strict` costs and guards against."""

import numpy as np

from benchmarks.estimates import Median
from benchmarks.figure import Figure
from benchmarks.simulated_runs import share_found, simulate_cases
from benchmarks.size import by_size

RUNS = by_size(8, 300)
DRIFT = {"state": "drifting", "frames": "aligned"}
CASES = {
    "frugal": {"minimize": "pairs"},
    "drift": DRIFT,
    "unconfirmed drift": DRIFT | {"confirm": False},
    "strict drift": DRIFT | {"strict": True, "alpha": 0.05},
    "strict bell": {"strict": True},
}


def figures(size):
    results = dict(
        simulate_cases({name: case | {"runs": RUNS[size]} for name, case in CASES.items()})
    )
    pairs = Median([run.pairs if run.entangled else np.inf for run in results["frugal"]])
    yield Figure("minimize pairs, bell: median pairs", pairs, ".0f", at_most=160)
    fooled = share_found(results["unconfirmed drift"])
    yield Figure("drifting product source: fools a run with no return visits", fooled, ".1%")
    fooled = share_found(results["drift"])
    yield Figure("drifting product source: fools the default mode", fooled, ".1%")
    fooled = share_found(results["strict drift"])
    yield Figure("drifting product source: fools strict, alpha 0.05", fooled, ".1%", at_most=0.05)
    yield Figure("strict, bell: found", share_found(results["strict bell"]), ".1%", at_least=1.0)
    blocks = Median([run.settings for run in results["strict bell"]])
    yield Figure("strict, bell: median blocks, learning included", blocks, ".0f")
