"""Follows a locked clock as it wanders, and notices when it is lost. It sees only times."""

import math
from collections.abc import Iterator

import numpy as np

from framefree_shared.timing.clicks import PS_PER_S, Times
from framefree_shared.timing.clock import Clock
from framefree_shared.timing.peaks import highest_peak, residuals
from framefree_shared.timing.search import narrowed

# A warming quartz may change its rate by this much, in each root second since the last fix.
_WANDER = 3e-8
_WIDEST_PS = 20_000_000
_SURE = 14.0
_PIECE_PS = PS_PER_S // 10
_PAIRS_A_PIECE = 150
_PAIRS_A_FIX = 600
_STEADYING_PS = PS_PER_S // 5
# So many pairs cannot all hide: if they show no peak, the lock is gone.
_PAIRS_TO_MISS = 60


class Tracker:
    """Keeps a `Clock` up to date from the coincidence peak, and sets `lost` if that vanishes."""

    def __init__(self, clock: Clock, window_ps: int, pairs_per_s: float) -> None:
        self.clock = clock
        self.first_fix: Clock | None = None
        self.lost = False
        self.is_coasting = False  # whether the last piece had too few pairs for a fix
        self.coasting_error_ps = 0.0  # the most that a fix had to correct after such a piece
        self._window_ps = window_ps
        self._pairs_per_ps = pairs_per_s / PS_PER_S

    def aligned(
        self, a: Times, b: Times, start_ps: int, stop_ps: int, may_be_dark: bool = False
    ) -> Times:
        """Return B's times by A's clock, up to any loss of the lock, and update the clock.

        The stretch is by B's clock. If it `may_be_dark`, a missing peak does not count as a loss.
        """
        done: list[Times] = [b[:0]]
        for own, length_ps in self._pieces(b, start_ps, stop_ps):
            fixed = len(own) > 0 and len(a) > 0 and self._fix(a, own, length_ps)
            if not (fixed or may_be_dark) and length_ps * self._pairs_per_ps > _PAIRS_TO_MISS:
                self.lost = True
                break
            self.is_coasting = not fixed
            done.append(self.clock.all_to_a(own))
        times = np.concatenate(done)
        # A correction can step back over the gap between two pieces.
        return np.maximum.accumulate(times) if len(done) > 2 else times

    def _pieces(self, b: Times, start_ps: int, stop_ps: int) -> Iterator[tuple[Times, int]]:
        """Cut B's times into pieces short enough for the wander, and long enough to hold a peak."""
        usual_ps = max(_PIECE_PS, _PAIRS_A_PIECE / self._pairs_per_ps)
        pieces = max(1, round((stop_ps - start_ps) / usual_ps))
        length_ps = (stop_ps - start_ps) // pieces
        cuts = np.searchsorted(b, start_ps + length_ps * np.arange(1, pieces))
        return ((own, length_ps) for own in np.split(b, cuts))

    def _fix(self, a: Times, b: Times, length_ps: int) -> bool:
        """Correct the clock from one piece's peak, and return whether there was one."""
        sample = b[:: max(1, int(length_ps * self._pairs_per_ps / _PAIRS_A_FIX))]
        middle_ps = self.clock.to_a(int(b[len(b) // 2]))
        gap_ps = abs(middle_ps - self.clock.at_ps) + 1
        doubt = _WANDER * math.sqrt(gap_ps / PS_PER_S)
        reach_ps = min(8 * self._window_ps + doubt * gap_ps, _WIDEST_PS)
        clock = self.clock
        # The rate may be wrong enough to smear the peak.
        if doubt * length_ps > 8 * self._window_ps:
            clock = narrowed(a, sample, clock, reach_ps, doubt)
        _, late_ps = residuals(a, sample, clock, reach_ps)
        peak = highest_peak(late_ps, reach_ps, self._window_ps / 2)
        if peak.surprise < _SURE:
            return False
        centre_ps = late_ps[np.abs(late_ps - peak.centre_ps) <= self._window_ps / 2].mean()
        error_ps = clock.offset_at(middle_ps) + centre_ps - self.clock.offset_at(middle_ps)
        if self.is_coasting:
            self.coasting_error_ps = max(self.coasting_error_ps, abs(error_ps))
        faster = error_ps / math.copysign(gap_ps + _STEADYING_PS, middle_ps - self.clock.at_ps)
        self.clock = self.clock.corrected(middle_ps, error_ps, faster)
        self.first_fix = self.first_fix or self.clock
        return True
