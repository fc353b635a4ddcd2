"""One recording of clicks, read a piece at a time."""

from collections.abc import Iterator

import numpy as np

from framefree_shared.timing.clicks import NO_CLICKS, Clicks, Times, joined
from framefree_shared.timing.corrections import corrected_tags, undelayed, without_echoes
from framefree_shared.timing.periods import marker_periods_ps

CHANNELS = 100
_MOST_HELD = 8_000_000
_MOST_PULSES = 100


class Stream:
    """One recording, read a piece at a time.

    It holds only the clicks between those that were dropped and those that were asked for.
    """

    def __init__(self, pieces: Iterator[Clicks], seed: int) -> None:
        """Wrap the pieces. Each side needs its own `seed`, or double clicks would be correlated."""
        self._rng = np.random.default_rng(seed)
        self._pieces, self._held = pieces, NO_CLICKS
        self.seen = np.zeros(CHANNELS, dtype=np.int64)
        self.events = 0  # clicks at one instant count once
        self.dead_share = 0.0
        self.delays_ps, self.hold_off_ps, self.double_ps = [0] * CHANNELS, 0, 0
        self.markers_ps: dict[int, float] = {}  # the period of each channel that is left out
        self._pulses: dict[int, Times] = {}

    @property
    def pulses_ps(self) -> Times:
        """The first tags of the slowest marker, if there is one."""
        slowest = max(self.markers_ps, key=self.markers_ps.__getitem__, default=None)
        return NO_CLICKS.times_ps if slowest is None else self._pulses[slowest]

    def leave_out_markers(self) -> None:
        """Look for periodic channels among the clicks that are held, and leave them out."""
        if found := marker_periods_ps(self._held):
            self.markers_ps |= found
            self._held = self._photons(self._held)

    def next_ps(self) -> int | None:
        """Return the time of the next click, or None at the end of the recording."""
        while not len(self._held):
            if (piece := self._more()) is None:
                return None
            self._held = piece
        return int(self._held.times_ps[0])

    def peek(self, stop_ps: int) -> Clicks:
        """Return the raw clicks before `stop_ps` that the memory allows, and keep them."""
        parts, count = [self._held], len(self._held)
        while count < _MOST_HELD and not (len(parts[-1]) and parts[-1].times_ps[-1] >= stop_ps):
            if (piece := self._more()) is None:
                break
            parts.append(piece)
            count += len(piece)
        self._held = joined(parts)
        return self._held[: np.searchsorted(self._held.times_ps, stop_ps)]

    def without_echoes(self, stop_ps: int) -> Clicks:
        """Return what `peek` does, with each detector's echoes left out."""
        return without_echoes(self.peek(stop_ps), self.hold_off_ps)

    def reaches(self, stop_ps: int) -> bool:
        """Return whether the clicks that were peeked at go on until this time."""
        return len(self._held) > 0 and self._held.times_ps[-1] >= stop_ps

    def take(self, stop_ps: int) -> Clicks:
        """Consume the clicks before `stop_ps`, and return them corrected."""
        clicks = self.peek(stop_ps)
        self._held = self._held[len(clicks) :]
        return self.tidy(clicks)

    def drop(self, stop_ps: float) -> None:
        """Discard the clicks before `stop_ps`."""
        while self.next_ps() is not None and self._held.times_ps[-1] < stop_ps:
            self._held = NO_CLICKS
        self._held = self._held[np.searchsorted(self._held.times_ps, stop_ps) :]

    def tidy(self, clicks: Clicks) -> Clicks:
        """Return the clicks corrected for this side's delays, hold-off and double clicks."""
        clicks = undelayed(clicks, self.delays_ps)
        return corrected_tags(clicks, self.hold_off_ps, self.double_ps, self._rng)

    def _more(self) -> Clicks | None:
        if (piece := next(self._pieces, None)) is None:
            return None
        self.seen += np.bincount(piece.channels, minlength=CHANNELS)
        self.events += len(piece) - int(np.sum(piece.times_ps[1:] == piece.times_ps[:-1]))
        return self._photons(piece)

    def _photons(self, clicks: Clicks) -> Clicks:
        for channel in self.markers_ps:
            is_pulse, earlier = (
                clicks.channels == channel,
                self._pulses.get(channel, NO_CLICKS.times_ps),
            )
            pulses = np.concatenate([earlier, clicks.times_ps[is_pulse]])
            self._pulses[channel], clicks = pulses[:_MOST_PULSES], clicks[~is_pulse]
        return clicks
