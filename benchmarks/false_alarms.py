"""False alarms on separable light, beside the paper's bare rule."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import framefree as ff
from benchmarks.estimates import Share
from benchmarks.figure import Figure
from benchmarks.simulated_runs import (
    HARDWARE,
    all_false_alarms,
    hardware_options,
    share_found,
    simulate_cases,
)
from benchmarks.size import by_size
from framefree_alice.planner import RunPlan
from framefree_node.rehearsal import rehearse
from framefree_source.light import StateLight
from tests.support import oracle
from tests.support.mistakes import dephased_bench, table_of

RUNS = by_size(12, 300)
BOUNDARY_RUNS = by_size(3, 300)  # of each of three kinds of state
SEPARABLE_TABLES = by_size(12, 200)
WERNER_TABLES = by_size(2, 10)
PULSE_PHOTONS = by_size((0.1, 3), (0.1, 1, 3, 10))
PULSE_TICKS_PS = by_size((125,), (1, 125, 2000))
DOUBLE_PAIR_RUNS = by_size(3, 20)
UNEQUAL_RUNS = by_size(2, 100)  # at each of the ratios
UNEQUAL_RATIOS = (0.3, 0.3), (0.3, 3), (0.15, 0.15), (0.15, 1)
DRIFTING_TABLES = by_size(12, 200)
ALPHA = 0.05


def figures(size):
    yield from product_figures(RUNS[size])
    yield from boundary_figures(BOUNDARY_RUNS[size])
    yield from table_figures(SEPARABLE_TABLES[size], WERNER_TABLES[size])
    yield from mistake_figures(UNEQUAL_RUNS[size], DRIFTING_TABLES[size])
    yield from pulse_figures(PULSE_PHOTONS[size], PULSE_TICKS_PS[size], DOUBLE_PAIR_RUNS[size])


def product_figures(runs):
    """Yield the false alarms of whole runs on product states, and how often the bare rule errs."""
    rng = np.random.default_rng(1)
    states = [oracle.density([1, 0, 0, 0])] * (runs // 2)
    states += [oracle.random_product(rng) for _ in range(runs // 2)]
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
    shares = []
    for name, results in simulate_cases(cases):
        shares.append(share := share_found(results))
        yield Figure(f"{name}: false alarms", share, ".1%", at_most=ALPHA)
        fooled = Share.of([result.sum_of_squares > 1 for result in results])
        yield Figure(f"{name}: bare sum above 1", fooled, ".1%")
    yield all_false_alarms(shares, ALPHA)


def boundary_alarms(runs, case):
    """Return the shares of false alarms on product states, Werner ⅓ and random boundary states."""
    strategy, criterion, pairs, error_deg, ratio = case
    rng = np.random.default_rng(1)
    plan = RunPlan.of(
        confirm=False,  # alpha has to hold without the return visits
        strategy=strategy,
        criterion=criterion,
        alpha=ALPHA,
        pairs=pairs,
        max_settings=9,
    )
    states = oracle.boundary_states(rng, 3 * runs)
    devices = {"bench": HARDWARE, "efficiencies": (1.0, ratio)} if ratio < 1 else {}
    lights = (StateLight([state], error_deg) for state in states)
    alarms = [rehearse(plan, light, rng, **devices).entangled for light in lights]
    return [Share.of(alarms[kind::3]) for kind in range(3)]


def boundary_figures(runs):
    """Yield each method's false alarms on the boundary, for the kind of state that has most."""
    methods = product(("adaptive", "tree", "schmidt"), ("witness", "squares"))
    lights = (4000, 0.0, 1.0), (10**6, 1.0, 1.0)
    cases = [("adaptive", "witness", pairs, 1.0, 0.7) for pairs in (4000, 10**6)]
    cases += [(*method, *light) for method, light in product(methods, lights)]
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(partial(boundary_alarms, runs), cases))
    for case, shares in zip(cases, results, strict=True):
        name = "boundary, {}, {}, {} pairs, {:g}° off, ratio {:g}".format(*case)
        worst = Share(max(share.value for share in shares), runs, worst_of=len(shares))
        yield Figure(f"{name}: false alarms", worst, ".1%", at_most=ALPHA)
    yield all_false_alarms([share for shares in results for share in shares], ALPHA)


def is_entangled(counts):
    """Return whether these counts are called entangled, when they are read from a file."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "counts.csv")).write_text(oracle.tidy_text(counts))
        return ff.analyze(path).entangled


def table_figures(separable, entangled):
    """Yield the verdicts on tidy tables of 10⁶ pairs a setting, from unequal detectors."""
    rng = np.random.default_rng(1)
    werner = 0.45 * oracle.density(oracle.PHI_PLUS) + 0.55 * np.eye(4) / 4
    noisy = [oracle.sampled(werner, 10**6, rng, oracle.gains(0.7, 0.7)) for _ in range(entangled)]
    with ProcessPoolExecutor() as pool:
        alarms = sum(pool.map(is_entangled, oracle.separable_tables(rng, separable)))
        found = Share.of(list(pool.map(is_entangled, noisy)))
    yield Figure(
        f"of {separable} separable tables, ratios ½ to 1: entangled", alarms, "d", at_most=0
    )
    yield Figure("tables of Werner 0.45, ratio 0.7: found", found, ".0%", at_least=1)


def passes_with_unequal_detectors(case):
    """Return whether a run on dephased light is called entangled, for a seed and two ratios."""
    return ff.detect(dephased_bench(*case)).entangled


def drifting_table(seed):
    """Return whether a table of dephased light in a turning fibre passes, and has a warning."""
    result = ff.analyze(table_of(dephased_bench(seed, drift_deg=12), 10**5), figures=False)
    return result.entangled, bool(result.warnings)


def mistake_figures(runs, tables):
    """Yield the false verdicts on dephased light, from benches that break the assumptions."""
    cases = list(product(range(runs), UNEQUAL_RATIOS))
    with ProcessPoolExecutor() as pool:
        alarms = sum(pool.map(passes_with_unequal_detectors, cases))
        warned = [has for passes, has in pool.map(drifting_table, range(tables)) if passes]
    yield Figure(f"of {len(cases)} runs, ratios 0.15 to 0.3: entangled", alarms, "d", at_most=0)
    name = f"of {tables} tables that drift 12° a setting"
    yield Figure(f"{name}: entangled", len(warned), "d")
    yield Figure(f"{name}: entangled with no warning", warned.count(False), "d", at_most=0)


def pulse_verdict(options):
    """Return the verdict of one run, or "refused" if it ends with a fault of the link."""
    try:
        return ff.simulate(seed=1, max_settings=6, **options).verdict
    except ff.LinkError:
        return "refused"


def pulse_figures(mean_photons, ticks_ps, double_pair_runs):
    """Yield the verdicts on laser pulses, and on a Bell source with a few double pairs."""
    receivers = "", "detectors = 1", 'passive_axes = "zx"'
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor() as pool:
        cases = [
            hardware_options(
                Path(folder),
                ratio=1,
                light=f"pulse_photons = {photons}",
                every=f"tick_ps = {tick_ps}\ndead_time_ns = 25\n{receiver}",
            )
            for photons, tick_ps, receiver in product(mean_photons, ticks_ps, receivers)
        ]
        verdicts = list(pool.map(pulse_verdict, cases))
        doubles = hardware_options(Path(folder), light="double_pairs = 0.02")
        ((_, results),) = simulate_cases({"doubles": doubles | {"runs": double_pair_runs}})
    name = f"of {len(cases)} runs on laser pulses"
    yield Figure(f"{name}: entangled", verdicts.count("entangled"), "d", at_most=0)
    yield Figure(f"{name}: refused", verdicts.count("refused"), "d")
    yield Figure("Bell with 2% of double pairs: found", share_found(results), ".0%", at_least=1)
