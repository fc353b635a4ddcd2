"""The draw of one setting from a strict run's wager."""

from collections.abc import Sequence

import numpy as np

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.counts import Bet
from framefree_shared.evidence.criteria.bets import bets_of
from framefree_shared.evidence.rules import Rules
from framefree_shared.evidence.witness.certificate import unpacked
from framefree_shared.protocol.messages import Count, StartBlock, Wager
from framefree_shared.protocol.terms import Capabilities, Terms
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


class Draws:
    """Holds a run to its wagers: each bet is counted at the setting drawn and the time fixed."""

    def __init__(self, terms: Terms, benches: Sequence[Capabilities], rules: Rules) -> None:
        self.drawn: tuple[Setting, Bet] | None = None  # until its block starts
        self.window_ps: tuple[int, int] | None = None  # of the last wager
        self._terms, self._benches, self._rules = terms, benches, rules
        self._pending: Draw | None = None

    def wager(self, message: Wager) -> None:
        """Check and price a wager, which then waits for its draw."""
        if any(bench.light == "replayed" for bench in self._benches):
            raise BadMessage("it bets on light that was recorded before the settings were drawn")
        sizes = {len(self._benches), *map(len, message.settings)}
        if not self._terms.strict or sizes != {2} or any(b.detectors == 1 for b in self._benches):
            raise BadMessage("a wager needs strict mode, and two parties with two detectors each")
        if self._rules.bets_fix_their_time:
            if message.window_ps is None:
                raise BadMessage("its wager does not fix the time of its block")
            self.window_ps = message.window_ps
        self._pending = Draw(message)

    def draw(self, digest: bytes) -> None:
        """Draw the wager's setting from the digest of the transcript.

        The digest covers the wager and a fresh coin, so nobody knew it when she bet.
        """
        assert self._pending is not None
        self.drawn = self._pending.outcome(digest)

    def take_bet(self, message: StartBlock) -> Bet | None:
        """Return the bet that stands on a new block, which must be at the setting drawn."""
        if self.drawn is None:
            return None
        (axes, bet), self.drawn = self.drawn, None
        if message.axes != axes or message.filtered:
            raise BadMessage("it does not measure the setting that was drawn")
        return bet

    def check_time(self, message: Count) -> None:
        """Refuse to count a bet at any other time than its wager fixed."""
        if self.window_ps and message.windows_ps != (self.window_ps,):
            raise BadMessage("it counts a bet at another time than its wager fixed")
