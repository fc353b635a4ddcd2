"""Strict mode's wagers, made to pay best under the leader's posterior over states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from framefree_alice.strategies.plan import Lab
from framefree_alice.strategies.state_posterior import StatePosterior
from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.criteria.bets import Bets, bets_of, strict_delta
from framefree_shared.evidence.witness.certificate import Allowed, packed, unpacked
from framefree_shared.evidence.witness.data import BlockData
from framefree_shared.evidence.witness.solver import solve
from framefree_shared.limits import MAX_SETTINGS
from framefree_shared.protocol.messages import Wager
from framefree_shared.quantum.axes import AXES, Setting, unit
from framefree_shared.quantum.pauli import TRANSPOSE, Reals, coordinates_of, matrix_of, outcome_rows

_MOST_SETTINGS = 64
_FEW_PAIRS_A_BET = 8  # on average; an empty block loses its bet
# Strict mode gives up once the evidence has fallen this far below its best.
_LOST = math.log(1000)
_MOST_EMPTY_BETS = 4  # beyond a quarter of all
_MOST_STAKE = 0.99  # one block that pays nothing must not end the run
_MOST_STAKE_WITH_MOUNTS = 0.9  # now and then they come late, which loses the stake


@dataclass(frozen=True)
class Stake:
    """A wager, and how much it is expected to raise the logarithm of the evidence."""

    wager: Wager
    log_growth: float  # expected, in one block


class Bettor:
    """The player of a strict run, who places bets until they decide or look hopeless."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._posterior = StatePosterior(2)
        self._learned = 0
        self._best = 0.0
        self._stake: Stake | None = None

    def next(self, blocks: Sequence[Block]) -> Wager | None:
        """Return the next wager, or None to end the run."""
        terms, parameters = self._lab.terms, self._lab.parameters
        wagers = Bets(blocks, parameters)
        # A bet that is lost to late plates says nothing against the light.
        counted = Bets([block for block in blocks if block.pairs], parameters).log_evidence
        self._best = max(self._best, counted)
        if wagers.entangled or counted < self._best - _LOST:
            return None
        if wagers.empty > _MOST_EMPTY_BETS + wagers.placed / 4:
            return None
        if self._stake is None or len(blocks) >= 1.2 * self._learned:
            self._posterior.learn(blocks[self._learned :])
            self._learned = len(blocks)
            pairs = min(_FEW_PAIRS_A_BET, terms.pairs) if terms.minimize == "pairs" else terms.pairs
            self._stake = best_stake(self._lab, self._posterior, pairs)
        # The first bets teach too, so they are placed even if the outlook is poor.
        left = MAX_SETTINGS - len(blocks)
        hopeless = left * self._stake.log_growth < parameters.log_threshold - wagers.log_evidence
        return None if hopeless and wagers.placed >= 12 else self._stake.wager


def best_stake(lab: Lab, posterior: StatePosterior, pairs: int) -> Stake:
    """Return the wager on a block of this many pairs that should raise the evidence fastest."""
    state = posterior.sources(64).states.mean(axis=0)
    # A mirrored frame shows the partial transpose, whose witness needs the mirrored axes.
    flip = TRANSPOSE if posterior.mirrored else 1.0
    settings = _witness_settings(state, flip) if lab.free_axes else _offered_settings(lab)
    rows, delta = outcome_rows(settings), min(strict_delta(lab.parameters), 1.0)
    expected = np.maximum(rows @ state, 1e-9)

    # The certificate that such counts would have is a witness: its weights become the payoffs.
    # Bets allow for the devices in total variation, which is the flat bound.
    data = BlockData(
        rows=rows, counts=1e5 * expected, log_forecast=0.0, parties=2, has_flat_errors=True
    )
    certificate = solve(data, Allowed(axis_delta=delta, detector_ratio=1.0)).certificate
    weights = unpacked(certificate.weights, *expected.shape)
    weights = weights - weights.min(axis=1, keepdims=True) + 1e-3
    # A setting is drawn as often as it pays, so that every block pays about the same.
    means = (weights * expected).sum(axis=1)
    chances = np.maximum(means / means.sum(), 1e-4)
    chances /= chances.sum()
    scale = 1 / means.sum()
    root = packed(math.sqrt(scale) * unpacked(certificate.root, 32))
    payoffs = np.maximum(scale * weights / chances[:, np.newaxis], 1e-8)
    bet = bets_of(settings, chances, payoffs, root, pairs)[0]
    price = bet.fair_price + delta * bet.price_per_delta

    # Kelly's rule: stake less where a block's few pairs make its return uncertain.
    filled = -math.expm1(-pairs)  # the chance that the block has any pair
    edge = filled / price - 1
    variance = chances @ (expected * (payoffs - 1) ** 2).sum(axis=1) / price**2 / pairs
    variance += filled * (1 - filled) / price**2
    most = _MOST_STAKE_WITH_MOUNTS if any(b.own_clock for b in lab.benches) else _MOST_STAKE
    stake = min(max(edge / (edge**2 + variance), 0.01), most)
    kept = price * (1 - stake) / stake
    wager = Wager(
        settings=tuple(settings),
        pairs=pairs,
        chances=packed(chances),
        payoffs=packed(payoffs + kept),
        root=root,
    )
    return Stake(wager, math.log1p(stake * edge) - stake**2 * variance / 2)


def _witness_settings(state: Reals, flip: Reals | float) -> list[Setting]:
    """Return the three settings that measure the best witness for this state.

    They are the Schmidt axes of the lowest eigenvector of ρ^Γ.
    """
    lowest = np.linalg.eigh(matrix_of(state * flip * TRANSPOSE))[1][:, 0]
    witness = coordinates_of(np.outer(lowest, lowest.conj())) * TRANSPOSE * flip
    left, _, right = np.linalg.svd(witness.reshape(4, 4)[1:, 1:])
    return [(unit(a), unit(b)) for a, b in zip(left.T, right, strict=True)]


def _offered_settings(lab: Lab) -> list[Setting]:
    axes = (bench.axes or tuple(AXES.values()) for bench in lab.benches)
    return list(islice(product(*axes), _MOST_SETTINGS))
