"""What `detect` finds on Qiskit's simulator, and whether strategies that cheat can fool it."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
from qiskit import QuantumCircuit

from benchmarks.estimates import Share
from benchmarks.figure import Figure
from benchmarks.simulated_runs import all_false_alarms, mean_settings, share_found
from benchmarks.size import by_size
from tests.support import cheats
from tests.unit.api.test_detect import bell_circuit, on_qiskit

RUNS = by_size(16, 100)
CHEATING_RUNS = by_size(30, 300)
ALPHA = 0.05


def bell_run(seed):
    """Return the result of `detect` on a circuit that makes one of the four Bell states."""
    return on_qiskit(bell_circuit(seed % 4), np.random.default_rng(seed))


def product_run(seed):
    """Return the result of `detect` on an empty circuit."""
    return on_qiskit(QuantumCircuit(2), np.random.default_rng(seed))


def cheating(runs, case):
    """Return the share of false alarms that one strategy gets under one criterion."""
    return Share(cheats.false_alarms(*case, runs, ALPHA), runs)


def figures(size):
    runs, cases = RUNS[size], list(product(cheats.STRATEGIES, ("witness", "squares")))
    with ProcessPoolExecutor() as pool:
        bells = list(pool.map(bell_run, range(runs)))
        yield Figure("Qiskit, Bell: found", share_found(bells), ".1%", at_least=1)
        yield Figure("Qiskit, Bell: settings", mean_settings(bells), ".2f", at_most=4)
        products = list(pool.map(product_run, range(runs, 2 * runs)))
        yield Figure("Qiskit, product: found", share_found(products), ".1%", at_most=0)
        shares = list(pool.map(partial(cheating, CHEATING_RUNS[size]), cases))
    for case, share in zip(cases, shares, strict=True):
        yield Figure(f"{', '.join(case)}: false alarms", share, ".1%", at_most=ALPHA)
    yield all_false_alarms(shares, ALPHA)
