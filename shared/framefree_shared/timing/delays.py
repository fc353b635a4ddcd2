"""Each detector's delay, from the coincidence peaks of every two detectors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from framefree_shared.quantum.pauli import Reals
from framefree_shared.timing.clicks import Bits, Clicks, Times
from framefree_shared.timing.coincidences import Indices, differences
from framefree_shared.timing.peaks import highest_peak, windows, with_teeth
from framefree_shared.timing.widths import Window, moments, moments_of_peaks, window_for

MAX_DELAY_PS = 150_000
# The surprise that a peak needs: anywhere in reach, and at a place that is known beforehand.
_FOUND, _SEEN_AGAIN = 12.0, 6.0
_MOST_A_PEAK = 50_000
_PAIRS_TO_CONFIRM = 60


@dataclass(frozen=True)
class Delays:
    """The delay of each detector on two sides, and the coincidence window that then fits."""

    a_ps: list[int]  # relative to each side's first detector
    b_ps: list[int]
    shift_ps: int  # what the clock's offset must gain for the peak to lie at zero
    window: Window
    unknown: list[tuple[int, int]]  # (side, detector) of those that showed no peak
    pairs: float  # in all the peaks
    # With those, the detectors that no chain of peaks joins to the strongest one. Their own peaks
    # are in place, but it is not known how much of their delay lies on which side.
    unlinked: list[tuple[int, int]] = field(default_factory=list)


def delay_reach_ps(comb_ps: float) -> int:
    """Return how far apart two clicks can be and still matter for the delays."""
    return math.ceil(with_teeth(2 * MAX_DELAY_PS, comb_ps))


class DetectorPairs:
    """The time differences of two sides whose clocks are aligned, by their two detectors."""

    def __init__(self, a: Clicks, b: Clicks, detectors: tuple[int, int], comb_ps: float) -> None:
        self._detectors, self._comb_ps = detectors, comb_ps
        self._reach_ps = delay_reach_ps(comb_ps)
        at_a, at_b = differences(a.times_ps, b.times_ps, self._reach_ps)
        self._in_a, self._in_b = a.channels[at_a], b.channels[at_b]
        self._late_ps, self._a_ps = b.times_ps[at_b] - a.times_ps[at_a], a.times_ps[at_a]

    def distinct_share(self, delays: Delays) -> float:
        """Return the share of the differences in the window that is left once doubles merge."""
        own_ps, theirs_ps = np.take(delays.a_ps, self._in_a), np.take(delays.b_ps, self._in_b)
        late_ps, window_ps = (
            self._late_ps - theirs_ps + own_ps - delays.shift_ps,
            delays.window.usual_ps,
        )
        at_ps = np.sort((self._a_ps - own_ps)[2 * np.abs(late_ps) <= window_ps])
        return float(1 + np.count_nonzero(np.diff(at_ps) > window_ps)) / max(len(at_ps), 1)

    def delays(self) -> Delays | None:
        """Return each detector's delay, or None if no two detectors show a coincidence peak.

        Each two detectors' peak lies at B's delay minus A's, so the peaks form a linear system.
        """
        rows, lates_ps, rough = [], [], []
        for row, late_ps in self._each():
            peak = highest_peak(late_ps[:_MOST_A_PEAK], self._reach_ps, self._comb_ps)
            if peak.surprise > _FOUND:
                rows.append(row)
                lates_ps.append(late_ps)
                rough.append(peak)
        if not rows:
            return None
        peaks = moments_of_peaks(lates_ps, rough, self._reach_ps, self._comb_ps)
        weights = [math.sqrt(peak.pairs / (peak.variance_ps2 + 1)) for peak in peaks]
        system, size = np.array(rows), self._detectors[0]
        centres, is_b = (
            np.array([each.centre_ps for each in peaks]),
            np.arange(len(rows[0])) >= size,
        )
        strongest = int(np.argmax(weights))
        # Of all solutions this is the smallest, so what the peaks leave open stays near zero.
        wanted = (centres - centres[strongest]) * weights
        delays = np.linalg.lstsq(system * np.c_[weights], wanted, rcond=1e-9)[0]
        has_peak = np.abs(system).sum(axis=0) > 0
        linked = _linked(system != 0, np.flatnonzero(rows[strongest]))
        delays += (has_peak & ~linked) * self._comb_phase_ps(delays, centres[strongest], linked)
        first_a, first_b = (delays[np.argmax(has_peak & side)] for side in (~is_b, is_b))
        relative = np.where(has_peak, delays - np.where(is_b, first_b, first_a), 0)
        of_a, of_b = (np.eye(len(linked))[linked & side] for side in (~is_b, is_b))
        every_two = (of_a[:, np.newaxis] + of_b).reshape(-1, len(linked))

        def named(chosen: Bits) -> list[tuple[int, int]]:
            return [
                (int(n >= size), n - size * (n >= size)) for n in np.flatnonzero(chosen).tolist()
            ]

        return Delays(
            a_ps=[round(delay) for delay in relative[:size]],
            b_ps=[round(delay) for delay in relative[size:]],
            shift_ps=round(centres[strongest] + first_b - first_a),
            window=window_for(peaks, np.abs(system), every_two),
            unknown=named(~has_peak),
            pairs=sum(peak.pairs for peak in peaks),
            unlinked=named(~linked),
        )

    def _comb_phase_ps(self, delays_ps: Reals, shift_ps: float, linked: Bits) -> float:
        """Return what unlinked detectors must add to their delays to line up their accidentals.

        Otherwise the window would keep the comb's tooth for some outcomes, and miss it for others.
        """
        in_b = self._in_b.astype(np.intp) + self._detectors[0]
        across = linked[self._in_a] & ~linked[in_b] & (delays_ps[in_b] != 0)
        if not self._comb_ps or not across.any():
            return 0.0
        late_ps = self._late_ps[across] - shift_ps - delays_ps[in_b[across]]
        late_ps += delays_ps[self._in_a[across]]
        phasor = np.exp(1j * math.tau * late_ps / self._comb_ps).sum()
        is_clear = abs(phasor) ** 2 > _FOUND * len(late_ps)
        return float(np.angle(phasor)) * self._comb_ps / math.tau if is_clear else 0.0

    def confirmed_pairs(self, expected: Delays) -> float:
        """Return the number of pairs if they confirm these delays and this window, and else 0.

        A chain of peaks must join all detectors, each in its place and no wider than expected.
        """
        sigma_ps, delays_ps = expected.window.sigma_ps, [*expected.a_ps, *expected.b_ps]
        rows, peaks = [], []
        for row, late_ps in self._each():
            centre_ps = float(row @ delays_ps) + expected.shift_ps
            seen = windows(late_ps, centre_ps, 2.5 * sigma_ps, self._reach_ps, self._comb_ps)
            highest = highest_peak(late_ps[:_MOST_A_PEAK], self._reach_ps, self._comb_ps)
            if highest.surprise > _FOUND and abs(highest.centre_ps - centre_ps) > 3 * sigma_ps:
                return 0
            if seen.surprise > _SEEN_AGAIN:
                (peak,) = moments([late_ps], [centre_ps], sigma_ps, self._reach_ps, self._comb_ps)
                is_off = abs(peak.centre_ps - centre_ps) > 0.3 * sigma_ps + 3 * peak.centre_error_ps
                if is_off or peak.variance_ps2 - 3 * peak.error_ps2 > 1.1 * sigma_ps**2:
                    return 0
                rows.append(row != 0)
                peaks.append(peak)
        pairs = sum(peak.pairs for peak in peaks)
        if pairs < _PAIRS_TO_CONFIRM or not _linked(np.array(rows), np.flatnonzero(rows[0])).all():
            return 0
        variance_ps2 = sum(peak.pairs * peak.variance_ps2 for peak in peaks) / pairs
        return pairs if variance_ps2 < 1.5 * sigma_ps**2 else 0

    def _each(self) -> Iterator[tuple[Reals, Times]]:
        """Yield each two detectors' differences, with a row that is −1 at A's and +1 at B's."""
        own, theirs = self._detectors
        both = self._in_a.astype(np.intp) * theirs + self._in_b
        for code in np.flatnonzero(np.bincount(both)):
            row = np.zeros(own + theirs)
            row[code // theirs], row[own + code % theirs] = -1, 1
            yield row, self._late_ps[both == code]


def _linked(touches: Bits, start: Indices) -> Bits:
    """Return the detectors that a chain of peaks joins to those of the strongest one."""
    linked = np.zeros(touches.shape[1], dtype=np.bool_)
    linked[start] = True
    for _ in linked:
        linked |= touches[touches[:, linked].any(axis=1)].any(axis=0)
    return linked
