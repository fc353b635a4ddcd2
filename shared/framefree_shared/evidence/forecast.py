"""The numerator of the evidence: the probability that a forecaster gave to the outcomes.

Signed records hold evidence computed with these forecasters. A new one needs a new term in the
proposal, or old records would stop verifying.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.ratios import ratios_of
from framefree_shared.evidence.witness.certificate import packed, unpacked
from framefree_shared.quantum.axes import Axis, Setting, opposite
from framefree_shared.quantum.pauli import Reals, outcome_rows

MAX_COMPONENTS = 512
MAX_WEIGHT = 1e10

# Equally likely values of the share of settings whose correlation is exactly zero.
_ZERO_SHARES = (np.arange(16)[:, np.newaxis] + 0.5) / 16
_DOUBLES_PRIORS = np.array([[0.5, 5.0], [0.5, 500.0], [0.5, 50_000.0]])
_PRIOR_VARIANCE = 0.2  # of a random pure state's Pauli coordinates
_RATIO_VARIANCE = 0.1  # of the logarithm of an unknown detector ratio
# Multiples of the model's variance, and their shares: real devices scatter more than it knows.
_WIDENINGS = np.array([1.0, 10.0, 1000.0])
_SHARES = np.array([0.7, 0.2, 0.05, 0.05])


def log_parity_forecast(tallies: Sequence[tuple[float, float]], parties: int) -> float:
    """Return the log chance that the forecaster of `squares` gave to these (even, odd) tallies."""
    free = [_jeffreys(even, odd) for even, odd in tallies]
    if parties == 2 or not tallies:
        return math.fsum(free)
    # Most correlations of three or more parties vanish. Learning how many do saves paying for
    # each one's unknown value.
    zero = np.array([-(even + odd) * math.log(2) for even, odd in tallies])
    by_share = np.logaddexp(np.log(_ZERO_SHARES) + zero, np.log(1 - _ZERO_SHARES) + free)
    return float(np.logaddexp.reduce(by_share.sum(axis=1))) - math.log(len(by_share))


def _jeffreys(even: float, odd: float) -> float:
    """Return the log chance of one sequence with this tally, under Dirichlet(½, ½).

    Each outcome's chance is (its count so far + ½) / (all so far + 1).
    """
    log_beta = math.lgamma(even + 0.5) + math.lgamma(odd + 0.5) - math.lgamma(even + odd + 1)
    return log_beta - math.log(math.pi)


def log_block_forecast(
    blocks: Sequence[Block], settings: Sequence[Setting], counts: Reals, doubles: Reals
) -> float:
    """Return the log chance that the forecasters gave to some parties' outcomes in these blocks.

    The other arguments have a row for each block. `counts` includes the double clicks.
    """
    # The forecaster goes on from earlier visits to the same axes. But in the denominator each
    # block has an error of its own: plates repeat badly, and other parties' detectors select pairs.
    by_axes: dict[Setting, Reals] = {}
    gain = 0.0  # of the learned forecasts over the default one
    for block, axes, singles in zip(blocks, settings, counts - doubles, strict=True):
        before = by_axes.get(axes, np.zeros(len(singles)))
        by_axes[axes] = before + singles
        if block.forecast:
            gain += _gain(block.forecast, tuple(before), tuple(singles))
    # The mean of the two forecasters: bad learned forecasts can cost a factor of two at most.
    mean = float(np.logaddexp(0, gain)) - math.log(2)
    log_forecast = log_default(np.array(list(by_axes.values()))) + mean
    if any(block.doubles is not None for block in blocks):
        log_forecast += log_doubles(doubles.sum(axis=1), counts.sum(axis=1))
    return log_forecast


@lru_cache(maxsize=1024)  # a run judges all its blocks again after each new one
def _gain(forecast: bytes, before: tuple[float, ...], counts: tuple[float, ...]) -> float:
    default = log_dirichlet(np.add(before, 0.5), np.array(counts))
    return log_learned(forecast, np.array(counts)) - float(default)


def log_dirichlet(weights: Reals, counts: Reals) -> Reals:
    """Return the log chance of one sequence with these counts, under these Dirichlet weights.

    The outcomes lie along the last axis.
    """
    from scipy.special import gammaln  # slow to import, and the source never needs it

    total = weights.sum(axis=-1)
    cells = (gammaln(weights + counts) - gammaln(weights)).sum(axis=-1)
    return np.asarray(cells - gammaln(total + counts.sum(axis=-1)) + gammaln(total))


def log_default(counts: Reals) -> float:
    """Return the log chance of the counts under the default Dirichlet(½, …, ½) for each row."""
    return float(log_dirichlet(np.full(counts.shape, 0.5), counts).sum())


def log_doubles(doubles: Reals, pairs: Reals) -> float:
    """Return the log chance that these many of each block's pairs had a double click.

    The priors expect shares of very different sizes. Mostly one share holds for all blocks.
    """
    counts = np.c_[doubles, pairs - doubles]

    def mixed(rows: Reals) -> float:
        each = log_dirichlet(_DOUBLES_PRIORS[:, np.newaxis], rows) - math.log(len(_DOUBLES_PRIORS))
        return float(np.logaddexp.reduce(each, axis=0).sum())

    together = mixed(counts.sum(axis=0, keepdims=True))
    return float(np.logaddexp(math.log(0.9) + together, math.log(0.1) + mixed(counts)))


def components_of(forecast: bytes) -> Reals:
    """Unpack a learned forecast, or raise BadMessage.

    It is a mixture: each row holds a share, then four Dirichlet weights.
    """
    rows = unpacked(forecast, len(forecast) // 40, 5)
    if not 0 < len(rows) <= MAX_COMPONENTS or rows.min() < 1e-30 or rows.max() > MAX_WEIGHT:
        raise BadMessage("its forecast has too many components, or a weight out of range")
    return rows


def log_learned(forecast: bytes, counts: Reals) -> float:
    """Return the log chance that a learned forecast gave to one block's counts."""
    rows = components_of(forecast)
    shares = rows[:, 0] / rows[:, 0].sum()
    return float(np.logaddexp.reduce(np.log(shares) + log_dirichlet(rows[:, 1:], counts)))


def with_forecasts(blocks: Sequence[Block], parameters: TestParameters) -> list[Block]:
    """Return a table's blocks, each with a forecast that depends only on other blocks' counts.

    The default forecaster learns each setting from nothing. This one predicts it from the settings
    before it, with a linear Gaussian model of the state. So a table's hundreds of thinly counted
    settings still add up.
    """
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
