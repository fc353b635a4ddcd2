"""The witness's denominator through CVXPY and Clarabel, written from its definition."""

import warnings

import cvxpy as cp
import numpy as np

from tests import oracle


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
    chances = cp.real(np.reshape(operators, (-1, 16)) @ cp.vec(state, order="F"))
    return chances, trace, [state >> 0, transposed >> 0]


def _largest(objective, constraints):
    with warnings.catch_warnings(action="ignore"):
        return cp.Problem(cp.Maximize(objective), constraints).solve(solver=cp.CLARABEL)


def settings_log_likelihood(settings, counts, delta=0.0, negativity=0.0):
    ideal, trace, constraints = _ideal([projectors(axes) for axes in settings], negativity)
    chances = ideal = cp.reshape(ideal, counts.shape, order="C")
    if delta:
        chances = cp.Variable(counts.shape, nonneg=True)
        constraints += [
            cp.sum(chances, axis=1) == 1,
            cp.sum(cp.abs(chances - ideal), axis=1) <= 2 * delta,
        ]
    mean = cp.sum(cp.multiply(counts / counts.sum(), cp.log(chances)))
    return counts.sum() * _largest(mean, [*constraints, trace == 1])


def projections_log_likelihood(operators, counts, times, delta=0.0, gain=1.0):
    ideal, trace, constraints = _ideal(operators, 0.0)
    rates = cp.Variable(len(counts), nonneg=True)
    constraints += [
        rates <= ideal + delta * trace,
        rates >= gain * (ideal - delta * trace),
        times @ rates == 1,
    ]
    mean = (counts / counts.sum()) @ cp.log(cp.multiply(times, rates))
    return counts.sum() * _largest(mean, constraints)
