"""The numerator of the evidence: the probability that a forecaster gave to the outcomes.

Signed records hold evidence computed with these forecasters. A new one needs a new term in the
proposal, or old records would stop verifying.
"""

import math
from collections.abc import Iterable

_LOG_HALF = math.log(0.5)


def log_forecast(tallies: Iterable[tuple[float, float]], parties: int) -> float:
    # Most correlations of three or more parties are near zero, so half the weight goes there.
    forecast = _jeffreys if parties == 2 else _jeffreys_or_zero
    return math.fsum(forecast(even, odd) for even, odd in tallies)


def _jeffreys(even: float, odd: float) -> float:
    """Dirichlet(½, ½): each outcome's chance is (its count so far + ½) / (all so far + 1)."""
    log_beta = math.lgamma(even + 0.5) + math.lgamma(odd + 0.5) - math.lgamma(even + odd + 1)
    return log_beta - math.log(math.pi)


def _jeffreys_or_zero(even: float, odd: float) -> float:
    low, high = sorted((_jeffreys(even, odd), (even + odd) * _LOG_HALF))
    return _LOG_HALF + high + math.log1p(math.exp(low - high))
