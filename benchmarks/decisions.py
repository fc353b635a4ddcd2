"""The CPU time between two blocks, and that of a whole proof over all unknown detector ratios."""

import statistics
import time
from functools import cache
from unittest.mock import patch

import numpy as np

from benchmarks.figure import Figure
from benchmarks.simulated_runs import HARDWARE
from benchmarks.size import by_size
from framefree_alice.planner import Planner, RunPlan
from framefree_node.rehearsal import rehearse
from framefree_shared.evidence.data_set import block_data
from framefree_shared.evidence.witness.certificate import declared
from framefree_shared.evidence.witness.solver import solve
from framefree_source.light import StateLight
from tests.support import convex, coverage, oracle

RUNS = by_size(4, 20)  # of each of three kinds of state
PLAN = RunPlan.of(tolerance_deg=1.0, confirm=False)  # choosing a return visit takes no solve


def timed_runs(runs, bench=None, efficiencies=(1.0, 1.0)):
    """Return each decision's time and blocks, and the time of each run's final proof."""
    rng, decide, decisions, proofs_s = np.random.default_rng(1), Planner.next, [], []

    def timed(planner, blocks):
        start = time.process_time()
        request = decide(planner, blocks)
        if blocks:
            decisions.append((time.process_time() - start, list(blocks)))
        if request is None:
            planner.proof(with_margins=True)
            proofs_s.append(time.process_time() - start)
        return request

    with patch.object(Planner, "next", timed):
        for _ in range(runs):
            pure, mixed = oracle.density(oracle.random_ket(rng, 4)), oracle.entangled_mixed(rng)
            for state in (pure, mixed, coverage.werner(0.5)):
                rehearse(PLAN, StateLight([state]), rng, bench=bench, efficiencies=efficiencies)
    return decisions, proofs_s


def solver_against_cvxpy(all_blocks):
    """Return the ratio of the median times that the two take for the same problems.

    CVXPY compiles a problem once for each number of blocks. That first call is not timed.
    """
    parameters = PLAN.terms.parameters([StateLight([np.eye(4) / 4]).capabilities] * 2)
    allowed, times_s = declared(parameters), []

    @cache
    def problem(groups):
        log_likelihood = convex.settings_problem(groups, allowed.axis_delta)
        log_likelihood([("z", "z")] * groups, np.ones((groups, 4)))
        return log_likelihood

    for blocks in all_blocks:
        log_likelihood, start = problem(len(blocks)), time.process_time()
        log_likelihood([b.axes for b in blocks], np.array([b.counts for b in blocks], dtype=float))
        middle = time.process_time()
        solve(block_data(blocks, 2, (0, 1), parameters), allowed)
        times_s.append((time.process_time() - middle, middle - start))
    solver_s, peer_s = np.median(times_s, axis=0)
    return solver_s / peer_s


def figures(size):
    decisions_s, all_blocks = zip(*timed_runs(RUNS[size])[0], strict=True)
    known = statistics.median(decisions_s)
    yield Figure("a decision (judge, then choose) at 1°, median ms", 1000 * known, at_most=50)
    name = "its solver / CVXPY with Clarabel, compiled once, on the same problems"
    yield Figure(name, solver_against_cvxpy(all_blocks), at_most=1)
    decisions, proofs_s = timed_runs(RUNS[size], HARDWARE, efficiencies=(1.0, 0.7))
    unknown = statistics.median(seconds for seconds, _ in decisions)
    yield Figure("a decision with unknown ratios, median ms", 1000 * unknown, at_most=50)
    yield Figure("that / a decision with known ratios", unknown / known)
    name = "the last decision and the whole proof over all ratios, with its margins"
    yield Figure(f"{name}: median s", statistics.median(proofs_s))
    yield Figure(f"{name}: longest s", max(proofs_s), at_most=2)
