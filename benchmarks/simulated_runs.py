"""Many simulated series at once, on every core."""

from concurrent.futures import ProcessPoolExecutor

import framefree as ff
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
    """Options for a lifelike link that is judged as hardware is, with unequal detectors."""
    path = folder / f"link-{len(list(folder.iterdir()))}.toml"
    path.write_text(
        f"format = 1\npair_rate_hz = 20000\n{light}\n"
        f"[every]\njitter_ps = 200\nefficiencies = [1, {ratio}]\n{every}\n"
    )
    return {"scenario": path, "tolerance_deg": 1.0}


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
