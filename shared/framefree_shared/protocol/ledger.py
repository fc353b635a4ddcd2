"""Turns a run's measurement messages into counts, and refuses any that do not add up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.counts import Bet, Block
from framefree_shared.evidence.forecast import components_of
from framefree_shared.evidence.link.rates import Traffic
from framefree_shared.limits import MAX_CLICKS_PER_SLICE, MAX_SETTINGS, MAX_SLICE_PS
from framefree_shared.protocol import messages as m
from framefree_shared.protocol.draw import Draw
from framefree_shared.protocol.terms import Capabilities, Terms
from framefree_shared.quantum.axes import Setting, opposite
from framefree_shared.timing.clicks import (
    Bits,
    Clicks,
    Times,
    unpack_bits,
    unpack_channels,
    unpack_times,
)


class Ledger:
    """The counts of one run, built up from its messages. One that does not fit raises BadMessage.

    Followers are numbered from 0 here, and always speak in that order.
    """

    def __init__(self, terms: Terms, benches: Sequence[Capabilities], legacy: bool = False) -> None:
        self.blocks: list[Block] = []
        self.ready_ps = [0] * (len(benches) - 1)  # no slice may start before this
        self.settled_ps = list(self.ready_ps)
        self.times_ps: list[Times] = []  # the followers' clicks in the present slice
        self.scans: list[Clicks] = []
        self.picks: list[Bits] = []
        self.flipped: tuple[bool, ...] | None = None  # None: not aimed at the block's setting
        self.drawn: tuple[Setting, Bet] | None = None
        self.tune: m.Tune | None = None
        self.traffic = Traffic()
        # The parties with one detector, which count each outcome in turn.
        self.one_detector_parties = [
            party for party, bench in enumerate(benches) if bench.detectors == 1
        ]
        self._terms, self._benches, self._legacy = terms, benches, legacy
        self._shows_doubles = not legacy and any(b.own_clock and b.detectors > 1 for b in benches)
        self._bet_window_ps: tuple[int, int] | None = None
        self._draw: Draw | None = None
        self._windows_ps: tuple[tuple[int, int], ...] = ()
        self._outcomes: list[Bits] = []
        self._is_double: Bits = np.zeros(0, dtype=np.bool_)  # for each pair of the slice
        self._counts = self._doubles = self._exposures_ps = np.zeros(0, dtype=np.int64)

    @property
    def missing_pairs(self) -> int:
        """How many more pairs the present block may take."""
        bet = self.blocks[-1].bet
        # Cutting a bet or one outcome's turn short would bias the block.
        if self.one_detector_parties or (bet and not self._legacy):
            return MAX_CLICKS_PER_SLICE
        return min(self._terms.pairs, bet.pairs if bet else self._terms.pairs) - int(
            self._counts.sum()
        )

    def is_flipped(self, party: int) -> bool:
        """Return whether this party, the leader being 0, points opposite to its block's axis."""
        return bool(self.flipped and self.flipped[party])

    def start_block(self, message: m.StartBlock) -> None:
        """Begin an empty block. After a wager, it must be at the setting that was drawn."""
        if len(self.blocks) >= (self._terms.max_settings or MAX_SETTINGS):
            raise BadMessage("it asks for more settings than were agreed")
        if message.forecast:
            if len(self._benches) > 2:
                raise BadMessage("it has a forecast, which is only for two parties")
            components_of(message.forecast)
        axes, bet = self.drawn or (message.axes, None)
        if bet and (message.axes != axes or message.filtered):
            raise BadMessage("it does not measure the setting that was drawn")
        self.drawn = None
        self._counts, self._doubles, self._exposures_ps = np.zeros((3, 2 ** len(axes)), np.int64)
        nothing = (0,) * len(self._counts)
        block = Block(axes, nothing, message.label, message.filtered, message.calibration)
        self.blocks.append(replace(block, forecast=message.forecast, bet=bet))
        self.set_basis(axes)

    def set_basis(self, axes: Setting) -> None:
        """Note whether these axes measure the present block, and which parties are flipped."""
        if len(axes) != len(self._benches):
            raise BadMessage("it does not give each party one axis")
        self.flipped = None
        if self.blocks:
            own = self.blocks[-1].axes
            flipped = tuple(
                p in self.one_detector_parties and axes[p] == opposite(own[p])
                for p in range(len(own))
            )
            if all(
                flip or axis == usual for flip, axis, usual in zip(flipped, axes, own, strict=True)
            ):
                self.flipped = flipped

    def wager(self, message: m.Wager) -> None:
        """Check and price a wager, which then waits for its draw."""
        sizes = {len(self._benches), *map(len, message.settings)}
        if not self._terms.strict or sizes != {2} or self.one_detector_parties:
            raise BadMessage("a wager needs strict mode, and two parties with two detectors each")
        if message.window_ps is None and not self._legacy:
            raise BadMessage("its wager does not fix the time of its block")
        self._bet_window_ps = None if self._legacy else message.window_ps
        self._draw = Draw(message)

    def draw(self, digest: bytes) -> None:
        """Draw the wager's setting from the digest of the transcript.

        The digest covers the wager and a fresh coin, so nobody knew it when she bet.
        """
        assert self._draw is not None
        self.drawn = self._draw.outcome(digest)

    def tuned(self, message: m.Tune) -> None:
        """Check and keep the run's calibration, which must come before the first block."""
        sizes = [(len(tuning.delays_ps), len(tuning.keep)) for tuning in message.tunings]
        if sizes != [(bench.detectors,) * 2 for bench in self._benches] or self.blocks:
            raise BadMessage("it does not tune each detector once, before the first block")
        if not len(message.offsets_ps) == len(message.drifts_ppm) == len(self.ready_ps):
            raise BadMessage("it does not give each follower one clock")
        self.tune = message

    def settled(self, follower: int, message: m.Settled) -> None:
        """Note the time from which a follower's analyser is at rest."""
        self.settled_ps[follower] = message.at_ps
        self.ready_ps[follower] = max(self.ready_ps[follower], message.at_ps)

    def open_slice(self, message: m.Count | m.Scan) -> None:
        """Begin a slice or a scan. Its stretches must be settled, and not counted before."""
        if len(message.windows_ps) != len(self.ready_ps):
            raise BadMessage("it does not give each follower one stretch of time")
        if isinstance(message, m.Count) and self.flipped is None:
            raise BadMessage("it counts while the analysers are not at the block's setting")
        is_bet = isinstance(message, m.Count) and self.blocks[-1].bet and self._bet_window_ps
        if is_bet and message.windows_ps != (self._bet_window_ps,):
            raise BadMessage("it counts a bet at another time than its wager fixed")
        for ready_ps, (start_ps, stop_ps) in zip(self.ready_ps, message.windows_ps, strict=True):
            if start_ps < ready_ps:
                raise BadMessage("it asks for clicks that are unsettled or already counted")
            if not 0 < stop_ps - start_ps <= MAX_SLICE_PS:
                raise BadMessage("it asks for an empty or overlong stretch of time")
        self._windows_ps = message.windows_ps
        self.ready_ps = [stop_ps for _, stop_ps in message.windows_ps]
        self.times_ps, self.scans = [], []

    def click_times(self, follower: int, message: m.ClickTimes) -> None:
        """Take in a follower's click times for the present slice."""
        self.times_ps.append(unpack_times(message.gaps, message.count, *self._windows_ps[follower]))

    def scanned(self, follower: int, message: m.Scanned) -> None:
        """Take in a follower's clicks for the present scan."""
        times_ps = unpack_times(message.gaps, message.count, *self._windows_ps[follower])
        detectors = self._benches[follower + 1].detectors
        self.scans.append(
            Clicks(times_ps, unpack_channels(message.channels, message.count, detectors))
        )

    def pairs(self, message: m.Pairs) -> None:
        """Take in the leader's choice of coinciding clicks, and her outcomes."""
        if len(message.picks) != len(self.times_ps):
            raise BadMessage("it does not pick clicks of each follower")
        self.picks = [
            unpack_bits(picks, len(times))
            for picks, times in zip(message.picks, self.times_ps, strict=True)
        ]
        pairs, *others = {int(np.count_nonzero(picks)) for picks in self.picks}
        if others or pairs > self.missing_pairs:
            raise BadMessage("it picks unequal numbers of clicks, or more pairs than were agreed")
        self._outcomes = [unpack_bits(message.outcomes, pairs)]
        self._is_double = np.zeros(pairs, dtype=np.bool_)
        self._note_doubles(message.doubles)
        if message.clicks is not None and not self.blocks[-1].filtered:
            (start_ps, stop_ps), theirs = self._windows_ps[0], len(self.times_ps[0])
            if not pairs <= message.found <= min(message.clicks, theirs):
                raise BadMessage("its numbers of clicks and coincidences do not fit together")
            self.traffic.add(stop_ps - start_ps, message.clicks, theirs, message.found)

    def outcomes(self, message: m.Outcomes) -> None:
        """Take in a follower's outcomes. After the last follower's, add the slice to the block."""
        self._outcomes.append(unpack_bits(message.outcomes, len(self._outcomes[0])))
        self._note_doubles(message.doubles)
        if len(self._outcomes) < len(self._benches):
            return
        joint = np.zeros(len(self._outcomes[0]), dtype=np.uint8)
        for minus in self._outcomes:
            joint = 2 * joint + minus
        self._counts += np.bincount(joint, minlength=len(self._counts))
        block = replace(self.blocks[-1], counts=tuple(self._counts.tolist()))
        if self._shows_doubles:
            self._doubles += np.bincount(joint[self._is_double], minlength=len(self._counts))
            block = replace(block, doubles=tuple(self._doubles.tolist()))
        self.blocks[-1] = self._with_exposures(block) if self.one_detector_parties else block

    def _note_doubles(self, bits: bytes) -> None:
        if bits and not self._shows_doubles:
            raise BadMessage("it reports double clicks, which these benches cannot have")
        if bits:
            self._is_double |= unpack_bits(bits, len(self._is_double))

    def _with_exposures(self, block: Block) -> Block:
        """Return the block with each outcome's counting time. It is empty until all have some."""
        assert self.flipped is not None
        seen = tuple(
            int(flip) if p in self.one_detector_parties else slice(2)
            for p, flip in enumerate(self.flipped)
        )
        start_ps, stop_ps = self._windows_ps[0]
        self._exposures_ps.reshape((2,) * len(seen))[seen] += stop_ps - start_ps
        if not self._exposures_ps.all():
            return replace(block, counts=(0,) * len(block.counts), doubles=None)
        return replace(block, exposures=tuple((self._exposures_ps / 1e12).tolist()))
