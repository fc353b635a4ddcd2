"""The coincidences of two whole recordings, found in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from framefree_shared.timing.clicks import NO_CLICKS, PS_PER_S, Clicks, Times, joined
from framefree_shared.timing.clock import Clock
from framefree_shared.timing.coincidences import coincidences
from framefree_shared.timing.corrections import corrected_tags, undelayed, without_echoes
from framefree_shared.timing.detectors import (
    Delays,
    dead_share,
    dead_time_ps,
    find_delays,
    hold_off_ps,
)
from framefree_shared.timing.peaks import residuals
from framefree_shared.timing.search import NEEDED_PS, lock_recordings
from framefree_shared.timing.tracking import Tracker
from framefree_shared.timing.widths import Window, tick_of

CHANNELS = 100
_CLICKS_A_STEP = 250_000
_FIRST_ATTEMPTS = 3
# Laxer than in a live run, so that the counts of most files compare with other tools' counts.
_HELD_OFF_DEAD_SHARE = 0.1
_MOST_SAMPLES = 200_000
SAMPLE_REACH_WINDOWS = 4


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

    def next_ps(self) -> int | None:
        """Return the time of the next click, or None at the end of the recording."""
        while not len(self._held):
            if (piece := self._more()) is None:
                return None
            self._held = piece
        return int(self._held.times_ps[0])

    def peek(self, stop_ps: int) -> Clicks:
        """Return the raw clicks before `stop_ps`, without consuming them."""
        parts = [self._held]
        while not (len(parts[-1]) and parts[-1].times_ps[-1] >= stop_ps):
            if (piece := self._more()) is None:
                break
            parts.append(piece)
        self._held = joined(parts)
        return self._held[: np.searchsorted(self._held.times_ps, stop_ps)]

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

    def opening(self) -> Clicks:
        """Return as many of the next raw clicks as a clock search needs, without consuming them."""
        first_ps = self.next_ps()
        return NO_CLICKS if first_ps is None else self.peek(first_ps + NEEDED_PS)

    def tidy(self, clicks: Clicks) -> Clicks:
        """Return the clicks corrected for this side's delays, hold-off and double clicks."""
        clicks = undelayed(clicks, self.delays_ps)
        return corrected_tags(clicks, self.hold_off_ps, self.double_ps, self._rng)

    def _more(self) -> Clicks | None:
        if (piece := next(self._pieces, None)) is not None:
            self.seen += np.bincount(piece.channels, minlength=CHANNELS)
            self.events += len(piece) - int(np.sum(piece.times_ps[1:] == piece.times_ps[:-1]))
        return piece


@dataclass
class Matched:
    """The coincidences of two recordings by pair of channels, with their clock and window."""

    clock: Clock  # at A's first tag
    window_ps: int
    unlinked: list[tuple[int, int]]  # (side, channel) of those whose delay is unknown
    least_window_ps: int  # a narrower one would cut the detectors' peaks unequally
    counts: NDArray[np.int64] = field(
        default_factory=lambda: np.zeros((CHANNELS, CHANNELS), np.int64)
    )
    doubles: int = 0  # coincidences with a double click on either side
    accidentals: float = 0.0
    locked_ps: int = 0
    unlocked_ps: int = 0
    # For a picture of the peak.
    samples_ps: Times = field(default_factory=lambda: NO_CLICKS.times_ps)

    @property
    def double_share(self) -> float:
        return self.doubles / max(int(self.counts.sum()), 1)


def match_recordings(a: Stream, b: Stream, window_ps: int | None) -> Matched | None:
    """Lock two recordings' clocks and count their coincidences. Return None without a lock.

    Either way both are read to the end, so that damage there is noticed.
    """
    first_ps = a.next_ps() or 0
    found = None
    for _ in range(_FIRST_ATTEMPTS):
        if (found := _calibrate(a, b, window_ps)) is not None:
            break
        for stream in (a, b):
            stream.drop((stream.next_ps() or 0) + NEEDED_PS)
    if found:
        _follow(a, b, *found, first_ps)
    for stream in (a, b):
        stream.drop(np.inf)
    return found[0] if found else None


def _calibrate(a: Stream, b: Stream, window_ps: int | None) -> tuple[Matched, Tracker, int] | None:
    """Find the clock, the delays and the window from the next clicks; None without a lock.

    Return a tally with no counts yet, a tracker, and a good length for a step in ps.
    """
    for stream in (a, b):
        first = stream.opening()[: 4 * _CLICKS_A_STEP]
        stream.hold_off_ps, stream.dead_share = hold_off_ps(first), dead_share(first)
        if stream.dead_share > _HELD_OFF_DEAD_SHARE:
            stream.hold_off_ps = max(stream.hold_off_ps, dead_time_ps(first))
    own, theirs = (without_echoes(stream.opening(), stream.hold_off_ps) for stream in (a, b))
    if (lock := lock_recordings(own.times_ps, theirs.times_ps)) is None:
        return None
    middle_ps = lock.clock.to_b(lock.clock.at_ps)
    near = theirs.between(middle_ps - PS_PER_S // 2, middle_ps + PS_PER_S // 2)
    near = near[max(0, len(near) // 2 - _CLICKS_A_STEP) :][: 2 * _CLICKS_A_STEP]
    delays = find_delays(own, near, lock.clock, (CHANNELS, CHANNELS))
    rough = Window(round(4 * lock.half_width_ps), round(2 * lock.half_width_ps))
    delays = delays or Delays(a.delays_ps, b.delays_ps, 0, rough, [])
    window = delays.window.with_tick(max(tick_of(own.times_ps), tick_of(near.times_ps)))
    a.delays_ps, b.delays_ps = delays.a_ps, delays.b_ps
    a.double_ps = b.double_ps = window.usual_ps
    clock = lock.clock.corrected(lock.clock.at_ps, delays.shift_ps)
    matched = Matched(clock, window_ps or window.usual_ps, delays.unknown, window.least_ps)

    near_ps = clock.all_to_a(b.tidy(near).times_ps)
    own = a.tidy(own.between(int(near_ps[0]), int(near_ps[-1])))
    span_ps = int(own.times_ps[-1] - own.times_ps[0]) + 1
    pairs = len(coincidences([own.times_ps, near_ps], window.usual_ps)[0])
    pairs_per_s = (
        max(pairs - len(own) * len(near_ps) * window.usual_ps / span_ps, 1) * PS_PER_S / span_ps
    )
    step_ps = min(_CLICKS_A_STEP * span_ps // max(len(own), len(near)), 2 * PS_PER_S)
    # The tracker looks at the true width of the peak, whatever window the user has chosen.
    return matched, Tracker(clock, window.usual_ps, pairs_per_s / 2), step_ps


def _follow(
    a: Stream, b: Stream, matched: Matched, tracker: Tracker, step_ps: int, first_ps: int
) -> None:
    lock, earliest = matched.clock, None
    while (next_a := a.next_ps()) is not None and (next_b := b.next_ps()) is not None:
        start_ps = max(tracker.clock.to_b(next_a), next_b) - matched.window_ps
        a.drop(tracker.clock.to_a(start_ps) - PS_PER_S // 10**4)
        b.drop(start_ps - PS_PER_S // 10**4)
        theirs, own = b.take(start_ps + step_ps), a.take(tracker.clock.to_a(start_ps + step_ps))
        if not len(own) or not len(theirs):
            continue
        # The last step reaches past the end of one recording.
        stop_ps = min(int(theirs.times_ps[-1]), tracker.clock.to_b(int(own.times_ps[-1]))) + 1
        length_ps = max(stop_ps - start_ps, 1)
        theirs = theirs[: np.searchsorted(theirs.times_ps, stop_ps + matched.window_ps)]
        aligned = tracker.aligned(own.times_ps, theirs.times_ps, start_ps, start_ps + length_ps)
        earliest = earliest or tracker.first_fix
        _tally(matched, own, theirs, aligned, length_ps)
        if tracker.lost:
            matched.unlocked_ps += _regain(a, b, tracker)
    if earliest:
        latest = tracker.clock
        span_ps = latest.at_ps - earliest.at_ps
        is_long = span_ps > NEEDED_PS and not matched.unlocked_ps
        drift = (latest.offset_ps - earliest.offset_ps) / span_ps if is_long else lock.drift
        matched.clock = Clock(earliest.at_ps, earliest.offset_ps, lock.drift).corrected(
            first_ps, 0, drift - lock.drift
        )
    else:
        matched.clock = lock.corrected(first_ps, 0)


def _tally(matched: Matched, own: Clicks, theirs: Clicks, aligned: Times, length_ps: int) -> None:
    in_a, in_b = coincidences([own.times_ps, aligned], matched.window_ps)
    both = own.channels[in_a].astype(np.intp) * CHANNELS + theirs.channels[in_b]
    matched.counts += np.bincount(both, minlength=CHANNELS**2).reshape(CHANNELS, CHANNELS)
    is_double = np.zeros(len(both), dtype=np.bool_)
    for clicks, indices in ((own, in_a), (theirs, in_b)):
        if clicks.doubles is not None:
            is_double |= clicks.doubles[indices]
    matched.doubles += int(is_double.sum())
    own_per_ps = len(own) / max(length_ps, int(own.times_ps[-1] - own.times_ps[0]))
    matched.accidentals += own_per_ps * len(aligned) * matched.window_ps
    locked_ps = length_ps * len(aligned) // max(len(theirs), 1)
    matched.locked_ps += locked_ps
    matched.unlocked_ps += length_ps - locked_ps
    if len(matched.samples_ps) < _MOST_SAMPLES:
        reach_ps = SAMPLE_REACH_WINDOWS * matched.window_ps
        late_ps = residuals(own.times_ps, aligned[:_MOST_SAMPLES], Clock(0, 0), reach_ps)[1]
        matched.samples_ps = np.concatenate([matched.samples_ps, late_ps])


def _regain(a: Stream, b: Stream, tracker: Tracker) -> int:
    """Search ever further ahead for a lost lock, and return the time in ps that was passed over."""
    skipped_ps = 0
    while (next_b := b.next_ps()) is not None and a.next_ps() is not None:
        if lock := lock_recordings(a.tidy(a.opening()).times_ps, b.tidy(b.opening()).times_ps):
            tracker.clock, tracker.lost = lock.clock, False
            break
        stop_ps = next_b + max(NEEDED_PS // 2, skipped_ps // 2)
        skipped_ps += min(stop_ps, int(b.peek(next_b + NEEDED_PS).times_ps[-1])) - next_b
        a.drop(tracker.clock.to_a(stop_ps))
        b.drop(stop_ps)
    return skipped_ps
