"""Which setting comes next. A strategy only chooses; the evidence decides when to stop."""

from collections.abc import Callable

from framefree_alice.strategies import adaptive, schmidt, survey, tree
from framefree_alice.strategies.plan import Lab, Plan
from framefree_shared.protocol.terms import StrategyName

STRATEGIES: dict[StrategyName, Callable[[Lab], Plan]] = {
    "tree": tree.tree,
    "schmidt": schmidt.schmidt,
    "adaptive": adaptive.adaptive,
    "survey": survey.survey,
}
