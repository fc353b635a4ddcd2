"""Values that are estimated from random trials, each with a one-sided test against a target.

`p_value(target, side)` is the chance of data this far to that `side` of the target, "less" or
"greater", if the target is just met. `least_p_value` is that chance for the worst possible data.
"""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import stats


@dataclass(frozen=True)
class Share:
    """The share of trials with some outcome, perhaps the worst of several such shares."""

    value: float
    trials: int
    worst_of: int = 1

    @classmethod
    def of(cls, outcomes):
        """Return the share of the outcomes that are true."""
        return cls(np.mean(outcomes), len(outcomes))

    def p_value(self, target, side):
        test = stats.binomtest(round(self.value * self.trials), self.trials, target, side)
        return min(1, self.worst_of * test.pvalue)

    def least_p_value(self, target, side):
        worst = Share(1 if side == "greater" else 0, self.trials, self.worst_of)
        return worst.p_value(target, side)


class _Sample:
    def __init__(self, values):
        self.values, self.trials = np.asarray(values), len(values)


class Mean(_Sample):
    """The mean of the trials' values, under Student's t test."""

    @property
    def value(self):
        return np.mean(self.values)

    def p_value(self, target, side):
        if np.ptp(self.values) == 0:  # the t test needs a spread
            return Median(self.values).p_value(target, side)
        return stats.ttest_1samp(self.values, target, alternative=side).pvalue

    def least_p_value(self, target, side):
        return 0.5**self.trials


class Median(_Sample):
    """The median of the trials' values, under the sign test."""

    @property
    def value(self):
        return np.median(self.values)

    def p_value(self, target, side):
        beyond = self.values > target if side == "greater" else self.values < target
        return Share.of(beyond).p_value(0.5, "greater")

    def least_p_value(self, target, side):
        return 0.5**self.trials


class Gain(_Sample):
    """The least of the rivals' median costs over our median cost, under the Mann-Whitney test."""

    def __init__(self, values, rivals):
        super().__init__(values)
        self.best_rival, self.rivals = min(rivals, key=np.median), len(rivals)

    @property
    def value(self):
        return np.median(self.best_rival) / np.median(self.values)

    def p_value(self, target, side):
        scaled = target * self.values
        test = stats.mannwhitneyu(self.best_rival, scaled, alternative=side, method="exact")
        # The best of many rivals is also the luckiest.
        return min(1, self.rivals * test.pvalue)

    def least_p_value(self, target, side):
        return min(1, self.rivals / comb(self.trials + len(self.best_rival), self.trials))


Estimate = Share | Mean | Median | Gain
