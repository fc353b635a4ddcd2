"""Times the rivals. It runs in their environment, and framefree never imports it."""

import json
import os
import statistics
import sys
import time

import numpy as np


def lock(a, b):
    """Return the time that fpfind takes, and the drift that it finds."""
    from fpfind.fpfind import fpfind, generate_precompensations
    from fpfind.lib.constants import FrequencyCompensation
    from fpfind.lib.utils import normalize_timestamps

    bins, bin_ns = 2**20, 1024
    a, b = normalize_timestamps(a / 1000 + 1e9, b / 1000 + 1e9)
    drifts = generate_precompensations(0, 60e-6, 7e-6)
    settings = (1, bins, bin_ns, 1, 6, 6e8, 2**-13, 1e-10, bins * bin_ns, np.e, drifts)
    start = time.perf_counter()
    try:
        _, drift = fpfind(a, b, *settings, do_frequency_compensation=FrequencyCompensation.FORCE)
    except ValueError:
        drift = None
    return {"seconds": time.perf_counter() - start, "drift": drift and float(drift)}


def match(a, b):
    """Return each rival's median time, and its count of coincidences."""
    import pycorrelate
    import tangy
    from S15lib.g2lib.delta import delta_loop

    order = np.argsort(np.concatenate([a, b]), kind="stable")
    name = f"rivals{os.getpid()}"
    buffer = tangy.TangyBuffer(name, 1e-12, 1.0, 2, len(order) + 1, tangy.TangyBufferType.Standard)
    buffer.push((order >= len(a)).astype(np.uint8), np.concatenate([a, b])[order].astype(np.uint64))
    floats, edges = (a.astype(float), (b + 500).astype(float)), np.array([-500, 501])
    # Each is a window of ±500 ps. Converting the data is left out of their times.
    methods = {
        "tangy": lambda: buffer.coincidence_count(0.9999, 0.25e-9, [0, 1]),
        "pycorrelate": lambda: pycorrelate.pcorrelate(a, b, edges)[0] * 1001,
        "S15lib": lambda: np.sum(delta_loop(*floats, 1, 1001)),
    }
    reports = {}
    for label, method in methods.items():
        count, times = float(method()), []
        for _ in range(5):
            start = time.perf_counter()
            method()
            times.append(time.perf_counter() - start)
        reports[label] = (statistics.median(times), count)
    return reports


if __name__ == "__main__":
    tags = np.load(sys.argv[2])
    print(json.dumps({"lock": lock, "match": match}[sys.argv[1]](tags["a"], tags["b"])))
