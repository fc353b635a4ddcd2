"""How one clock's readings relate to another's."""

from dataclasses import dataclass

import numpy as np

from framefree_shared.timing.clicks import Times


@dataclass(frozen=True)
class Clock:
    """The linear relation between two clocks: when A reads `at_ps`, B reads `offset_ps` more.

    Readings stay integers, since a float holds only hours to the picosecond.
    """

    at_ps: int
    offset_ps: int
    drift: float = 0.0  # positive when B runs fast

    def offset_at(self, a_ps: int) -> int:
        """Return how far B is ahead when A reads `a_ps`."""
        return self.offset_ps + round(self.drift * (a_ps - self.at_ps))

    def to_b(self, a_ps: int) -> int:
        return a_ps + self.offset_at(a_ps)

    def to_a(self, b_ps: int) -> int:
        since_ps = b_ps - self.offset_ps - self.at_ps
        return b_ps - self.offset_ps - round(since_ps * self.drift / (1 + self.drift))

    def all_to_a(self, b_ps: Times) -> Times:
        """Convert an array of B's readings to A's."""
        shifted = b_ps - self.offset_ps
        if self.drift:
            gained = (shifted - self.at_ps) * (self.drift / (1 + self.drift))
            shifted -= np.rint(gained, out=gained).astype(np.int64)
        return shifted

    def corrected(self, a_ps: int, late_ps: float, faster: float = 0.0) -> "Clock":
        """Return this clock with B `late_ps` later at `a_ps`, and `faster` added to its drift."""
        return Clock(a_ps, self.offset_at(a_ps) + round(late_ps), self.drift + faster)
