"""A concave upper bound on a block's log likelihood, when its detectors are unequal.

With efficiencies η, the log likelihood Σ n·ln(η·q) − N·ln Σ η·q is not concave in the chances q.
Split each η into a part η′ and a surplus. Jensen's inequality, used on the surpluses and again on
Σ η′·q, bounds the last term. For any numbers c ≥ 0 with M = N − Σ c, the result is

    Σ (n − c)·ln q  −  M·Σ q·ln η′  +  a constant,

which is concave if c ≤ n. It is as if the stronger detectors had dropped c of their clicks.
If η′ is the same for all outcomes, the bound touches the likelihood where the detected chances are
c/N divided by the surplus's share of η. Only outcomes with too few counts need another η′.

All arrays here have the outcomes on their first axis, over which NumPy sums much faster.
"""

from typing import NamedTuple

import numpy as np

from framefree_shared.quantum.pauli import Reals

_LEVEL_STEPS = 4
_PRICE_STEPS = 5
_TINY = 1e-300


class Majorant(NamedTuple):
    """The bound Σ kept·ln q − costs·q, plus a constant."""

    kept: Reals
    costs: Reals
    shortfall: Reals  # the saturated log likelihood minus that constant


def majorant(counts: Reals, log_efficiencies: Reals, expected: Reals) -> Majorant:
    """Return a bound that is tight where the detected chances are near `expected`."""
    pairs = counts.sum(axis=0)
    means = expected * (pairs / expected.sum(axis=0))
    logs = log_efficiencies - log_efficiencies.min(axis=0)
    lowest = logs + np.log(np.maximum(1 - counts / means, _TINY))  # at which c = n
    ideal = means * np.exp(-logs)
    ideal /= ideal.sum(axis=0)
    parts = np.maximum(lowest, 0)
    for _ in range(_LEVEL_STEPS):  # the closer the parts are to their mean, the tighter the bound
        parts = np.minimum(np.maximum((ideal * parts).sum(axis=0), lowest), logs)
    dropped = np.minimum(-means * np.expm1(parts - logs), counts)
    total = pairs - dropped.sum(axis=0)
    terms = counts * (np.log(np.maximum(counts, _TINY) / pairs) - logs)
    terms += dropped * (logs - np.log(means / pairs))
    shortfall = terms.sum(axis=0) + total * np.log(pairs / np.maximum(total, _TINY))
    return Majorant(counts - dropped, total * parts, shortfall)


def least_cost(bound: Majorant, weights: Reals) -> Reals:
    """Return a lower bound on misfit + w·q over all chances q, from the dual of that problem.

    The result is a true bound at any price for Σ q = 1. The loop only makes it tight.
    """
    weights = weights + bound.costs
    floor, total = weights.min(axis=0), bound.kept.sum(axis=0)
    weights -= floor
    # Both starts lie below the best price, from where Newton's method on 1/Σq rises to it.
    price = np.maximum((bound.kept - weights).max(axis=0), 1e-9 + 1e-14 * total)
    price = np.maximum(price, total - (bound.kept * weights).sum(axis=0) / (total + _TINY))
    for _ in range(_PRICE_STEPS):
        inverse = 1 / (weights + price)
        chances = bound.kept * inverse
        whole = chances.sum(axis=0)
        price += np.maximum(whole * (whole - 1), 0) / ((chances * inverse).sum(axis=0) + _TINY)
    gains = (bound.kept * np.log((weights + price) / np.maximum(bound.kept, 1e-200))).sum(axis=0)
    return np.asarray(bound.shortfall + gains + total - price + floor)
