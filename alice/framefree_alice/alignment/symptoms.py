"""What the counts show without any model of the link, and so even where that model is wrong."""

import math
from collections.abc import Sequence

import numpy as np

from framefree_alice.alignment.link_posterior import Seen
from framefree_alice.alignment.steering import Steering
from framefree_shared.quantum.pauli import Reals

SURE_SIGMAS = 4
_PAIRS_FOR_STUCK, _LOOKS_FOR_STUCK, _SQUARES_FOR_STUCK = 1000, 8, 0.2


def cautious_qber(seen: Seen, steering: Steering) -> float:
    """Return a look's error rate plus its standard error, so that luck seldom makes it the best."""
    pairs, counted = float(seen.pairs[::3].sum()), steering.counted_qber(seen.like, seen.pairs)
    return 1.0 if counted is None else counted + math.sqrt((counted + 1 / pairs) / pairs)


def is_surely_above(seen: Seen, qber: float, steering: Steering) -> bool:
    """Return whether a look has too many errors for this error rate, by two standard deviations."""
    pairs, counted = float(seen.pairs[::3].sum()), steering.counted_qber(seen.like, seen.pairs) or 0
    return counted * pairs > qber * pairs + 2 * math.sqrt(qber * pairs) + 0.5


def is_too_weak(looks: Sequence[Seen], qber: float, sigmas: float = SURE_SIGMAS) -> bool:
    """Return whether no drive can bring the error rate down to `qber`.

    However light of visibility V is turned, its four correlations' squares add up to at least V².
    """
    if not (whole := [seen for seen in looks if seen.pairs.min() > 1]):
        return False
    like, pairs = _stacked(whole)
    sums = (((2 * like - pairs) ** 2 - pairs) / (pairs * (pairs - 1))).sum(axis=1)
    least = (1 - 2 * qber) ** 2
    weights = 1 / (4 * least / pairs.mean(axis=1) + (2 / (pairs * (pairs - 1))).sum(axis=1))
    return bool(np.average(sums, weights=weights) + sigmas / math.sqrt(weights.sum()) < least)


def scatter_sigmas(looks: Sequence[Seen]) -> float:
    """Return by how many standard deviations the looks differ more than chance would make them."""
    like, pairs = _stacked(looks)
    shares = (like.sum(axis=0) + 0.5) / (pairs.sum(axis=0) + 1)
    squares = (like - shares * pairs) ** 2 / np.maximum(pairs * shares * (1 - shares), 0.25)
    freedoms = max(int(np.count_nonzero(pairs) - np.count_nonzero(pairs.sum(axis=0))), 1)
    return float((squares.sum() - freedoms) / math.sqrt(2 * freedoms))


def is_stuck(looks: Sequence[Seen]) -> bool:
    """Return whether there are clear correlations, which stay the same at every drive."""
    like, pairs = (each.sum(axis=0) for each in _stacked(looks))
    if len(looks) < _LOOKS_FOR_STUCK or pairs.sum() < _PAIRS_FOR_STUCK:
        return False
    squares = np.sum(((2 * like - pairs) / np.maximum(pairs, 1)) ** 2)
    return bool(squares > _SQUARES_FOR_STUCK and scatter_sigmas(looks) < 1)


def _stacked(looks: Sequence[Seen]) -> tuple[Reals, Reals]:
    return np.array([seen.like for seen in looks]), np.array([seen.pairs for seen in looks])
