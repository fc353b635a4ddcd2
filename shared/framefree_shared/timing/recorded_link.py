"""The coincidences of two whole recordings, found in bounded memory."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from framefree_shared.options import DeclaredClocks
from framefree_shared.timing.clicks import NO_CLICKS, PS_PER_S, Clicks, Times
from framefree_shared.timing.clock import Clock
from framefree_shared.timing.coincidences import coincidences
from framefree_shared.timing.delays import Delays
from framefree_shared.timing.link_fit import Sample
from framefree_shared.timing.lock_search import most_light_s
from framefree_shared.timing.openings import Opening, Searched, first_lock
from framefree_shared.timing.peak_search import Lock, find_lock
from framefree_shared.timing.peaks import highest_peak, residuals, side_teeth_accidentals
from framefree_shared.timing.ranges import blind_range, hints_of_last
from framefree_shared.timing.recording import CHANNELS, Stream
from framefree_shared.timing.tracking import Tracker
from framefree_shared.timing.widths import Window

_CLICKS_A_STEP = 250_000
_PAIRS_FOR_DELAYS = 2000
_FAR_PS, _FAR_PEAK = 50_000_000, 12.0  # 10 km of cable, and the surprise of a peak there
_PAIRS_TO_REGAIN = 200
_REGAIN_EFFORT_S = 0.3
# From this length on, the tracked clock gives a better drift than the lock.
_LONG_PS = 3 * PS_PER_S
_CLICKS_FOR_ACCIDENTALS = 50_000
_MOST_SAMPLES = 200_000
SAMPLE_REACH_WINDOWS = 4


@dataclass
class Matched:
    """The coincidences of two recordings by pair of channels, with their clock and window."""

    clock: Clock  # at A's first tag
    window_ps: int
    delays: Delays
    pump_period_ps: float  # 0 unless the pump is pulsed
    has_groups_apart: bool  # whether pairs between two groups of channels may have been missed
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


def match_recordings(
    a: Stream, b: Stream, window_ps: int | None, declared: DeclaredClocks
) -> Matched | Searched:
    """Lock two recordings' clocks and count their coincidences, or say what was searched in vain.

    Either way both are read to the end, so that damage there is noticed.
    """
    first_ps = a.next_ps() or 0
    found: Opening | Matched | Searched = first_lock(a, b, declared)
    if isinstance(found, Opening):
        found, tracker, step_ps = _calibrate(a, b, found, window_ps)
        _follow(a, b, found, tracker, step_ps, first_ps)
    for stream in (a, b):
        stream.drop(np.inf)
    return found


def _calibrate(
    a: Stream, b: Stream, opening: Opening, window_ps: int | None
) -> tuple[Matched, Tracker, int]:
    """Find the delays and the window from the clicks around the lock.

    Return a tally with no counts yet, a tracker, and a good length for a step in ps.
    """
    lock, most_s = opening.lock, most_light_s(*opening.clicks_per_s)
    more_s = min(_PAIRS_FOR_DELAYS / lock.shape.pairs_per_s, most_s / 2)
    stop_ps = lock.clock.at_ps + max(lock.span_ps, round(more_s * PS_PER_S))
    sample = Sample(lock, (CHANNELS, CHANNELS), opening.tick_ps)
    own, theirs = a.without_echoes(stop_ps), b.without_echoes(lock.clock.to_b(stop_ps))
    sample.add(own, theirs)
    if fit := sample.fit():
        delays, tracker = fit.delays, fit.tracker(fit.first)
    else:  # the peak shows only with all channels together
        sigma_ps = lock.shape.sigma_ps
        window = Window(round(7 * sigma_ps), round(4 * sigma_ps)).with_tick(opening.tick_ps)
        delays = Delays(a.delays_ps, b.delays_ps, 0, window, [], 0)
        tracker = Tracker(lock.estimate, lock.shape, wander_is_limit=True)
    a.delays_ps, b.delays_ps = delays.a_ps, delays.b_ps
    a.double_ps = b.double_ps = delays.window.usual_ps
    matched = Matched(
        tracker.clock,
        window_ps or delays.window.usual_ps,
        delays,
        opening.pump_period_ps,
        bool(delays.apart) and not _is_perfect_correlation(own, theirs, tracker, delays),
    )
    step_s = min(_CLICKS_A_STEP / max(opening.clicks_per_s), max(1, 50 / lock.shape.pairs_per_s))
    return matched, tracker, round(step_s * PS_PER_S)


def _is_perfect_correlation(a: Clicks, b: Clicks, tracker: Tracker, delays: Delays) -> bool:
    """Return whether two groups of channels are apart only because no pair joins them.

    That takes two channels a side, many pairs, and no peak between the groups even far away.
    """
    if len(delays.apart) != 2 or max(len(np.unique(c.channels)) for c in (a, b)) > 2:
        return False
    (_, channel_a), (_, channel_b) = delays.apart
    shape, clock = tracker.shape, tracker.clock
    half_ps = _PAIRS_FOR_DELAYS / shape.pairs_per_s * PS_PER_S / 2
    a = a.between(round(clock.at_ps - half_ps), round(clock.at_ps + half_ps))[:_CLICKS_A_STEP]
    for is_apart in (False, True):
        own = a.times_ps[(a.channels == channel_a) == is_apart]
        theirs = b.times_ps[(b.channels == channel_b) != is_apart]
        late_ps = residuals(own, theirs, clock, _FAR_PS)[1]
        if highest_peak(late_ps, _FAR_PS, shape.comb_ps, 3 * shape.sigma_ps).surprise > _FAR_PEAK:
            return False
    return delays.pairs > _PAIRS_FOR_DELAYS / 4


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
        aligned = tracker.aligned(own.times_ps, theirs.times_ps, (start_ps, start_ps + length_ps))
        earliest = earliest or tracker.first_fix
        _tally(matched, own, theirs, aligned, length_ps)
        if tracker.lost:
            tracker, skipped_ps = _regained(a, b, tracker)
            matched.unlocked_ps += skipped_ps
    if earliest:
        latest = tracker.clock
        span_ps = latest.at_ps - earliest.at_ps
        is_long = span_ps > _LONG_PS and not matched.unlocked_ps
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
    if matched.pump_period_ps:
        thinning = 1 + len(aligned) // _CLICKS_FOR_ACCIDENTALS
        matched.accidentals += thinning * side_teeth_accidentals(
            own.times_ps, aligned[::thinning], matched.window_ps, matched.pump_period_ps
        )
    else:
        own_per_ps = len(own) / max(length_ps, int(own.times_ps[-1] - own.times_ps[0]))
        matched.accidentals += own_per_ps * len(aligned) * matched.window_ps
    locked_ps = length_ps * len(aligned) // max(len(theirs), 1)
    matched.locked_ps += locked_ps
    matched.unlocked_ps += length_ps - locked_ps
    if len(matched.samples_ps) < _MOST_SAMPLES:
        reach_ps = SAMPLE_REACH_WINDOWS * matched.window_ps
        late_ps = residuals(own.times_ps, aligned[:_MOST_SAMPLES], Clock(0, 0), reach_ps)[1]
        matched.samples_ps = np.concatenate([matched.samples_ps, late_ps])


def _regained(a: Stream, b: Stream, lost: Tracker) -> tuple[Tracker, int]:
    """Search ever further ahead for a lost lock. Return a new tracker, and the ps passed over."""
    skipped_ps, last = 0, lost.estimate
    light_ps = round(max(_PAIRS_TO_REGAIN / lost.shape.pairs_per_s, 0.05) * PS_PER_S)
    while (next_b := b.next_ps()) is not None and (next_a := a.next_ps()) is not None:
        blind = blind_range(last.clock.corrected(next_a, 0))
        for known in (*hints_of_last(last, blind), blind):
            length_ps = light_ps + math.ceil(2 * known.offset_within_ps)
            own, theirs = a.tidy(a.peek(next_a + length_ps)), b.tidy(b.peek(next_b + length_ps))
            found = find_lock(
                own.times_ps, theirs.times_ps, known, lost.shape.comb_ps, _REGAIN_EFFORT_S
            )
            if isinstance(found, Lock):
                shape = replace(lost.shape, pairs_per_s=found.shape.pairs_per_s)
                return Tracker(found.estimate, shape, wander_is_limit=True), skipped_ps
        stop_ps = next_b + max(length_ps // 2, skipped_ps // 8)
        a.drop(last.clock.to_a(stop_ps))
        b.drop(stop_ps)
        ended_ps = stop_ps if b.next_ps() is not None else int(theirs.times_ps.max(initial=next_b))
        skipped_ps += ended_ps - next_b
    return lost, skipped_ps
