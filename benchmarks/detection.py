"""What the strategies find: alpha 1e-6, random frames, 4000 pairs a setting."""

from benchmarks.figure import Figure
from benchmarks.studies import mean_settings, share_found, study

RUNS = 1000
# (strategy, state): the least share found, and the most settings on average.
TARGETS = {
    ("tree", "bell"): (1.0, 3.6),
    ("tree", "haar"): (None, None),
    ("tree", "werner:0.9"): (None, None),
    ("schmidt", "bell"): (1.0, None),
    ("schmidt", "haar"): (0.85, None),
}


def figures():
    cases = {case: {"strategy": case[0], "state": case[1], "runs": RUNS} for case in TARGETS}
    for case, results in study(cases):
        found, settings = TARGETS[case]
        yield Figure(f"{', '.join(case)}: found", share_found(results), ".1%", at_least=found)
        yield Figure(
            f"{', '.join(case)}: settings", mean_settings(results), ".2f", at_most=settings
        )
