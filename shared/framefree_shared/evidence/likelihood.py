"""The denominator of `squares`: the largest likelihood that ΣT² ≤ radius² allows.

Each true correlation may lie within `slack` of an ideal one, u, and only Σu² is bounded. Every
number here comes from the Lagrange dual, so an imprecise root costs power and never safety.
"""

import math
from collections.abc import Sequence
from functools import cache

from framefree_shared.evidence.counts import mean_sign
from framefree_shared.evidence.numerics import root

_LEAST_PRICE = 1e-9


class _Term:
    """One setting's log likelihood as a function of u, for u from 0 to `reach`."""

    def __init__(self, even: float, odd: float, slack: float) -> None:
        self.major, self.minor = max(even, odd), min(even, odd)
        self.pairs = even + odd
        self.seen = mean_sign(self.major, self.minor)
        self.slack = min(slack, self.seen)
        self.reach = self.seen - self.slack  # a larger u explains the counts no better

    def log_likelihood(self, u: float) -> float:
        value = self.major * math.log((1 + u + self.slack) / 2)
        return value + self.minor * math.log(self._below_one(u) / 2) if self.minor else value

    def best(self, price: float) -> float:
        """Return the u that maximises log likelihood − price·u²."""
        # The condition is a cubic, convex on this range, so Newton's method rises to its root.
        u, pairs, seen, slack, twice = 0.0, self.pairs, self.seen, self.slack, 2 * price
        for _ in range(100):
            t = u + slack
            room = 1 - t * t
            excess = pairs * (seen - t) - twice * u * room
            descent = pairs + twice * (room - 2 * u * t)
            if excess <= 0 or descent <= 0:
                break
            step = excess / descent
            u += step
            if step < 1e-10:  # the next would be about its square
                break
        return min(u, self.reach)

    def ceiling(self, price: float) -> float:
        """Return an upper bound on the maximum of log likelihood − price·u².

        A concave function lies below its tangent, so the bound holds even if `best` is imprecise.
        """
        u = self.best(price)
        slope = self.major / (1 + u + self.slack) - 2 * price * u
        if self.minor:
            slope -= self.minor / self._below_one(u)
        return self.log_likelihood(u) - price * u * u + max(slope * (self.reach - u), -slope * u)

    def _below_one(self, u: float) -> float:
        # The second form is the exact least value, which the first can round to zero.
        return max(1 - u - self.slack, 2 * self.minor / self.pairs, 1e-300)


class Likelihood:
    """The log likelihood of all settings' tallies, maximised under a limit on Σu²."""

    def __init__(self, tallies: Sequence[tuple[float, float]], slack: float) -> None:
        self._terms = [_Term(even, odd, slack) for even, odd in tallies if even + odd > 0]
        self._pairs = sum(term.pairs for term in self._terms)
        # Covers float64 rounding here and in the forecaster's log-gamma functions.
        self._rounding = 2e-15 * self._pairs * math.log(self._pairs + 2)

    def unconstrained(self) -> float:
        """Return the largest log likelihood of any correlations at all."""
        return math.fsum(term.log_likelihood(term.reach) for term in self._terms)

    def least_sum(self) -> float:
        """Return the observed ΣT² once every correlation has given up its slack."""
        return sum(term.reach**2 for term in self._terms)

    def separable_bound(self) -> float:
        """Return an upper bound on the log likelihood with Σu² ≤ 1."""

        @cache
        def overshoot(price: float) -> float:
            # 1/|u| is nearly linear in the price, so its root takes only a few steps.
            return 1 - 1 / math.hypot(*(term.best(price) for term in self._terms))

        if self.least_sum() <= 1 or overshoot(_LEAST_PRICE) <= 0:
            return self.unconstrained() + self._rounding
        # No u exceeds pairs / (2·price), so at the upper end Σu² ≤ ¼.
        price = root(overshoot, _LEAST_PRICE, self._pairs, precision=1e-7)
        return self._dual(price) + price

    def excluded_sum(self, level: float) -> float:
        """Return a value of Σu² at and below which the log likelihood cannot exceed `level`."""

        def surplus(log_price: float) -> float:
            price = math.exp(log_price)
            return math.fsum(t.log_likelihood(t.best(price)) for t in self._terms) - level

        ends = math.log(_LEAST_PRICE), math.log(1e6 * (self._pairs + 1))
        if surplus(ends[0]) <= 0 or surplus(ends[1]) >= 0:
            return 0.0
        price = math.exp(root(surplus, *ends, precision=1e-6))
        return max(0.0, (level - self._dual(price)) / price)

    def _dual(self, price: float) -> float:
        return math.fsum(term.ceiling(price) for term in self._terms) + self._rounding
