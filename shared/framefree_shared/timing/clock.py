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
        """Return what B reads when A reads `a_ps`."""
        return a_ps + self.offset_at(a_ps)

    def to_a(self, b_ps: int) -> int:
        """Return what A reads when B reads `b_ps`."""
        since_ps = b_ps - self.offset_ps - self.at_ps
        return b_ps - self.offset_ps - round(since_ps * self.drift / (1 + self.drift))

    def all_to_a(self, b_ps: Times) -> Times:
        """Convert an array of B's readings to A's."""
        shifted = b_ps - self.offset_ps
        if self.drift:
            gained = (shifted - self.at_ps) * (self.drift / (1 + self.drift))
            shifted -= np.rint(gained, out=gained).astype(np.int64)
        return shifted

    def all_to_b(self, a_ps: Times) -> Times:
        """Convert an array of A's readings to B's."""
        return self.inverse.all_to_a(a_ps)

    @property
    def inverse(self) -> "Clock":
        """This relation as B sees it, with A and B swapped."""
        return Clock(self.at_ps + self.offset_ps, -self.offset_ps, -self.drift / (1 + self.drift))

    def corrected(self, a_ps: int, late_ps: float, faster: float = 0.0) -> "Clock":
        """Return this clock with B `late_ps` later at `a_ps`, and `faster` added to its drift."""
        return Clock(a_ps, self.offset_at(a_ps) + round(late_ps), self.drift + faster)


@dataclass(frozen=True)
class ClockRange:
    """What is known of two clocks: a guess, and how far its offset and its drift may be wrong."""

    clock: Clock
    offset_within_ps: float  # at the guess's own `at_ps`
    drift_within: float

    def offset_within_at(self, a_ps: int) -> float:
        """Return how far the guessed offset may be wrong when A reads `a_ps`."""
        return self.offset_within_ps + self.drift_within * abs(a_ps - self.clock.at_ps)

    def agrees_with(self, other: "ClockRange") -> bool:
        """Return whether some offset lies in both ranges, at the other's `at_ps`."""
        at_ps = other.clock.at_ps
        apart_ps = abs(self.clock.offset_at(at_ps) - other.clock.offset_ps)
        return apart_ps <= self.offset_within_at(at_ps) + other.offset_within_ps

    def with_drift(self, drift: float, drift_within: float) -> "ClockRange":
        """Return this range of offsets, with another range of drifts."""
        clock = Clock(self.clock.at_ps, self.clock.offset_ps, drift)
        return ClockRange(clock, self.offset_within_ps, drift_within)

    @property
    def inverse(self) -> "ClockRange":
        """This range as B sees it, with A and B swapped."""
        return ClockRange(self.clock.inverse, self.offset_within_ps, self.drift_within)
