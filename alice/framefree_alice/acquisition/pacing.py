"""How long to count. It sees only numbers of clicks and pairs, never outcomes."""

import math

from framefree_shared.limits import MAX_CLICKS_PER_SLICE, MAX_SLICE_PS
from framefree_shared.timing.clicks import PS_PER_S

# Short enough that the brightest source stays within one message.
FIRST_SLICE_PS = PS_PER_S // 100
_FIRST_FRUGAL_SLICE_PS = PS_PER_S // 10**6
CLICKS_PER_SLICE = MAX_CLICKS_PER_SLICE // 3
_PAIRS_FOR_A_FIX = 100
# A block gives up after counting this long without a single pair.
DARK_PS = 10 * PS_PER_S


class Pacing:
    """Learns the unfiltered rates, and sizes each slice of counting from them."""

    def __init__(self) -> None:
        self._counted_ps = 0
        self._pairs = 0
        self._clicks = 0

    def observe(self, length_ps: int, pairs: int, clicks: int) -> None:
        if self._pairs:
            expected = self._pairs * length_ps / self._counted_ps
            spread = math.sqrt(1 + expected + expected**2 / self._pairs)
            if abs(pairs - expected) > 5 * spread:  # the light has changed
                self._counted_ps = self._pairs = self._clicks = 0
        self._counted_ps += length_ps
        self._pairs += pairs
        self._clicks += clicks

    def usual_ps(self, pairs: int) -> int:
        """How long this many pairs take without the filter."""
        return math.ceil(pairs * self._counted_ps / self._pairs) if self._pairs else DARK_PS

    def slice_ps(self, missing_pairs: int, dark_ps: int) -> int:
        """A slice that should complete the block, so that one exchange is usually enough."""
        wanted_ps = FIRST_SLICE_PS
        if self._pairs:
            spread = math.sqrt(1 / missing_pairs + 1 / self._pairs)
            wanted_ps = math.ceil(self.usual_ps(missing_pairs) * (1 + 2.5 * spread))
        return self._limited(max(wanted_ps, 8 * dark_ps))

    def frugal_slice_ps(self, pairs: int, dark_ps: int) -> int:
        """A slice of about this many pairs. With the rate unknown, it feels its way up."""
        wanted_ps = self.usual_ps(pairs) if self._pairs else _FIRST_FRUGAL_SLICE_PS
        return self._limited(max(wanted_ps, (1 if self._pairs else 3) * dark_ps))

    def fix_ps(self, length_ps: int, pairs: int, attempt: int) -> int:
        """Long enough for a clock's fix, where a slice of this length had this many pairs."""
        wanted_ps = (length_ps * _PAIRS_FOR_A_FIX // max(pairs, 1)) << attempt
        return self._limited(min(wanted_ps, 30 * length_ps))

    def _limited(self, wanted_ps: int) -> int:
        if self._clicks:
            longest_ps = CLICKS_PER_SLICE * self._counted_ps // self._clicks
        else:
            longest_ps = MAX_SLICE_PS
        return max(1, min(wanted_ps, longest_ps, MAX_SLICE_PS))
