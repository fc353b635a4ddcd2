"""The witness's denominator through CVXPY and Clarabel, written from its definition."""

import warnings
from itertools import product

import cvxpy as cp
import numpy as np

from tests.support import oracle


def projectors(axes):
    return [
        oracle.density(np.kron(a, b))
        for a in oracle.eigenkets(axes[0])
        for b in oracle.eigenkets(axes[1])
    ]


def _ideal(operators, negativity):
    state = cp.Variable((4, 4), hermitian=True)
    trace = cp.real(cp.trace(state))
    transposed = cp.partial_transpose(state, (2, 2), 1) + negativity * trace * np.eye(4)
    chances = cp.real(operators @ cp.vec(state, order="F"))
    return chances, trace, [state >> 0, transposed >> 0]


def _largest(problem, **tolerances):
    with warnings.catch_warnings(action="ignore"):
        return problem.solve(solver=cp.CLARABEL, **tolerances)


EVENTS = np.array(list(product((0, 1), repeat=4)))[1:-1]


def _tilted(chances, trace, delta):
    """Any chances q with √(pq) + √((1−p)(1−q)) ≥ cos θ, where sin θ is delta."""
    most, overlaps = cp.Variable(chances.shape), cp.Variable((2, chances.size))
    constraints = [overlaps[0] + overlaps[1] >= np.sqrt(1 - delta**2) * trace]
    ends = ((chances, most), (trace - chances, trace - most))
    for overlap, (p, q) in zip((overlaps[0], overlaps[1]), ends, strict=True):
        constraints.append(cp.SOC(p + q, cp.vstack([2 * overlap, p - q]), axis=0))
    return most, constraints


def settings_problem(groups, delta=0.0, gain=1.0, negativity=0.0, outcomes=4):
    """Return a function from settings and counts to the log likelihood. It is compiled once."""
    operators = cp.Parameter((4 * groups, 16), complex=True)
    shares = cp.Parameter((groups, outcomes), nonneg=True)
    born, trace, constraints = _ideal(operators, negativity)
    ideal, chances = cp.Variable((groups, 4)), cp.Variable((groups, outcomes), nonneg=True)
    constraints += [cp.vec(ideal, order="C") == born, trace == 1, cp.sum(chances, axis=1) == 1]
    if delta or gain < 1:
        most, limits = _tilted(cp.vec(ideal @ EVENTS.T, order="C"), 1, delta)
        if gain < 1:  # the odds of an event rise by at most 1/gain
            most = (1 - gain * cp.inv_pos(gain + (1 - gain) * most)) / (1 - gain)
        constraints += [*limits, cp.vec(chances[:, :4] @ EVENTS.T, order="C") <= most]
    else:
        constraints.append(chances[:, :4] <= ideal)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(shares, cp.log(chances)))), constraints)

    def log_likelihood(settings, counts):
        operators.value = np.reshape([projectors(axes) for axes in settings], (-1, 16))
        shares.value = counts / counts.sum()
        return counts.sum() * _largest(problem)

    return log_likelihood


def projections_log_likelihood(operators, counts, times, delta=0.0, gain=1.0):
    ideal, trace, constraints = _ideal(np.reshape(operators, (-1, 16)), 0.0)
    tilted, limits = _tilted(ideal, trace, delta) if delta else (ideal, [])
    rates = cp.Variable(len(counts), nonneg=True)
    constraints += [*limits, rates <= tilted, rates >= gain * tilted, times @ rates == 1]
    mean = (counts / counts.sum()) @ cp.log(cp.multiply(times, rates))
    # A small tilt enters as 1 − θ²/2, which the usual tolerance would blur.
    problem = cp.Problem(cp.Maximize(mean), constraints)
    return counts.sum() * _largest(problem, tol_feas=1e-11, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
