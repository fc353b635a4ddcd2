"""The registry of strategies. A strategy only chooses settings; the evidence gives the verdict."""

import re
from dataclasses import replace

from framefree_alice.strategies.plan import Strategy, StrategySpec
from framefree_shared.errors import InputError, printable
from framefree_shared.registry import Registry

STRATEGIES = Registry(
    "strategy",
    "framefree.strategies",
    {
        name: f"{__name__}.{name}:{name.upper()}"
        for name in ("adaptive", "tree", "schmidt", "survey")
    },
)


def strategy_of(given: StrategySpec) -> Strategy:
    """Return the strategy that a name, a generator function or a declaration stands for."""
    found = STRATEGIES.load(given, "`strategy`") if isinstance(given, str) else given
    strategy = found if isinstance(found, Strategy) else Strategy(found)
    if not callable(strategy.choose):
        raise InputError(
            f"`strategy` is {printable(repr(strategy.choose), 80)}. Give a name such as tree, or "
            "a generator function itself, without calling it."
        )
    own_name = getattr(strategy.choose, "__name__", "custom")
    name = given if isinstance(given, str) else strategy.name or own_name
    return replace(strategy, name=re.sub(r"[^\w.-]+", "-", name).strip("-")[:64] or "custom")
