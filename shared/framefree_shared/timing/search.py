"""Finds two clocks' offset and rate difference from the photons alone.

A coarse cross-correlation, for each of a few trial rates, gives candidates. Each is narrowed down
on the time differences near it, and then has to show its peak in clicks that neither step saw.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from framefree_shared.timing.clicks import PS_PER_S, Times
from framefree_shared.timing.clock import Clock
from framefree_shared.timing.peaks import CERTAIN, highest_peak, residuals, surprise

# The clocks must be known to within the margin. B's stretch plus a margin each side is A's.
MARGIN_PS = PS_PER_S
STRETCH_PS = PS_PER_S
NEEDED_PS = STRETCH_PS + 2 * MARGIN_PS

# With M bins in B's stretch, a peak stands √M·pairs/singles above the noise, and costs about M².
# So the finest search tries only the rates of ordinary quartz. Each is (bins, largest drift).
_SEARCHES = ((1 << 15, 110e-6), (1 << 17, 110e-6), (1 << 19, 22e-6))
_MOST_FFT = 1 << 22
_LEAST_SIGMAS = 5.2
_CANDIDATES = 2
_SLOWEST_BINS = 64  # slower changes of the count rates are not the peak

_MOST_DIFFERENCES = 400_000
_SLOPES = np.linspace(-1, 1, 13)
_FINEST_BIN_PS = 200
_PEAK_REACH_PS = 200_000
_MOST_FOR_PEAK = 100_000


@dataclass(frozen=True)
class Lock:
    """Two clocks' relation as the photons show it, and the half width of the coincidence peak."""

    clock: Clock
    half_width_ps: float


def lock_recordings(a: Times, b: Times) -> Lock | None:
    """Return the lock of two recordings that began within the margin of each other, or None."""
    if min(len(a), len(b)) == 0:
        return None
    a, b = (times[: np.searchsorted(times, times[0] + NEEDED_PS)] for times in (a, b))
    # If both are long enough, B's middle is sure to lie within A's, and is all that is needed.
    if min(a[-1] - a[0], b[-1] - b[0]) > 0.98 * NEEDED_PS:
        b = b[slice(*np.searchsorted(b, b[0] + np.array([MARGIN_PS, MARGIN_PS + STRETCH_PS])))]
    return find_lock(a, b)


def find_lock(a: Times, b: Times) -> Lock | None:
    """Search every offset at which the two overlap. Return None unless a lock is confirmed."""
    if min(len(a), len(b)) < 20 or min(a[-1] - a[0], b[-1] - b[0]) < 10**7:
        return None
    # Every fourth stripe is kept back. Whole stripes, since neighbouring clicks can be echoes.
    stripes = np.searchsorted(b, np.linspace(0, b[-1] - b[0], 33)[1:-1].astype(np.int64) + b[0])
    parts = np.split(b, stripes)
    kept_back = np.concatenate(parts[1::4])
    searched = np.concatenate([part for n, part in enumerate(parts) if n % 4 != 1])
    for bins, most_drift in _SEARCHES:
        for clock, offset_ps, drift in _candidates(a, searched, bins, most_drift):
            lock = _polished(a, searched, narrowed(a, searched, clock, offset_ps, drift))
            if lock and _confirmed(a, kept_back, lock):
                return lock
    return None


def _candidates(
    a: Times, b: Times, bins: int, most_drift: float
) -> Iterator[tuple[Clock, float, float]]:
    """Yield candidate clocks, each with how far its offset and its drift may be wrong."""
    from scipy import fft  # slow to import, and most runs have no clocks to find

    span_a, span_b = int(a[-1] - a[0]), int(b[-1] - b[0])
    bin_ps = max(min(span_a, span_b) // bins, (span_a + span_b) // _MOST_FFT)
    lead = span_b // bin_ps + 64 + round(most_drift * span_b / bin_ps)
    size = fft.next_fast_len(span_a // bin_ps + lead + 64, real=True)
    spectrum = fft.rfft(_histogram(a, bin_ps).astype(np.float32), size)
    spectrum[: size // _SLOWEST_BINS] = 0
    # Binned finely once, B's clicks can be moved for each trial rate whatever their number.
    quarters = _histogram(b, max(1, bin_ps // 4))
    places = np.flatnonzero(quarters)
    weights, places_ps = quarters[places], (places + 0.5) * max(1, bin_ps // 4)

    step = bin_ps / span_b
    trials = step * np.arange(-round(most_drift / step), round(most_drift / step) + 1)
    found = []
    for pair in np.array_split(trials, math.ceil(len(trials) / 2)):  # one for each core
        moved = [(places_ps / ((1 + drift) * bin_ps)).astype(np.intp) for drift in pair]
        rows = np.array([np.bincount(m, weights, lead) for m in moved], dtype=np.float32)
        rows = fft.irfft(fft.rfft(rows, size, workers=2).conj() * spectrum, size, workers=2)
        for drift, row in zip(pair, rows, strict=True):
            # Two bins together, since the peak can fall on their border.
            sums = row[:-1] + row[1:]
            lag = int(np.argmax(sums))
            noise = sums[max(0, lag - 2000) : lag + 2000].std()
            found.append((sums[lag] / (noise + 1e-9), lag - size * (lag > size - lead), drift))

    tried: list[int] = []
    for sigmas, lag, drift in sorted(found, reverse=True):
        if sigmas < _LEAST_SIGMAS or len(tried) == _CANDIDATES:
            return
        if all(abs(lag - other) > 8 for other in tried):
            tried.append(lag)
            at_ps = int(a[0]) + round((lag + 0.5) * bin_ps)
            yield Clock(at_ps, int(b[0]) - at_ps, float(drift)), 2.0 * bin_ps, 2 * step


def _histogram(times: Times, bin_ps: int) -> NDArray[np.intp]:
    if len(times) * bin_ps < 4 * int(times[-1] - times[0]):
        return np.bincount((times - times[0]) // bin_ps)
    return np.diff(np.searchsorted(times, np.arange(times[0], times[-1] + bin_ps + 1, bin_ps)))


def narrowed(a: Times, b: Times, clock: Clock, offset_ps: float, drift: float) -> Clock:
    """Return the clock that lines up the time differences best, found in ever finer steps.

    `offset_ps` and `drift` say how wrong the given clock may be, in the middle of the overlap.
    """
    start_ps, stop_ps = (
        max(clock.to_a(int(b[0])), int(a[0])),
        min(clock.to_a(int(b[-1])), int(a[-1])),
    )
    middle_ps, longest_ps = (start_ps + stop_ps) // 2, stop_ps - start_ps
    density = len(a) / float(a[-1] - a[0] + 1) * len(b) / float(b[-1] - b[0] + 1)
    for _ in range(16 if longest_ps > 0 else 0):
        # While the doubt is wide, a short stretch in the middle keeps the differences few.
        span_ps = longest_ps
        while 2 * (offset_ps + drift * span_ps / 2) * density * span_ps > _MOST_DIFFERENCES:
            span_ps = span_ps * 4 // 5
        sway_ps = drift * span_ps / 2
        bin_ps = max(sway_ps / 6, offset_ps / 4000, _FINEST_BIN_PS)
        ends = np.searchsorted(b, [clock.to_b(middle_ps + side * span_ps // 2) for side in (-1, 1)])
        at_ps, late_ps = residuals(a, b[slice(*ends)], clock, offset_ps + sway_ps + 2 * bin_ps)
        origin_ps = offset_ps + 2 * sway_ps + 4 * bin_ps
        lates = ((late_ps + origin_ps) / bin_ps).astype(np.float32)
        sways = ((at_ps - middle_ps) * (drift / bin_ps)).astype(np.float32)
        best = (-1, 0.0, 0.0)
        for slope in sorted(_SLOPES, key=abs) if len(lates) else ():
            counts = np.bincount((lates - np.float32(slope) * sways).astype(np.intp), minlength=2)
            sums = counts[:-1] + counts[1:]
            if sums.max() > best[0]:
                best = (sums.max(), (np.argmax(sums) + 1) * bin_ps - origin_ps, slope * drift)
        clock = clock.corrected(middle_ps, float(best[1]), float(best[2]))
        if bin_ps == _FINEST_BIN_PS and span_ps == longest_ps:
            break
        offset_ps, drift = 2 * bin_ps, min(drift, 4 * bin_ps / span_ps)
    return clock


def _polished(a: Times, b: Times, clock: Clock) -> Lock | None:
    """Refine the clock by least squares on the peak itself. Return None if there is no peak."""
    b = b[:: math.ceil(len(b) / _MOST_FOR_PEAK)]
    at_ps, late_ps = residuals(a, b, clock, _PEAK_REACH_PS)
    since_s, lates = (at_ps - clock.at_ps) / PS_PER_S, late_ps.astype(np.float64)
    line = np.zeros(2)
    for _ in range(3):
        peak = highest_peak(lates, _PEAK_REACH_PS)
        inside = np.abs(lates - peak.centre_ps) <= 1.5 * peak.half_width_ps
        if peak.surprise < CERTAIN / 2 or np.ptp(since_s[inside]) == 0:
            return None
        step = np.polyfit(since_s[inside], lates[inside], 1)
        line, lates = line + step, lates - np.polyval(step, since_s)
    middle_ps = int(np.median(at_ps[inside]))  # where the fit is best
    clock = clock.corrected(clock.at_ps, line[1], line[0] / PS_PER_S).corrected(middle_ps, 0)
    return Lock(clock, peak.half_width_ps)


def _confirmed(a: Times, kept_back: Times, lock: Lock) -> bool:
    """Return whether the kept-back clicks show the peak too.

    It is a single test, in a window that was fixed without these clicks.
    """
    _, late_ps = residuals(a, kept_back[: _MOST_FOR_PEAK * 4], lock.clock, 5 * _PEAK_REACH_PS)
    inside = int(np.count_nonzero(np.abs(late_ps) <= lock.half_width_ps))
    share = lock.half_width_ps / (5 * _PEAK_REACH_PS - lock.half_width_ps)
    return surprise(inside, (len(late_ps) - inside + 1) * share) > CERTAIN
