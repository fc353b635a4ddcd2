"""False alarms on separable states at alpha 0.05, beside the paper's bare rule."""

from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from benchmarks.figure import Figure
from benchmarks.studies import share_found, study
from framefree.protocol.terms import Terms
from framefree_api._rehearsal import rehearse
from framefree_source.light import StateLight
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
    yield from boundary_figures()


def boundary_alarms(case):
    strategy, criterion, pairs, error_deg = case
    rng = np.random.default_rng(1)
    terms = Terms(strategy=strategy, criterion=criterion, alpha=ALPHA, pairs=pairs, max_settings=9)
    states = oracle.boundary_states(rng, 3 * RUNS)
    alarms = [rehearse(terms, StateLight([state], error_deg), rng).entangled for state in states]
    return max(np.mean(alarms[kind::3]) for kind in range(3))


def boundary_figures():
    """The worst of product states, Werner ⅓ and random boundary states."""
    methods = product(("adaptive", "tree", "schmidt"), ("witness", "squares"))
    cases = [(*method, *light) for method, light in product(methods, ((4000, 0.0), (10**6, 1.0)))]
    with ProcessPoolExecutor() as pool:
        for case, share in zip(cases, pool.map(boundary_alarms, cases), strict=True):
            name = "boundary, {}, {}, {} pairs, axes {:g}° off: false alarms".format(*case)
            yield Figure(name, share, ".1%", at_most=ALPHA)
