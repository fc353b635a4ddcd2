"""Whole runs and checks on links like deployed ones: their light, verdicts and memory."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from benchmarks.estimates import Median, Share
from benchmarks.figure import Figure
from benchmarks.meters import peak_mb
from benchmarks.size import by_size
from framefree_shared.errors import LinkError
from framefree_source.scenario import scenario_of
from tests.support.deployed import LINKS, runs_on
from tests.support.faults import checked

# The other links need far more light, and it is slow to simulate their clicks.
LINK_NAMES = by_size(("metro-bright", "metro-quartz"), tuple(LINKS))
SEEDS = by_size(3, 10)
LAB_SEEDS = by_size(3, 40)
# A product state never ends a run early, and its blocks grow.
PRODUCT_OPTIONS = by_size({"max_settings": 4}, {})
SHORT_AND_LONG_PAIRS = by_size((500, 3000), (2000, 30_000))
CHECK_LIMITS_S = {"intercity-passive": 120, "long-haul": 600, "one-pair": 3600}


def run(name, state, seed, options):
    """Return whether one run ended entangled, its light, and the peak memory of all its nodes."""
    try:
        (result,), _ = runs_on(*LINKS[name][:2], state, seed, **options)
    except LinkError:
        return False, np.inf, peak_mb(os.getpid())
    return result.entangled, result.light_s, peak_mb(os.getpid())


def check(name):
    """Return whether a check of this link finds it entangled within its time limit."""
    light, declared, _ = LINKS[name]
    limit_s = CHECK_LIMITS_S.get(name, 50)
    _, result = checked(light=light, clocks=declared, timeout_s=limit_s, options={"frames": None})
    return bool(result and result.entangled)


def lab_lights_s(seed):
    """Return the light that each of two successive verdicts takes in the scenario `lab`."""
    results, _ = runs_on(scenario_of("lab"), seed=seed, runs=2)
    return [result.light_s if result.entangled else np.inf for result in results]


def figures(size):
    # Each run gets a new process, so that its peak memory is its own.
    with ProcessPoolExecutor(mp_context=get_context("spawn"), max_tasks_per_child=1) as pool:

        def runs(name, state, seeds, **options):
            return [pool.submit(run, name, state, seed, options) for seed in range(seeds)]

        for name in LINK_NAMES[size]:
            most_s = LINKS[name].most_light_s
            checking = pool.submit(check, name)
            jobs = (
                runs(name, "product", 1, **PRODUCT_OPTIONS[size]),
                runs(name, "bell", SEEDS[size]),
            )
            product, bell = (np.array([job.result() for job in group]) for group in jobs)
            in_time = Share.of(bell[:, 0] * (bell[:, 1] <= most_s))
            yield Figure(f"{name}: entangled within {most_s} s", in_time, ".0%", at_least=0.9)
            yield Figure(f"{name}: median light, s", Median(bell[:, 1]), ".1f")
            yield Figure(f"{name}: most light, s", bell[:, 1].max(), ".1f")
            yield Figure(
                f"{name}: product states entangled", int(product[:, 0].sum()), "d", at_most=0
            )
            yield Figure(f"{name}: a check is entangled", int(checking.result()), "d", at_least=1)
            most_mb = max(bell[:, 2].max(), product[:, 2].max())
            yield Figure(f"{name}: peak memory of all nodes together, MB", most_mb, at_most=400)
        jobs = [
            runs("submarine", "bell", 1, pairs=n, max_settings=1)[0]
            for n in SHORT_AND_LONG_PAIRS[size]
        ]
        (_, short_s, short_mb), (_, long_s, long_mb) = (job.result() for job in jobs)
    name = f"submarine: memory with {long_s / short_s:.0f} times the light, from {short_mb:.0f} MB"
    yield Figure(name, long_mb / short_mb, at_most=1.2)
    with ProcessPoolExecutor() as pool:
        first, second = np.array(list(pool.map(lab_lights_s, range(LAB_SEEDS[size])))).T
    for which, lights_s, most_s in (("first", first, 8), ("next", second, 6)):
        yield Figure(f"lab: median light of the {which} verdict, s", Median(lights_s))
        name = f"lab: {which} verdicts within {most_s} s"
        yield Figure(name, Share.of(lights_s <= most_s), ".0%", at_least=0.9)
