"""Whether checks tell faults apart, whether their advice works, and whether intervals cover."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.estimates import Share
from benchmarks.figure import Figure
from benchmarks.size import by_size
from framefree_shared.evidence.parameters import TestParameters
from tests.support import coverage
from tests.support.faults import FAULTS, after_realignment, checked, trial

TRIALS = by_size(2, 50)
TABLES = by_size(4, 500)
SURVEYS = by_size(1, 50)
# The real devices have every axis off by the whole tolerance, and the worst declared ratio.
DEVICES = {"ideal": coverage.IDEAL, "real": TestParameters(tolerance_deg=1.0, detector_ratio=0.9)}
CASES = [*((pairs, "ideal") for pairs in (3, 30, 300, 10_000)), (10**6, "real")]


def diagnosis(fault, seed):
    """Return the diagnosis of one check of a link with this fault."""
    return trial(fault, seed).diagnosis


def realigned_qber(seed):
    """Return the error rate of a turned link of 1.5%, once the advised angles are set."""
    return after_realignment(seed)[1].figures["qber"].best


def diagnosis_figures(trials):
    """Yield how often each fault is diagnosed rightly, and how well the advice works."""
    with ProcessPoolExecutor() as pool:
        for fault, (right, _) in FAULTS.items():
            diagnoses = list(pool.map(partial(diagnosis, fault), range(trials)))
            share = Share(diagnoses.count(right) / trials, trials)
            yield Figure(f"{fault}: {right}", share, ".0%", at_least=0.95)
            if right != "healthy":
                yield Figure(f"{fault}: times healthy", diagnoses.count("healthy"), "d", at_most=0)
        worst = max(abs(qber - 0.015) for qber in pool.map(realigned_qber, range(trials)))
    yield Figure("after the advised angles, the furthest from 1.5%", worst, ".2%", at_most=0.005)


def figures(size):
    yield from diagnosis_figures(TRIALS[size])
    rng, tables = np.random.default_rng(1), TABLES[size]
    intervals = len(coverage.STATES) * len(coverage.FIGURES)
    for design in (coverage.nine, coverage.sixteen, coverage.scattered):
        for pairs, devices in CASES:
            least = min(
                coverage.least_coverage(design, draw, pairs, tables, rng, DEVICES[devices])
                for draw in coverage.STATES.values()
            )
            name = f"the least coverage, {design.__name__}, {pairs} pairs, {devices} devices"
            # So few loose projections often leave the brightness open, and give no interval.
            is_too_few = design is coverage.sixteen and pairs < 300
            share = Share(least, tables, worst_of=intervals)
            yield Figure(name, share, ".1%", at_least=None if is_too_few else 0.95)
    for pairs in (10, 4000):
        states = [draw(rng) for draw in coverage.STATES.values() for _ in range(SURVEYS[size])]
        runs = (checked(state, seed=seed, pairs=pairs)[1] for seed, state in enumerate(states))
        missed = sum(bool(coverage.misses(r.link, s)) for r, s in zip(runs, states, strict=True))
        name = f"whole checks at {pairs} pairs whose five intervals all cover"
        yield Figure(name, Share(1 - missed / len(states), len(states)), ".1%")
