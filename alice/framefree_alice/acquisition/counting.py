"""Measuring one block, slice after slice."""

import math
from itertools import product

import numpy as np
from numpy.typing import NDArray

from framefree_alice.acquisition.benches import Acquisition
from framefree_alice.acquisition.locking import relock
from framefree_alice.acquisition.pacing import DARK_PS, Pacing
from framefree_alice.strategies.measure import Measure
from framefree_shared.errors import NoLock, Saturated
from framefree_shared.protocol.messages import StartBlock, Wager
from framefree_shared.protocol.terms import SHOT_PS
from framefree_shared.quantum.axes import Setting, opposite

_HARMLESS_DEAD_SHARE = 0.002
# Shots can be slow. A slice should take about this long, and so many empty shots mean darkness.
_SHOT_SLICE_S = 10
_DARK_SHOTS = 2000


class BlockCounter:
    """Measures the blocks and the bets of one run."""

    def __init__(self, acquisition: Acquisition, pacing: Pacing) -> None:
        self._acquisition, self._pacing = acquisition, pacing
        self._ledger = acquisition.ledger
        self._pairs = acquisition.referee.terms.pairs
        self._lost_bets = 0  # in a row, to a lost lock
        self._longest_slice_ps, self._dark_ps = math.inf, DARK_PS
        if rates := [b.shots_per_s for b in acquisition.referee.benches if b.shots_per_s]:
            shots = math.ceil(_SHOT_SLICE_S * min(rates))
            self._longest_slice_ps = shots * SHOT_PS
            self._dark_ps = min(DARK_PS, max(shots, _DARK_SHOTS) * SHOT_PS)

    async def measure(self, measure: Measure, longest_ps: float = math.inf) -> None:
        """Measure one block. It ends after `longest_ps` of counting, whatever it has by then."""
        request = StartBlock(
            axes=measure.axes,
            filtered=measure.filtered,
            calibration=measure.calibration,
            label=measure.label,
            forecast=measure.forecast,
        )
        await self._acquisition.move(request)
        # The filter's loss is real: its block counts only as long as an unfiltered one would.
        left_ps = self._pacing.usual_ps(self._pairs) if measure.filtered else math.inf
        in_turn = len(self._ledger.one_detector_parties)
        left_ps = min(left_ps, longest_ps / 2**in_turn)
        count = self._each_outcome_in_turn if in_turn else self._acquisition.count
        dark_ps = losses = 0
        while (
            dark_ps < self._dark_ps
            and left_ps >= 1
            and (wanted_ps := self._next_ps(measure, dark_ps))
        ):
            length_ps = int(min(wanted_ps, left_ps, self._longest_slice_ps))
            pairs, clicks = await count(length_ps)
            if self._acquisition.lost:
                losses += 1
                await relock(self._acquisition, measure.axes, losses)
                continue
            if not measure.filtered:
                self._pacing.observe(length_ps, pairs, max(clicks))
            dark_ps = 0 if pairs else dark_ps + length_ps
            left_ps -= length_ps

    async def bet(self, wager: Wager) -> None:
        """Place a wager, and measure the setting that is drawn.

        Its stretch of time is fixed before the draw. If the plates come late the bet is lost:
        counting later, or calling it off, would let the timing depend on the setting.
        """
        acquisition, wanted_ps = self._acquisition, self._pacing.frugal_slice_ps(wager.pairs, 0)
        length_ps = int(min(wanted_ps, self._longest_slice_ps))
        now_ps, start_ps = await acquisition.timetable()
        theirs_ps = acquisition.clocks[0].to_b(start_ps)
        window_ps = theirs_ps, theirs_ps + length_ps
        await acquisition.channel.say(wager.model_copy(update={"window_ps": window_ps}))
        assert self._ledger.drawn is not None
        axes = self._ledger.drawn[0]
        await acquisition.move(
            StartBlock(axes=axes, filtered=False, calibration=False, label="drawn"), now_ps
        )
        if not acquisition.wait_until(start_ps) or self._ledger.ready_ps[0] > theirs_ps:
            return
        pairs, clicks = await acquisition.count_bet(start_ps, window_ps)
        self._lost_bets = self._lost_bets + 1 if acquisition.lost else 0
        if acquisition.lost:
            await relock(self._acquisition, axes, self._lost_bets)
        else:
            self._pacing.observe(length_ps, pairs, max(clicks))

    def _next_ps(self, measure: Measure, dark_ps: int) -> int:
        """Return how long to count next, or 0 if the block has enough pairs."""
        block = self._ledger.blocks[-1]
        missing = (
            self._pairs - int(block.pairs)
            if self._ledger.one_detector_parties
            else self._ledger.missing_pairs
        )
        if missing <= 0:
            return 0
        if measure.pairs is None:
            return self._pacing.slice_ps(missing, dark_ps)
        if 2 * block.pairs >= measure.pairs:
            return 0
        return self._pacing.frugal_slice_ps(min(measure.pairs, missing), dark_ps)

    async def _each_outcome_in_turn(self, length_ps: int) -> tuple[int, list[int]]:
        """Count the outcomes one after another, as parties with a single detector must.

        Every outcome gets the same time, which is fixed before any of them is counted.
        """
        acquisition, axes = self._acquisition, self._ledger.blocks[-1].axes
        ends = [
            [axis, opposite(axis)][: 1 + (p in self._ledger.one_detector_parties)]
            for p, axis in enumerate(axes)
        ]
        seen: dict[Setting, tuple[int, list[int]]] = {}
        for aim in product(*ends):
            await acquisition.set_basis(aim)
            seen[aim] = await acquisition.count(length_ps)
        # A dark outcome gives no fix. The next fix must show that its clock was right meanwhile,
        # or pairs of just that outcome may have been missed, which would imitate correlation.
        for attempt in range(4):
            if any(tracker.is_coasting for tracker in acquisition.trackers):
                await acquisition.set_basis(max(seen, key=seen.__getitem__))
                await acquisition.scan(
                    self._pacing.fix_ps(length_ps, max(seen.values())[0], attempt)
                )
        if any(
            t.is_coasting or t.coasting_error_ps > acquisition.calibration.window_ps / 3
            for t in acquisition.trackers
        ):
            window_ns = acquisition.calibration.window_ps / 1000
            raise NoLock(
                "The clocks wandered off, or the light failed, while a dark outcome was counted. "
                f"Check the light, or give a `window_ps` wider than {window_ns:.1f}ns."
            )
        clicks = np.array([each for _, each in seen.values()])
        self._check_live_time(clicks, length_ps)
        return sum(pairs for pairs, _ in seen.values()), clicks.max(axis=0).tolist()

    def _check_live_time(self, clicks: NDArray[np.int64], length_ps: int) -> None:
        """Raise Saturated if a single detector's dead time differs too much between outcomes.

        Such a detector is dead for longer during a bright outcome, and so misses more of it.
        `clicks` has a row for each outcome's axes, and a column for each party.
        """
        tune, ratio = self._ledger.tune, self._acquisition.referee.parameters.detector_ratio
        for party in self._ledger.one_detector_parties if tune else ():
            assert tune is not None
            most, least = clicks[:, party].max(), clicks[:, party].min()
            surplus = most - least - 4 * math.sqrt(most + least)  # beyond counting noise
            share = surplus * tune.tunings[party].hold_off_ps / length_ps
            if share > max(1 - ratio, _HARMLESS_DEAD_SHARE):
                name = self._acquisition.referee.parties[party]
                raise Saturated(
                    f"The detector of {name} is dead for {share:.0%} "
                    "more of the time during one outcome than during another, which can imitate "
                    "correlation. Turn the source down, or declare a lower `detector_ratio`."
                )
