"""The registry of strategies. A strategy only chooses settings; the evidence gives the verdict.

A strategy is a generator. It gets a `Lab`, yields a `Measure` for each block, and is sent that
block's `Step`. `plan` has this interface, and checks all that is yielded, since it may be a user's.

    adaptive   learns the state, and measures where the evidence should grow most; for a sum of
               squares, where the correlations should be biggest
    tree       the paper's decision tree
    schmidt    the paper's Schmidt decomposition, from the local `bloch` vectors
    survey     all nine settings, for a link's figures

`state_posterior` is what `adaptive` has learnt, made of `state_samples`. In strict mode, `betting`
takes over once the strategy has found entanglement. A strategy's module is imported on first use.
"""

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
    loaded = STRATEGIES.load(given, "`strategy`") if isinstance(given, str) else given
    strategy = loaded if isinstance(loaded, Strategy) else Strategy(loaded)
    if not callable(strategy.choose):
        raise InputError(
            f"`strategy` is {printable(repr(strategy.choose), 80)}. Give a name such as tree, or "
            "a generator function itself, without calling it."
        )
    own_name = getattr(strategy.choose, "__name__", "custom")
    name = given if isinstance(given, str) else strategy.name or own_name
    return replace(strategy, name=re.sub(r"[^\w.-]+", "-", name).strip("-")[:64] or "custom")
