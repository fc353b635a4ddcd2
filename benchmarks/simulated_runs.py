"""Series of simulated runs on every core, and the statistics of their results."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

import framefree as ff
from benchmarks.estimates import Mean, Share
from benchmarks.figure import Figure
from framefree_shared.evidence.parameters import BALANCED_DETECTOR_RATIO
from framefree_shared.protocol.terms import Capabilities

# What a bench with two detectors declares if its node.toml says nothing.
HARDWARE = Capabilities(
    light="simulated",
    tolerance_deg=1.0,
    has_filter=True,
    detector_ratio=BALANCED_DETECTOR_RATIO,
    ratio_is_unknown=True,
)


def hardware_options(folder, ratio=0.7, light="", every=""):
    """Return options for a lifelike link that is judged as hardware is, with unequal detectors."""
    path = folder / f"link-{len(list(folder.iterdir()))}.toml"
    path.write_text(
        f"format = 1\npair_rate_hz = 20000\n{light}\n"
        f"[every]\njitter_ps = 200\nefficiencies = [1, {ratio}]\n{every}\n"
    )
    return {"scenario": path, "tolerance_deg": 1.0}


def seeded_runs(options):
    return ff.simulate_runs(seed=1, **options)


def simulate_cases(cases):
    """Yield each case's name and results, given the options of `simulate_runs` by name."""
    with ProcessPoolExecutor() as pool:
        yield from zip(cases, pool.map(seeded_runs, cases.values()), strict=True)


def share_found(results):
    """Return the share of the runs that ended entangled."""
    return Share.of([result.entangled for result in results])


def mean_settings(results):
    """Return the mean number of settings, where a run that proved nothing counts as 9."""
    return Mean([result.settings if result.entangled else 9 for result in results])


def all_false_alarms(shares, alpha):
    """Return the figure of all these cases' false alarms together, with no allowance for chance.

    One case of a small run could hide several times alpha, but all of them together cannot.
    """
    share = np.average([each.value for each in shares], weights=[each.trials for each in shares])
    runs = sum(each.trials for each in shares)
    return Figure(f"all those {runs} runs: false alarms", share, ".1%", at_most=alpha)
