"""`--minimize pairs` and `--strict`."""

import numpy as np

from benchmarks.figure import Figure
from benchmarks.simulated_runs import share_found, study

DRIFT = {"state": "drifting", "frames": "aligned", "runs": 300}
CASES = {
    "frugal": {"minimize": "pairs", "runs": 300},
    "drift": DRIFT,
    "strict drift": DRIFT | {"strict": True, "alpha": 0.05},
    "strict bell": {"strict": True, "runs": 300},
}


def figures():
    results = dict(study(CASES))
    pairs = np.median([run.pairs if run.entangled else np.inf for run in results["frugal"]])
    yield Figure("minimize pairs, bell: median pairs", pairs, ".0f", at_most=140)
    yield Figure(
        "drifting product source: fools the default mode", share_found(results["drift"]), ".1%"
    )
    fooled = share_found(results["strict drift"])
    yield Figure("drifting product source: fools strict, alpha 0.05", fooled, ".1%", at_most=0.05)
    yield Figure("strict, bell: found", share_found(results["strict bell"]), ".1%", at_least=1.0)
    blocks = np.median([run.settings for run in results["strict bell"]])
    yield Figure("strict, bell: median blocks, learning included", blocks, ".0f")
