"""Whether checks tell faults apart, whether their advice works, and whether intervals cover."""

import numpy as np

from benchmarks.figure import Figure
from framefree_shared.evidence.parameters import TestParameters
from tests.support import coverage
from tests.support.faults import FAULTS, after_realignment, checked, trial

TRIALS = 50
TABLES = 500
SURVEYS = 50
# The real devices have every axis off by the whole tolerance, and the worst declared ratio.
DEVICES = {"ideal": coverage.IDEAL, "real": TestParameters(tolerance_deg=1.0, detector_ratio=0.9)}
CASES = [*((pairs, "ideal") for pairs in (3, 30, 300, 10_000)), (10**6, "real")]


def figures():
    for fault, (right, _) in FAULTS.items():
        found = [trial(fault, seed).diagnosis for seed in range(TRIALS)]
        yield Figure(f"{fault}: {right}", found.count(right) / TRIALS, ".0%", at_least=0.95)
        if right != "healthy":
            yield Figure(f"{fault}: times healthy", found.count("healthy"), "d", at_most=0)
    rates = [after_realignment(seed)[1].figures["qber"].best for seed in range(TRIALS)]
    worst = max(abs(rate - 0.015) for rate in rates)
    yield Figure("after the advised angles, the furthest from 1.5%", worst, ".2%", at_most=0.005)
    rng = np.random.default_rng(1)
    for design in (coverage.nine, coverage.sixteen, coverage.scattered):
        for pairs, devices in CASES:
            least = min(
                coverage.least_coverage(design, draw, pairs, TABLES, rng, DEVICES[devices])
                for draw in coverage.STATES.values()
            )
            name = f"the least coverage, {design.__name__}, {pairs} pairs, {devices} devices"
            # So few loose projections often leave the brightness open, and give no interval.
            is_too_few = design is coverage.sixteen and pairs < 300
            yield Figure(name, least, ".1%", at_least=None if is_too_few else 0.95)
    for pairs in (10, 4000):
        states = [draw(rng) for draw in coverage.STATES.values() for _ in range(SURVEYS)]
        runs = (checked(state, seed=seed, pairs=pairs)[1] for seed, state in enumerate(states))
        missed = sum(bool(coverage.misses(r.link, s)) for r, s in zip(runs, states, strict=True))
        name = f"whole checks at {pairs} pairs whose five intervals all cover"
        yield Figure(name, 1 - missed / len(states), ".1%")
