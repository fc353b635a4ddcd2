"""Learned forecasts for a table, so that hundreds of thinly counted settings still add up.

The default forecaster learns each setting from nothing. This one predicts it from the settings
before it, with a linear Gaussian model of the state.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.witness.certificate import packed
from framefree_shared.evidence.witness.gather import ratios_of
from framefree_shared.quantum.axes import Axis, opposite
from framefree_shared.quantum.pauli import outcome_rows

_PRIOR_VARIANCE = 0.2  # of a random pure state's Pauli coordinates
_RATIO_VARIANCE = 0.1  # of the logarithm of an unknown detector ratio
# Multiples of the model's variance, and their shares: real devices scatter more than it knows.
_WIDENINGS = np.array([1.0, 10.0, 1000.0])
_SHARES = np.array([0.7, 0.2, 0.05, 0.05])


def with_forecasts(blocks: Sequence[Block], parameters: TestParameters) -> list[Block]:
    """Return the blocks, each with a forecast that depends only on other blocks' counts."""
    if not blocks:
        return []
    forecast_blocks, features = list(blocks), outcome_rows([block.axes for block in blocks])
    variances = [0.0] + [_PRIOR_VARIANCE] * 15
    if ratios := ratios_of(blocks, parameters):
        # To first order, and for unpolarised light, a ratio just shifts its party's outcomes.
        features = np.concatenate([features, ratios.design / 4], axis=2)
        variances += [_RATIO_VARIANCE] * len(ratios.is_unknown)
    state, covariance = np.eye(len(variances))[0], np.diag(variances)
    for index in sorted(range(len(blocks)), key=lambda i: _place(blocks[i])):
        block, rows = blocks[index], features[index]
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


def _place(block: Block) -> list[Axis]:
    """Return a block's place in the order of the forecasts.

    The order of a file's rows may depend on the outcomes, and so may the end of an axis that it
    names first. So the place depends on neither, nor on how the axis was rounded.
    """
    rounded = [(round(x, 3), round(y, 3), round(z, 3)) for x, y, z in block.axes]
    return [max(axis, opposite(axis)) for axis in rounded]
