"""Learned forecasts for a table, so that hundreds of thinly counted settings still add up.

The default forecaster learns each setting from nothing. This one predicts it from the settings
before it, with a linear Gaussian model of the state.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from framefree.evidence.counts import Block
from framefree.evidence.witness.certificate import packed
from framefree.quantum.pauli import outcome_rows

_PRIOR_VARIANCE = 0.2  # of a random pure state's Pauli coordinates
# Multiples of the model's variance, and their shares: real devices scatter more than it knows.
_WIDENINGS = np.array([1.0, 10.0, 1000.0])
_SHARES = np.array([0.7, 0.2, 0.05, 0.05])


def with_forecasts(blocks: Sequence[Block]) -> list[Block]:
    forecast_blocks = list(blocks)
    state, covariance = np.eye(16)[0], np.diag([0.0] + [_PRIOR_VARIANCE] * 15)
    # The order of a file's rows may depend on the outcomes, so the axes set the order here.
    for index in sorted(range(len(blocks)), key=lambda i: blocks[i].axes):
        block = blocks[index]
        (rows,) = outcome_rows(block.axes)
        spread = rows @ covariance @ rows.T
        chances = np.maximum(rows @ state, 0) + np.sqrt(np.trace(spread)) / 10 + 1e-9
        chances /= chances.sum()
        certainty = (1 - chances @ chances) / (max(np.trace(spread), 1e-9) * _WIDENINGS)
        weights = np.vstack([np.outer(certainty, chances), np.zeros(4)]) + 0.5
        forecast_blocks[index] = replace(block, forecast=packed(np.c_[_SHARES, weights]))

        if pairs := sum(block.balanced):
            noise = np.diag((chances + 0.05) / min(pairs, 1e8))
            gain = np.linalg.solve(spread + noise, rows @ covariance).T
            state = state + gain @ (np.divide(block.balanced, pairs) - rows @ state)
            covariance = covariance - gain @ rows @ covariance
    return forecast_blocks
