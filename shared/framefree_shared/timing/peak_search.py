"""Finds two clocks' offset and rate difference from the photons, within a given range.

A search over straight lines gives candidates. Each is narrowed down on the time differences near
it, and then has to show its peak in clicks that neither step saw.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from framefree_shared.timing.clicks import PS_PER_S, Bits, Times, times_between
from framefree_shared.timing.clock import Clock, ClockEstimate, ClockRange
from framefree_shared.timing.coincidences import differences
from framefree_shared.timing.lags import LagGrid, LagLine, best_lines, finest_grid, quickest_grid
from framefree_shared.timing.lines import narrowed, polished
from framefree_shared.timing.peaks import peak_windows, residuals, surprise, with_teeth
from framefree_shared.timing.periods import commonest_gap, without_repeats
from framefree_shared.timing.tracking import PeakShape, Tracker

# Accidentals alone pass one confirmation with a chance below e^-20, which is 2 in a billion.
_CONFIRMED = 20.0
SEARCHED_SHARE = 0.7
_BURST_PS = 200_000
_CANDIDATES, _LEAST_SCORE = 4, -3.3
_MOST_MARKERS = 2
_PEAK_REACH_PS = 200_000
# Noise gives a line a score of about −2. In a quick search, such a line is not worth following.
_QUICK_S, _LEAST_QUICK_SCORE = 0.05, 0.0
_MANY_ACCIDENTALS, _ZOOM = 100_000, 15.9
_NARROWING_S = 3e-7  # the CPU time of `_sharpened` for each accidental
_ENOUGH_SIGMAS, _ENOUGH_PAIRS = 7, 1000
_PAIRS_TO_CONFIRM = 20
# A line that held the peak for a time T bounds the wander by about this times σ/T^1.5.
_WANDER_FACTOR = 30
_NARROW_PEAK_PS = 1000
# Every two detectors can have a peak of their own.
_MOST_RIVALS, _RIVALS_REACH_PS, _MOST_FOR_RIVALS = 40, 100_000_000, 400_000


@dataclass(frozen=True)
class Lock:
    """Two clocks' relation as the photons show it, with the peak that showed it.

    The estimate's wander is an upper limit. The peak may be that of just two of the detectors.
    """

    estimate: ClockEstimate
    shape: PeakShape
    span_ps: int  # around the clock's `at_ps`, over which a straight line holds

    @property
    def clock(self) -> Clock:
        return self.estimate.clock


@dataclass(frozen=True)
class Miss:
    """What a search that found no lock has shown."""

    excluded_pairs_per_s: float  # so many would nearly always have been found
    bin_ps: float


@dataclass(frozen=True)
class _Marker:
    """A periodic signal in both streams, whose peak is no sign of photon pairs."""

    period_ps: int
    slack_ps: float


def find_lock(
    a: Times,
    b: Times,
    known: ClockRange,
    comb_ps: float,
    effort_s: float,
    share: float = SEARCHED_SHARE,
) -> Lock | Miss:
    """Search the range, as finely as about `effort_s` of CPU time allow.

    That `share` of the light is searched, and the rest is kept back to confirm what is found.
    """
    if len(a) < len(b):  # the work grows with B's clicks, so B should be the dimmer
        swapped = find_lock(b, a, known.inverse, comb_ps, effort_s, share)
        if isinstance(swapped, Miss):
            return swapped
        return replace(swapped, estimate=replace(swapped.estimate, clock=swapped.clock.inverse))
    for _ in range(1 + _MOST_MARKERS):
        if not isinstance(outcome := _search(a, b, known, comb_ps, effort_s, share), _Marker):
            return outcome
        a, b = (without_repeats(t, outcome.period_ps, outcome.slack_ps) for t in (a, b))
    return Miss(math.inf, math.inf)


def _search(
    a: Times, b: Times, known: ClockRange, comb_ps: float, effort_s: float, share: float
) -> Lock | Miss | _Marker:
    """Search once, and return the first candidate that is confirmed or proves to be a marker."""
    if len(a) >= _PAIRS_TO_CONFIRM:
        within_ps = max(known.offset_within_at(int(a[end])) for end in (0, -1)) + _PEAK_REACH_PS
        ends_ps = (known.clock.to_b(int(a[end])) for end in (0, -1))
        b = times_between(b, next(ends_ps) - within_ps, next(ends_ps) + within_ps)
    if min(len(a), len(b)) < _PAIRS_TO_CONFIRM or min(a[-1] - a[0], b[-1] - b[0]) < 10**7:
        return Miss(math.inf, math.inf)
    is_kept_back = _kept_back(a, b, known, share)
    searched = b[~is_kept_back]
    if len(searched) < 2:
        return Miss(math.inf, math.inf)
    by_a = known.clock.all_to_a(searched)
    middle_ps, span_ps = int(by_a[0] + by_a[-1]) // 2, int(by_a[-1] - by_a[0]) + 1
    within_ps = known.offset_within_at(middle_ps) + _PEAK_REACH_PS / 10
    grid = finest_grid(a, by_a, within_ps, known.drift_within, comb_ps, effort_s)
    lines = best_lines(a, by_a, grid)
    least = _LEAST_SCORE if effort_s > _QUICK_S else _LEAST_QUICK_SCORE
    for line in (line for line in lines[:_CANDIDATES] if line.score > least):
        clock = _along(known.clock.corrected(middle_ps, 0), line.late_ps, line.drift)
        zoomed = _zoomed(a, searched, clock, line, span_ps, comb_ps)
        if zoomed is None or (lock := _sharpened(a, searched, *zoomed, span_ps, comb_ps)) is None:
            continue
        if marker := _marker_in(a, b, lock):
            return marker
        if _is_confirmed(a, b, is_kept_back, lock) and _stands_alone(a, searched, lock):
            used = len(searched) / len(times_between(b, searched[0], searched[-1] + 1))
            shape = replace(lock.shape, pairs_per_s=lock.shape.pairs_per_s / used)
            return replace(lock, shape=shape)
    light_s = int(b[-1] - b[0]) / PS_PER_S
    most = max(_detectable_pairs(grid) / share, 1.5 * _PAIRS_TO_CONFIRM / (1 - share))
    return Miss(most / light_s, grid.bin_ps)


def _along(clock: Clock, late_ps: float, slope: float) -> Clock:
    """Return the clock that removes a line from this one's residuals. The line may be far off."""
    late_ps = round(late_ps)
    drift = (clock.drift + slope) / (1 - slope)
    return Clock(clock.at_ps - late_ps, clock.offset_ps + late_ps, drift)


def _kept_back(a: Times, b: Times, known: ClockRange, share: float) -> Bits:
    """Return which of B's clicks the search must not use.

    They are the latest, if A is sure to have recorded then. Otherwise they are every fourth burst
    of clicks, since neighbouring clicks can be echoes.
    """
    span_ps, within_ps = int(b[-1] - b[0]), known.offset_within_at(int(a[-1]))
    if known.clock.to_a(int(b[-1])) + within_ps - int(a[-1]) < span_ps / 20:
        return b > int(b[0]) + int(share * span_ps)
    bursts = np.cumsum(np.diff(b, prepend=b[0]) > _BURST_PS, dtype=np.uint8)
    return np.asarray(bursts % 4 == 1)


def _zoomed(
    a: Times, b: Times, clock: Clock, line: LagLine, span_ps: int, comb_ps: float
) -> tuple[Clock, LagLine] | None:
    """Search a finer grid around a candidate whose accidentals are too many to list quickly.

    Return None if the candidate vanishes there.
    """
    if line.accidentals < _MANY_ACCIDENTALS:
        return clock, line
    by_a, width_ps = clock.all_to_a(b), line.width_ps
    cost_s, grid = quickest_grid(a, by_a, width_ps, width_ps / span_ps, comb_ps, width_ps / _ZOOM)
    if cost_s > line.accidentals * _NARROWING_S:
        return clock, line
    finer = best_lines(a, by_a, grid)[0]
    if finer.score <= 0:
        return None
    centred = clock.corrected(int(by_a[0] + by_a[-1]) // 2, 0)
    return _along(centred, finer.late_ps, finer.drift), finer


def _sharpened(
    a: Times, b: Times, clock: Clock, line: LagLine, span_ps: int, comb_ps: float
) -> Lock | None:
    """Narrow a candidate down to its peak. Return None if there is none."""
    # A strong peak needs only some of the clicks, the more so as the bins get finer.
    sigmas = line.pairs / math.sqrt(line.accidentals + line.pairs)
    thinning = max(1, int(min((sigmas / _ENOUGH_SIGMAS) ** 2, line.pairs / _ENOUGH_PAIRS)))
    reach_ps, span_s = with_teeth(_PEAK_REACH_PS, comb_ps), span_ps / PS_PER_S
    at_ps, late_ps = residuals(a, b[::thinning], clock, 1.75 * line.width_ps + reach_ps)
    since_s = (at_ps - clock.at_ps) / PS_PER_S
    most_slope, bin_ps = 2 * line.width_ps / span_s, line.width_ps / 6
    offset_ps, slope = narrowed(since_s, late_ps, 0.75 * line.width_ps, most_slope, bin_ps, comb_ps)
    straight_ps = late_ps - offset_ps - slope * since_s
    is_near = np.abs(straight_ps) <= reach_ps
    peak, more = polished(since_s[is_near], straight_ps[is_near], reach_ps, comb_ps)
    if peak.surprise < _CONFIRMED / 4:
        return None
    clock = _along(clock, offset_ps + peak.centre_ps, (slope + more) / PS_PER_S)
    # The line is best in the middle of its pairs, which need not fill the stretch.
    inside_ps = at_ps[np.abs(straight_ps - peak.centre_ps - more * since_s) <= peak.half_width_ps]
    if len(inside_ps) < 3:
        return None
    span_ps = max(min(span_ps, round(3.5 * np.std(inside_ps - clock.at_ps))), span_ps // 20)
    sigma_ps, span_s = peak.half_width_ps / 1.8, span_ps / PS_PER_S
    error_ps = 2 * sigma_ps * math.sqrt(peak.pairs + 3 * peak.accidentals) / peak.pairs
    estimate = ClockEstimate(
        clock.corrected(int(inside_ps[len(inside_ps) // 2]), 0),
        error_ps,
        4 * error_ps / span_ps,
        _WANDER_FACTOR * sigma_ps / span_s**1.5 / PS_PER_S,
    )
    shape = PeakShape(sigma_ps, float(thinning * peak.pairs / span_s), comb_ps)
    return Lock(estimate, shape, span_ps)


def _marker_in(a: Times, b: Times, lock: Lock) -> _Marker | None:
    """Return the marker that makes this peak, if its coincidences come like clockwork."""
    half_ps = min(lock.span_ps, 500 / lock.shape.pairs_per_s * PS_PER_S) / 2
    middle_ps = lock.clock.to_b(lock.clock.at_ps)
    sample = times_between(b, middle_ps - half_ps, middle_ps + half_ps)
    at_ps = np.unique(residuals(a, sample, lock.clock, 3 * lock.shape.sigma_ps)[0])[:5000]
    slack_ps = 4 * lock.shape.sigma_ps + 1000
    period_ps, count = commonest_gap(at_ps, slack_ps)
    pairs = min(lock.shape.pairs_per_s * 2 * half_ps / PS_PER_S, len(at_ps))
    if count < max(4, 0.3 * pairs):
        return None
    # The other party's clock measures the same period a little longer or shorter.
    return _Marker(period_ps, 2 * slack_ps + abs(lock.clock.drift) * period_ps)


def _is_confirmed(a: Times, b: Times, is_kept_back: Bits, lock: Lock) -> bool:
    """Return whether the kept-back clicks show the peak, in a window that was fixed without them.

    If the clocks wander too much for a straight line, the window follows a tracker. That places
    it for each click from earlier clicks alone.
    """
    sigma_ps = lock.shape.sigma_ps
    most = math.ceil(len(b) * _ENOUGH_PAIRS / lock.shape.pairs_per_s / lock.span_ps * PS_PER_S)
    kept_back = b[is_kept_back]
    kept_back = kept_back[:: max(1, len(kept_back) // most)]
    if _surprise(a, lock.clock.all_to_a(kept_back), lock.shape) > _CONFIRMED:
        return True
    stop_ps = int(b[-1]) + 1
    first = int(np.searchsorted(b, start_ps := lock.clock.to_b(lock.clock.at_ps)))
    for tried_ps in (sigma_ps, sigma_ps / 2.5):
        tracker = Tracker(
            lock.estimate, replace(lock.shape, sigma_ps=tried_ps), wander_is_limit=True
        )
        foreseen = [
            piece.foreseen.all_to_a(b[first:][piece.clicks][is_kept_back[first:][piece.clicks]])
            for piece in tracker.follow(a, b[first:], (start_ps, stop_ps))
        ]
        shape = replace(lock.shape, sigma_ps=1.2 * tried_ps)
        score = _surprise(a, np.sort(np.concatenate([b[:0], *foreseen])), shape)
        if score > _CONFIRMED:
            return True
        if score < _CONFIRMED / 10:
            break
    return False


def _stands_alone(a: Times, b: Times, lock: Lock) -> bool:
    """Return whether the peak has few rivals, as it would not on a comb that went unnoticed."""
    half_ps, comb_ps = 2 * lock.shape.sigma_ps, lock.shape.comb_ps
    each = 2 * _RIVALS_REACH_PS * len(a) / int(a[-1] - a[0] + 1)
    sample = b[:: 1 + int(len(b) * each / _MOST_FOR_RIVALS)]
    late_ps = residuals(a, sample, lock.clock, _RIVALS_REACH_PS)[1]
    reach_ps = with_teeth(max(_PEAK_REACH_PS, 20 * half_ps), comb_ps)
    around = peak_windows(late_ps[np.abs(late_ps) <= reach_ps], 0, half_ps, reach_ps, comb_ps)
    counts = np.bincount(((late_ps + _RIVALS_REACH_PS + 1) / (2 * half_ps)).astype(np.intp))
    least = around.accidentals + max(around.pairs / 2, 8 * math.sqrt(around.accidentals + 1))
    return int(np.count_nonzero(counts > least)) <= _MOST_RIVALS


def _surprise(a: Times, b_by_a: Times, shape: PeakShape) -> float:
    """Return the surprise of a peak of this shape at a time difference of zero."""
    half_ps = 1.8 * shape.sigma_ps
    reach_ps = with_teeth(max(_PEAK_REACH_PS, 20 * half_ps), shape.comb_ps)
    # Double clicks come together, so they would count as more than one chance.
    b_by_a = b_by_a[np.diff(b_by_a, prepend=b_by_a[:1] - PS_PER_S) > 2 * half_ps]
    in_a, in_b = differences(a, b_by_a, math.ceil(reach_ps))
    is_first = (in_a == 0) | (a[in_a] - a[in_a - 1] > 2 * half_ps)
    late_ps = b_by_a[in_b[is_first]] - a[in_a[is_first]]
    return peak_windows(late_ps, 0, half_ps, reach_ps, shape.comb_ps).surprise


def _detectable_pairs(grid: LagGrid) -> float:
    """Return how many pairs would stand out from this grid in nine searches of ten."""
    chance = grid.accidentals * max(2, _NARROW_PEAK_PS / grid.bin_ps)
    pairs = 1.0
    while surprise(chance + pairs, chance) < math.log(grid.cells):
        pairs *= 1.05
    return (pairs + 1.3 * math.sqrt(pairs + chance)) / 0.7  # the rest miss the line's two bins
