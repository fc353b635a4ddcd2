"""Which setting comes next. A strategy only chooses; the evidence decides when to stop."""

from collections.abc import Callable

from framefree.protocol.terms import StrategyName
from framefree_alice.strategies.plan import Lab, Plan
from framefree_alice.strategies.schmidt import schmidt
from framefree_alice.strategies.tree import tree

STRATEGIES: dict[StrategyName, Callable[[Lab], Plan]] = {"tree": tree, "schmidt": schmidt}
