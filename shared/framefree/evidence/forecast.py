"""The numerator of the evidence: the probability that a forecaster gave to the outcomes.

Signed records hold evidence computed with these forecasters. A new one needs a new term in the
proposal, or old records would stop verifying.
"""

import math
from collections.abc import Sequence

import numpy as np

# Equally likely guesses at the share of settings whose correlation is exactly zero.
_ZERO_SHARES = (np.arange(16)[:, np.newaxis] + 0.5) / 16


def log_forecast(tallies: Sequence[tuple[float, float]], parties: int) -> float:
    free = [_jeffreys(even, odd) for even, odd in tallies]
    if parties == 2 or not tallies:
        return math.fsum(free)
    # Most correlations of three or more parties vanish. Learning how many do saves paying for
    # each one's unknown value.
    zero = np.array([-(even + odd) * math.log(2) for even, odd in tallies])
    guesses = np.logaddexp(np.log(_ZERO_SHARES) + zero, np.log(1 - _ZERO_SHARES) + free).sum(axis=1)
    return float(np.logaddexp.reduce(guesses)) - math.log(len(guesses))


def _jeffreys(even: float, odd: float) -> float:
    """Dirichlet(½, ½): each outcome's chance is (its count so far + ½) / (all so far + 1)."""
    log_beta = math.lgamma(even + 0.5) + math.lgamma(odd + 0.5) - math.lgamma(even + odd + 1)
    return log_beta - math.log(math.pi)
