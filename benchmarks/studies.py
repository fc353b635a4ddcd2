"""Many simulated series at once, on every core."""

from concurrent.futures import ProcessPoolExecutor

import framefree_api as ff


def series(options):
    return ff.simulate_runs(seed=1, **options)


def study(cases):
    """{name: options of simulate_runs} to (name, results)."""
    with ProcessPoolExecutor() as pool:
        yield from zip(cases, pool.map(series, cases.values()), strict=True)


def share_found(results):
    return sum(result.entangled for result in results) / len(results)


def mean_settings(results):
    """A miss counts 9."""
    return sum(result.settings if result.entangled else 9 for result in results) / len(results)
