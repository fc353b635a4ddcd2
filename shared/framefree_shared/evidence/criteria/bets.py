"""Strict mode: bets that a separable source cannot win on average, whatever it does in time.

A wager names some settings, a chance for each, and a payoff for each outcome. One setting is then
drawn, and the block multiplies the evidence by its mean payoff over the fair price. A block is one
trial, since the source may change from one pair to the next. It takes all pairs in a stretch of
time that the wager fixes, so the light that it sees cannot depend on the draw.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.counts import Bet, Block
from framefree_shared.evidence.numerics import root
from framefree_shared.evidence.parameters import TestParameters, axis_delta, total_error_rad_for
from framefree_shared.evidence.rules import Rules
from framefree_shared.evidence.witness.data import largest_mean
from framefree_shared.quantum.axes import Setting
from framefree_shared.quantum.pauli import Reals, outcome_rows

_PRECISION = 1e-6


def bets_of(
    settings: Sequence[Setting], chances: Reals, payoffs: Reals, dual: bytes, pairs: int
) -> list[Bet]:
    """Return, for each setting, the bet that stands if it is drawn. The chances add up to 1."""
    if payoffs.min() < 1e-9 or payoffs.max() > 1e9:
        raise BadMessage("its wager has a payoff out of range")
    weights = chances[:, np.newaxis] * payoffs
    price = largest_mean(outcome_rows(settings), weights, dual)
    spread = float(np.ptp(weights, axis=1).sum())
    return [Bet(tuple(row), pairs, price, spread) for row in payoffs.tolist()]


def strict_delta(parameters: TestParameters) -> float:
    """Return the total variation by which the devices can move a bet's outcomes."""
    return axis_delta(2 * math.radians(parameters.tolerance_deg)) + _detector_delta(parameters)


def _detector_delta(parameters: TestParameters) -> float:
    """Return the delta from unequal detectors in strict mode.

    They cost about twice as much as usual, since the source may send few pairs.

    Let the weakest outcome have efficiency g, relative to the strongest. Its pair then weighs at
    least g/(2 − g) as much in a block's mean, with equality if the block has just two pairs.
    """
    gain = parameters.detector_ratio**2
    if not parameters.rules.bets_fix_their_time:
        return 1 - gain
    root = math.sqrt(gain / (2 - gain))
    return (1 - root) / (1 + root)


def _mean_payoff(block: Block, bet: Bet, rules: Rules) -> float:
    """Return a block's mean payoff. A double click pays the least, as does an empty block."""
    singles = np.subtract(block.counts, block.balanced_doubles)
    pairs, least = max(block.pairs, 1) if rules.bets_fix_their_time else bet.pairs, min(bet.payoffs)
    return least + float(singles @ np.subtract(bet.payoffs, least)) / pairs


class Bets:
    """The evidence from all bets of a strict run."""

    def __init__(self, blocks: Sequence[Block], parameters: TestParameters) -> None:
        self.parameters = parameters
        self._bets = [
            (_mean_payoff(block, block.bet, parameters.rules), block.bet)
            for block in blocks
            if block.bet
        ]
        self.placed = len(self._bets)
        self.empty = sum(not block.pairs for block in blocks if block.bet)
        self._delta = strict_delta(parameters)
        self.log_evidence = self._log_evidence(self._delta)

    @property
    def entangled(self) -> bool:
        return self.log_evidence >= self.parameters.log_threshold

    @property
    def max_tolerance_deg(self) -> float | None:
        """The largest tolerance at which the bets show entanglement, if there is one."""
        spare = self._max_delta - _detector_delta(self.parameters)
        found_deg = math.degrees(total_error_rad_for(max(spare, 0.0))) / 2
        if self.entangled:
            return max(found_deg, self.parameters.tolerance_deg)
        return found_deg if spare >= 0 else None

    @property
    def min_detector_ratio(self) -> float:
        """The declared ratio. Bets are never judged from a table, so nobody asks for a margin."""
        return self.parameters.detector_ratio

    def _log_evidence(self, delta: float) -> float:
        return math.fsum(
            math.log(won / (bet.fair_price + delta * bet.price_per_delta))
            for won, bet in self._bets
        )

    @cached_property
    def _max_delta(self) -> float:
        def margin(delta: float) -> float:
            return self._log_evidence(delta) - self.parameters.log_threshold

        if margin(0.0) < 0:
            return -1.0
        return (
            1.0 if margin(1.0) >= 0 else max(0.0, root(margin, 0, 1, _PRECISION) - 2 * _PRECISION)
        )
