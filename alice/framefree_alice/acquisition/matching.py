"""The leader's choice of pairs in each slice, while she follows every follower's clock."""

import math

from framefree_alice.acquisition.link_state import Calibration
from framefree_shared.limits import MAX_CLICKS_PER_SLICE
from framefree_shared.protocol.messages import Gates
from framefree_shared.timing.clicks import PS_PER_S, Times, pack_times, times_between
from framefree_shared.timing.clock import Clock
from framefree_shared.timing.coincidences import Indices, coincidences
from framefree_shared.timing.peaks import accidentals_reach_ps, side_teeth_accidentals
from framefree_shared.timing.tracking import Tracker

Windows = tuple[tuple[int, int], ...]  # a stretch of time for each follower, by its clock

# The leader sends her times first only if that at least halves what goes on the wire.
_LEAST_SAVING = 2


class Matcher:
    """Finds the coincidences of one run's slices. It sees only times."""

    def __init__(self, calibration: Calibration, followers: int) -> None:
        self.calibration = calibration
        self.trackers: list[Tracker] = []  # none while the clocks are unknown, or simply agree
        self.accidentals: float | None = None  # in the last slice, if the pump is pulsed
        self._guesses = [Clock(0, 0)] * followers

    @property
    def clocks(self) -> list[Clock]:
        """Each follower's clock against the leader's, as far as it is known."""
        return [tracker.clock for tracker in self.trackers] or self._guesses

    @property
    def lost(self) -> bool:
        """Whether the clock lock with any follower is lost."""
        return any(tracker.lost for tracker in self.trackers)

    def guess(self, clocks: list[Clock]) -> None:
        """Stop tracking, and go by these rough clocks."""
        self.trackers, self._guesses = [], clocks

    def gate_reaches_ps(self, until_ps: int) -> list[int]:
        """Return the reach of each follower's gates, or 0 if it should send all its times."""
        calibration, reaches_ps = self.calibration, []
        own_per_s, *others = calibration.rates.singles_per_s or (0,)
        least_ps = calibration.window_ps
        if calibration.pump_period_ps:
            least_ps += math.ceil(accidentals_reach_ps(calibration.pump_period_ps + least_ps))
        for tracker, theirs_per_s in zip(self.trackers, others, strict=True):
            reach_ps = math.ceil(tracker.reach_ps(until_ps)) + least_ps
            sent_per_s = own_per_s * (1 + 2 * reach_ps / PS_PER_S * theirs_per_s)
            reaches_ps.append(reach_ps if _LEAST_SAVING * sent_per_s < theirs_per_s else 0)
        return reaches_ps

    def gates(
        self, own: Times, windows_ps: Windows, reaches_ps: list[int]
    ) -> tuple[Gates | None, ...]:
        """Return the leader's times as gates, for each follower that has a reach."""
        found: list[Gates | None] = []
        for clock, window_ps, reach_ps in zip(self.clocks, windows_ps, reaches_ps, strict=True):
            times_ps = times_between(clock.all_to_b(own), *window_ps)
            if reach_ps and len(times_ps) <= MAX_CLICKS_PER_SLICE:
                gaps = pack_times(times_ps, window_ps[0])
                found.append(Gates(count=len(times_ps), gaps=gaps, reach_ps=reach_ps))
            else:
                found.append(None)
        return tuple(found)

    def match(
        self,
        own: Times,
        theirs: list[Times],
        windows_ps: Windows,
        shares: list[float],
        may_be_dark: bool,
    ) -> list[Indices]:
        """Return the indices of each party's coincident clicks, and update the tracked clocks.

        `shares` says what part of its pairs each follower should see in this slice.
        """
        calibration = self.calibration
        if self.trackers:
            followers = zip(self.trackers, theirs, windows_ps, shares, strict=True)
            theirs = [t.aligned(own, b, ps, share, may_be_dark) for t, b, ps, share in followers]
        if calibration.pump_period_ps:
            self.accidentals = side_teeth_accidentals(
                own, theirs[0], calibration.window_ps, calibration.pump_period_ps
            )
        return coincidences([own, *theirs], calibration.window_ps)
