"""Turns a run's measurement messages into counts, and refuses any that do not add up."""

from dataclasses import replace

import numpy as np

from framefree.errors import BadMessage
from framefree.evidence.counts import Bet, Block
from framefree.evidence.forecast import components_of
from framefree.evidence.wagers import bets_of
from framefree.evidence.witness.certificate import unpacked
from framefree.limits import MAX_SETTINGS, MAX_SLICE_PS
from framefree.protocol.messages import ClickTimes, Count, Outcomes, Pairs, Point, Settled, Wager
from framefree.protocol.terms import Terms
from framefree.quantum.axes import Setting
from framefree.timing.clicks import Bits, Times, unpack_bits, unpack_times


class Ledger:
    """Followers are numbered from 0 here, and always speak in that order."""

    def __init__(self, terms: Terms, followers: int) -> None:
        self.blocks: list[Block] = []
        self.ready_ps = [0] * followers  # no slice may start before this
        self.times_ps: list[Times] = []  # the followers' clicks in the present slice
        self.picks: list[Bits] = []
        self.drawn: tuple[Setting, Bet] | None = None
        self._offers: list[tuple[Setting, Bet]] = []
        self._chances = np.zeros(0)
        self._terms = terms
        self._followers = followers
        self._windows_ps: tuple[tuple[int, int], ...] = ()
        self._outcomes: list[Bits] = []

    @property
    def missing_pairs(self) -> int:
        """How many more the present block may take."""
        block = self.blocks[-1]
        return min(self._terms.pairs, block.bet.pairs if block.bet else self._terms.pairs) - int(
            block.pairs
        )

    def point(self, message: Point) -> None:
        if len(message.axes) != self._followers + 1:
            raise BadMessage("it does not give each party one axis")
        if len(self.blocks) >= (self._terms.max_settings or MAX_SETTINGS):
            raise BadMessage("it asks for more settings than were agreed")
        if message.forecast:
            if self._followers > 1:
                raise BadMessage("it has a forecast, which is only for two parties")
            components_of(message.forecast)
        axes, bet = self.drawn or (message.axes, None)
        if bet and (message.axes != axes or message.filtered):
            raise BadMessage("it does not measure the setting that was drawn")
        self.drawn = None
        self.blocks.append(
            Block(
                axes,
                (0,) * 2 ** len(axes),
                label=message.label,
                filtered=message.filtered,
                calibration=message.calibration,
                forecast=message.forecast,
                bet=bet,
            )
        )

    def wager(self, message: Wager) -> None:
        if not self._terms.strict or self._followers > 1 or {*map(len, message.settings)} != {2}:
            raise BadMessage("a wager needs strict mode and two parties")
        chances = unpacked(message.chances, len(message.settings))
        if chances.min() < 1e-6:
            raise BadMessage("its wager gives a setting next to no chance")
        self._chances = chances / chances.sum()
        payoffs = unpacked(message.payoffs, len(chances), 4)
        bets = bets_of(message.settings, self._chances, payoffs, message.root, message.pairs)
        self._offers = list(zip(message.settings, bets, strict=True))

    def draw(self, digest: bytes) -> None:
        """The digest covers the wager and a fresh coin, so nobody knew it when she bet."""
        uniform = int.from_bytes(digest[:8]) / 2**64
        index = int(np.searchsorted(np.cumsum(self._chances)[:-1], uniform, side="right"))
        self.drawn = self._offers[index]

    def settled(self, follower: int, message: Settled) -> None:
        self.ready_ps[follower] = max(self.ready_ps[follower], message.at_ps)

    def count(self, message: Count) -> None:
        if len(message.windows_ps) != self._followers:
            raise BadMessage("it does not give each follower one stretch of time")
        for ready_ps, (start_ps, stop_ps) in zip(self.ready_ps, message.windows_ps, strict=True):
            if start_ps < ready_ps:
                raise BadMessage("it asks for clicks that are unsettled or already counted")
            if not 0 < stop_ps - start_ps <= MAX_SLICE_PS:
                raise BadMessage("it asks for an empty or overlong stretch of time")
        self._windows_ps = message.windows_ps
        self.ready_ps = [stop_ps for _, stop_ps in message.windows_ps]
        self.times_ps = []

    def click_times(self, follower: int, message: ClickTimes) -> None:
        self.times_ps.append(unpack_times(message.gaps, message.count, *self._windows_ps[follower]))

    def pairs(self, message: Pairs) -> None:
        if len(message.picks) != self._followers:
            raise BadMessage("it does not pick clicks of each follower")
        self.picks = [
            unpack_bits(picks, len(times))
            for picks, times in zip(message.picks, self.times_ps, strict=True)
        ]
        pairs, *others = {int(np.count_nonzero(picks)) for picks in self.picks}
        if others or pairs > self.missing_pairs:
            raise BadMessage("it picks unequal numbers of clicks, or more pairs than were agreed")
        self._outcomes = [unpack_bits(message.outcomes, pairs)]

    def outcomes(self, message: Outcomes) -> None:
        self._outcomes.append(unpack_bits(message.outcomes, len(self._outcomes[0])))
        if len(self._outcomes) <= self._followers:
            return
        joint = np.zeros(len(self._outcomes[0]), dtype=np.uint8)
        for minus in self._outcomes:
            joint = 2 * joint + minus
        block = self.blocks[-1]
        counts = np.bincount(joint, minlength=len(block.counts)) + block.counts
        self.blocks[-1] = replace(block, counts=tuple(counts.tolist()))
