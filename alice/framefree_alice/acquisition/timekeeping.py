"""How long a run has taken by the leader's bench, and how to share out the time that is left."""

import asyncio
import math
import statistics

from framefree_shared.timing.clicks import PS_PER_S

# Left for the verdict at the end: so many seconds, or this share of a short time.
_RESERVE_S, _RESERVE_SHARE = 2.0, 0.25
_COUNTING_SHARE = 0.9
# Even if the moves to all settings cannot fit, the first settings get this share for counting.
_LEAST_COUNTING_SHARE = 0.2
_MOVE_MARGIN, _SLOWEST_MOVE_MARGIN = 1.2, 1.1
_RECENT_MOVES = 6  # the moves that begin a run start from anywhere, and can be longer


class Timekeeper:
    """Keeps one run's time.

    A simulation's light can run ahead of the event loop's clock. A time limit then counts the
    light, as it would on a bench.
    """

    def __init__(self, deadline_s: float, has_real_times: bool) -> None:
        """Keep to a deadline by the event loop's clock, which is infinite if there is none."""
        self._now_s = asyncio.get_running_loop().time
        self._deadline_s = deadline_s
        self._has_real_times = has_real_times
        self._began_s, self._first_ps, self._last_ps = self._now_s(), 0, 0
        self._reserve_s = min(_RESERVE_S, _RESERVE_SHARE * self.left_s)
        self._moves_s: list[float] = []

    @property
    def light_ps(self) -> int | None:
        """The run's length so far, or None if the bench's times are made up."""
        return self._last_ps - self._first_ps if self._has_real_times else None

    @property
    def left_s(self) -> float:
        """The time until the deadline, by the event loop or by the light if that is ahead."""
        passed_s = max(self._now_s() - self._began_s, (self.light_ps or 0) / PS_PER_S)
        return self._deadline_s - self._began_s - passed_s

    def begin(self, now_ps: int) -> None:
        """Note the bench's time at the start. Without a clock of its own, that is 0."""
        self._began_s, self._first_ps, self._last_ps = self._now_s(), now_ps, now_ps

    def reach(self, at_ps: int, is_move: bool = False) -> None:
        """Note that the run goes on until this time. Raise TimeoutError if that is too late."""
        if is_move and self._has_real_times:
            self._moves_s.append(max(at_ps - self._last_ps, 0) / PS_PER_S)
        self._last_ps = max(self._last_ps, at_ps)
        if self.left_s < 0:
            raise TimeoutError

    def room_for_blocks(self, moves_each: int) -> float:
        """Return how many more blocks fit, if their moves are as slow as the slowest of late.

        The last may use half the reserve, since without its return visits a run has no verdict.
        """
        spare_s = self.left_s - self._reserve_s / 2
        recent_s = self._moves_s[-_RECENT_MOVES:]
        block_s = _SLOWEST_MOVE_MARGIN * moves_each * max(recent_s, default=0)
        if spare_s <= 0:
            return 0
        return spare_s // block_s if block_s and spare_s < math.inf else math.inf

    def counting_s(self, blocks_left: int) -> float:
        """Return how long the next block may count, so that a dim link gets all its settings."""
        move_s = statistics.fmean(self._moves_s or [0])
        left_s, blocks_left = self.left_s - self._reserve_s, max(blocks_left, 1)
        free_s = _COUNTING_SHARE * left_s - _MOVE_MARGIN * move_s * (blocks_left - 1)
        return max(free_s, _LEAST_COUNTING_SHARE * self.left_s, 0.01) / blocks_left
