"""A smaller confidence set for a table, whose numbers of pairs did not depend on the outcomes.

Take a multinomial of k outcomes, and its log likelihood at the true probabilities. How far that
lies below the best of all has at most the moment-generating function of a Gamma(k − 1) variable
(R. Agrawal, IEEE Trans. Inf. Theory 66, 6297 (2020)). Chernoff's bound then gives a limit that does
not grow with the number of pairs, as a forecaster's cost does.
"""

import math
from dataclasses import replace

from framefree_shared.evidence.numerics import root
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.witness.certificate import StateFit
from framefree_shared.evidence.witness.data import PairData, ProjectionData


def for_fixed_counts(data: PairData, parameters: TestParameters) -> PairData:
    """Use Agrawal's bound in place of the forecast if it gives the smaller confidence set.

    The choice goes by the numbers of settings and pairs alone, and never by the outcomes.
    """
    groups, threshold = len(data.counts), parameters.log_threshold
    shape = max(groups - 1, 1) if isinstance(data, ProjectionData) else 3 * groups
    most = 2 * (shape + threshold)

    def excess(misfit: float) -> float:
        return misfit - shape * (1 + math.log(misfit / shape)) - threshold

    misfit = root(excess, shape, 2 * most, 1e-3) + 0.01
    forecasters = (
        threshold + shape / 2 + min(shape, 15) / 2 * math.log1p(data.counts.sum() / groups)
    )
    if not parameters.has_fixed_counts or misfit > forecasters:
        return data
    return replace(data, log_forecast=data.saturated() - misfit + threshold)


def confidence_data(data: PairData, parameters: TestParameters, fit: StateFit) -> PairData:
    """Return the data with the smaller confidence set, unless this fit lies outside it."""
    fixed = for_fixed_counts(data, parameters)
    return fixed if fixed.log_forecast - fixed.lower_bound(fit) < parameters.log_threshold else data
