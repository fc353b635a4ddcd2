"""Strict mode's wagers, made to pay best if the state is as Alice believes."""

import math
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from framefree.evidence.wagers import bets_of, strict_delta
from framefree.evidence.witness.certificate import Allowed, packed, unpacked
from framefree.evidence.witness.data import Settings
from framefree.evidence.witness.solver import solve
from framefree.protocol.messages import Wager
from framefree.quantum.axes import AXES, Setting, unit
from framefree.quantum.pauli import TRANSPOSE, Reals, coordinates_of, matrix_of, outcome_rows
from framefree_alice.strategies.belief import Belief
from framefree_alice.strategies.plan import Lab

_MOST_SETTINGS = 64
_MOST_STAKE = 0.99  # one block that pays nothing must not end the run


@dataclass(frozen=True)
class Stake:
    wager: Wager
    log_growth: float  # expected, in one block


def best_stake(lab: Lab, belief: Belief, pairs: int) -> Stake:
    state = coordinates_of(belief.typical(64).mean(axis=0))
    settings = _witness_settings(state) if lab.free_axes else _offered_settings(lab)
    rows, delta = outcome_rows(settings), min(strict_delta(lab.standard), 1.0)
    expected = np.maximum(rows @ state, 1e-9)

    # The certificate that such counts would have is a witness: its weights become the payoffs.
    data = Settings(rows, 1e5 * expected, 0.0, 2)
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
    edge = 1 / price - 1
    variance = chances @ (expected * (payoffs - 1) ** 2).sum(axis=1) / price**2 / pairs
    stake = min(max(edge / (edge**2 + variance), 0.01), _MOST_STAKE)
    kept = price * (1 - stake) / stake
    wager = Wager(
        settings=tuple(settings),
        pairs=pairs,
        chances=packed(chances),
        payoffs=packed(payoffs + kept),
        root=root,
    )
    return Stake(wager, math.log1p(stake * edge) - stake**2 * variance / 2)


def _witness_settings(state: Reals) -> list[Setting]:
    """Three settings measure the best witness: the Schmidt axes of ρ^Γ's lowest eigenvector."""
    lowest = np.linalg.eigh(matrix_of(state * TRANSPOSE))[1][:, 0]
    witness = coordinates_of(np.outer(lowest, lowest.conj())) * TRANSPOSE
    left, _, right = np.linalg.svd(witness.reshape(4, 4)[1:, 1:])
    return [(unit(a), unit(b)) for a, b in zip(left.T, right, strict=True)]


def _offered_settings(lab: Lab) -> list[Setting]:
    axes = (bench.axes or tuple(AXES.values()) for bench in lab.benches)
    return list(islice(product(*axes), _MOST_SETTINGS))
