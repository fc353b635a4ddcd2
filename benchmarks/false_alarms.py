"""False alarms on separable light, beside the paper's bare rule."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np

import framefree as ff
from benchmarks.figure import Figure
from benchmarks.simulated_runs import HARDWARE, hardware_options, share_found, study
from framefree_alice.planner import RunPlan
from framefree_node.rehearsal import rehearse
from framefree_source.light import StateLight
from tests.support import oracle

RUNS = 300
TABLES = 200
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
    yield from table_figures()
    yield from pulse_figures()


def boundary_alarms(case):
    strategy, criterion, pairs, error_deg, ratio = case
    rng = np.random.default_rng(1)
    plan = RunPlan.of(
        strategy=strategy, criterion=criterion, alpha=ALPHA, pairs=pairs, max_settings=9
    )
    states = oracle.boundary_states(rng, 3 * RUNS)
    devices = {"bench": HARDWARE, "efficiencies": (1.0, ratio)} if ratio < 1 else {}
    lights = (StateLight([state], error_deg) for state in states)
    alarms = [rehearse(plan, light, rng, **devices).entangled for light in lights]
    return max(np.mean(alarms[kind::3]) for kind in range(3))


def boundary_figures():
    """The worst of product states, Werner ⅓ and random boundary states."""
    methods = product(("adaptive", "tree", "schmidt"), ("witness", "squares"))
    lights = (4000, 0.0, 1.0), (10**6, 1.0, 1.0)
    cases = [("adaptive", "witness", pairs, 1.0, 0.7) for pairs in (4000, 10**6)]
    cases += [(*method, *light) for method, light in product(methods, lights)]
    with ProcessPoolExecutor() as pool:
        for case, share in zip(cases, pool.map(boundary_alarms, cases), strict=True):
            name = "boundary, {}, {}, {} pairs, {:g}° off, ratio {:g}".format(*case)
            yield Figure(f"{name}: false alarms", share, ".1%", at_most=ALPHA)


def is_entangled(counts):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "counts.csv")).write_text(oracle.tidy_text(counts))
        return ff.analyze(path).entangled


def table_figures():
    """Tidy tables with no option, at 10⁶ pairs a setting, from unequal detectors."""
    rng = np.random.default_rng(1)
    werner = 0.45 * oracle.density(oracle.PHI_PLUS) + 0.55 * np.eye(4) / 4
    noisy = [oracle.sampled(werner, 10**6, rng, oracle.gains(0.7, 0.7)) for _ in range(10)]
    with ProcessPoolExecutor() as pool:
        alarms = sum(pool.map(is_entangled, oracle.separable_tables(rng, TABLES)))
        found = np.mean(list(pool.map(is_entangled, noisy)))
    yield Figure(f"of {TABLES} separable tables, ratios ½ to 1: entangled", alarms, "d", at_most=0)
    yield Figure("tables of Werner 0.45, ratio 0.7: found", found, ".0%", at_least=1)


def pulse_verdict(options):
    try:
        return ff.simulate(seed=1, max_settings=6, **options).verdict
    except ff.LinkError:
        return "refused"


def pulse_figures():
    """Laser pulses on each kind of receiver, and a Bell source with a few double pairs."""
    receivers = "", "detectors = 1", 'passive_axes = "zx"'
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor() as pool:
        cases = [
            hardware_options(
                Path(folder),
                ratio=1,
                light=f"pulse_photons = {photons}",
                every=f"tick_ps = {tick_ps}\ndead_time_ns = 25\n{receiver}",
            )
            for photons, tick_ps, receiver in product((0.1, 1, 3, 10), (1, 125, 2000), receivers)
        ]
        verdicts = list(pool.map(pulse_verdict, cases))
        doubles = hardware_options(Path(folder), light="double_pairs = 0.02") | {"runs": 20}
        ((_, results),) = study({"doubles": doubles})
    name = f"of {len(cases)} runs on laser pulses"
    yield Figure(f"{name}: entangled", verdicts.count("entangled"), "d", at_most=0)
    yield Figure(f"{name}: refused", verdicts.count("refused"), "d")
    yield Figure("Bell with 2% of double pairs: found", share_found(results), ".0%", at_least=1)
