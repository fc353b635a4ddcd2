"""Which setting comes next. A strategy only chooses; the evidence decides when to stop."""

from collections.abc import Callable

from framefree.protocol.terms import StrategyName
from framefree_alice.strategies import adaptive, schmidt, survey, tree
from framefree_alice.strategies.plan import Lab, Plan

STRATEGIES: dict[StrategyName, Callable[[Lab], Plan]] = {
    "tree": tree.tree,
    "schmidt": schmidt.schmidt,
    "adaptive": adaptive.adaptive,
    "survey": survey.survey,
}
