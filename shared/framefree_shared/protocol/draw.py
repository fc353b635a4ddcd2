"""The draw of one setting from a strict run's wager."""

import numpy as np

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.counts import Bet
from framefree_shared.evidence.criteria.bets import bets_of
from framefree_shared.evidence.witness.certificate import unpacked
from framefree_shared.protocol.messages import Wager
from framefree_shared.quantum.axes import Setting


class Draw:
    """A wager that has been checked and priced, and waits for its random number."""

    def __init__(self, wager: Wager) -> None:
        chances = unpacked(wager.chances, len(wager.settings))
        if chances.min() < 1e-6:
            raise BadMessage("its wager gives a setting next to no chance")
        self._chances = chances / chances.sum()
        payoffs = unpacked(wager.payoffs, len(chances), 4)
        bets = bets_of(wager.settings, self._chances, payoffs, wager.root, wager.pairs)
        self._offers = list(zip(wager.settings, bets, strict=True))

    def outcome(self, random_bytes: bytes) -> tuple[Setting, Bet]:
        """Return the setting that the first eight bytes select, and the bet that then stands."""
        uniform = int.from_bytes(random_bytes[:8]) / 2**64
        index = int(np.searchsorted(np.cumsum(self._chances)[:-1], uniform, side="right"))
        return self._offers[index]
