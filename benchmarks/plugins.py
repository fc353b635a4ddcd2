"""`detect` on Qiskit's simulator, and strategies that cheat."""

from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from qiskit import QuantumCircuit

from benchmarks.figure import Figure
from benchmarks.simulated_runs import mean_settings, share_found
from tests.support import cheats
from tests.unit.api.test_detect import bell_circuit, on_qiskit

RUNS = 100
CHEATING_RUNS = 300
ALPHA = 0.05


def qiskit_run(seed):
    circuit = bell_circuit(seed % 4) if seed < RUNS else QuantumCircuit(2)
    return on_qiskit(circuit, np.random.default_rng(seed))


def cheating(case):
    return cheats.false_alarms(*case, CHEATING_RUNS, ALPHA)


def figures():
    cases = list(product(cheats.STRATEGIES, ("witness", "squares")))
    with ProcessPoolExecutor() as pool:
        runs = list(pool.map(qiskit_run, range(2 * RUNS)))
        yield Figure("Qiskit, Bell: found", share_found(runs[:RUNS]), ".1%", at_least=1)
        yield Figure("Qiskit, Bell: settings", mean_settings(runs[:RUNS]), ".2f", at_most=4)
        yield Figure("Qiskit, product: found", share_found(runs[RUNS:]), ".1%", at_most=0)
        for case, share in zip(cases, pool.map(cheating, cases), strict=True):
            yield Figure(f"{', '.join(case)}: false alarms", share, ".1%", at_most=ALPHA)
