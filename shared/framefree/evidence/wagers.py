"""Strict mode: bets that a separable source cannot win on average, whatever it does in time.

A wager names some settings, a chance for each, and a payoff for each outcome. One setting is then
drawn, and the block multiplies the evidence by its mean payoff over the fair price. A block is one
trial, since the source may change from one pair to the next.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from framefree.errors import BadMessage
from framefree.evidence.counts import Bet, Block
from framefree.evidence.roots import root
from framefree.evidence.standard import Standard, axis_delta, total_error_rad_for
from framefree.evidence.witness.data import largest_mean
from framefree.quantum.axes import Setting
from framefree.quantum.pauli import Reals, outcome_rows

_PRECISION = 1e-6


def bets_of(
    settings: Sequence[Setting], chances: Reals, payoffs: Reals, dual: bytes, pairs: int
) -> list[Bet]:
    """The bet that stands if each setting is drawn. The chances add up to 1."""
    if payoffs.min() < 1e-9 or payoffs.max() > 1e9:
        raise BadMessage("its wager has a payoff out of range")
    weights = chances[:, np.newaxis] * payoffs
    price = largest_mean(outcome_rows(settings), weights, dual)
    spread = float(np.ptp(weights, axis=1).sum())
    return [Bet(tuple(row), pairs, price, spread) for row in payoffs.tolist()]


def strict_delta(standard: Standard) -> float:
    """Unequal detectors let a changing source choose which of its pairs a block keeps, so they
    cost more here: the whole share of pairs that the weaker ones can miss."""
    return axis_delta(2 * math.radians(standard.tolerance_deg)) + 1 - standard.detector_ratio**2


def _mean_payoff(block: Block, bet: Bet) -> float:
    """Missing pairs pay the least, or a block cut short at the right moment would gain."""
    missing = (bet.pairs - block.pairs) * min(bet.payoffs)
    return (float(np.dot(block.counts, bet.payoffs)) + missing) / bet.pairs


class Wagers:
    def __init__(self, blocks: Sequence[Block], standard: Standard) -> None:
        self.standard = standard
        self._bets = [(_mean_payoff(block, block.bet), block.bet) for block in blocks if block.bet]
        self.placed = len(self._bets)
        self._delta = strict_delta(standard)
        self.log_evidence = self._log_evidence(self._delta)

    @property
    def entangled(self) -> bool:
        return self.log_evidence >= self.standard.log_threshold

    @property
    def max_tolerance_deg(self) -> float | None:
        spare = self._max_delta - (1 - self.standard.detector_ratio**2)
        found_deg = math.degrees(total_error_rad_for(max(spare, 0.0))) / 2
        if self.entangled:
            return max(found_deg, self.standard.tolerance_deg)
        return found_deg if spare >= 0 else None

    @property
    def min_detector_ratio(self) -> float:
        spare = max(self._max_delta - self._delta, 0.0)
        return math.sqrt(max(self.standard.detector_ratio**2 - spare, 0.0))

    def _log_evidence(self, delta: float) -> float:
        return math.fsum(
            math.log(won / (bet.fair_price + delta * bet.price_per_delta))
            for won, bet in self._bets
        )

    @cached_property
    def _max_delta(self) -> float:
        def margin(delta: float) -> float:
            return self._log_evidence(delta) - self.standard.log_threshold

        if margin(0.0) < 0:
            return -1.0
        return (
            1.0 if margin(1.0) >= 0 else max(0.0, root(margin, 0, 1, _PRECISION) - 2 * _PRECISION)
        )
