"""Each detector's delay, from the coincidence peaks of every two detectors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from framefree_shared.quantum.pauli import Reals
from framefree_shared.timing.clicks import Bits, Clicks, Times
from framefree_shared.timing.coincidences import Indices, differences
from framefree_shared.timing.peak_sets import PeakSet, peak_set
from framefree_shared.timing.peaks import Peak, highest_peak, peak_windows, with_teeth
from framefree_shared.timing.periods import tick_of
from framefree_shared.timing.widths import Moments, Window, moments, moments_of_peaks, window_for

MAX_DELAY_PS = 150_000
# The surprise that a peak needs: anywhere in reach, and at a place that is known beforehand.
_FOUND, _CERTAIN, _SEEN_AGAIN = 12.0, 25.0, 6.0
_MOST_A_PEAK = 50_000
_PARTS, _SEEN_IN_A_PART = 5, 8.0
_LEAST_SLACK_PS = 50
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
    # The unknown detectors, and any that no chain of peaks joins to the strongest one. Their own
    # peaks are in place, but it is not known how much of their delay lies on which side.
    unlinked: list[tuple[int, int]] = field(default_factory=list)
    is_consistent: bool = True  # whether one delay for each detector explains all the peaks
    peaks: PeakSet = field(default_factory=PeakSet)  # if two detectors show more than one

    @property
    def apart(self) -> list[tuple[int, int]]:
        """The detectors whose only peaks are with each other.

        Pairs between them and the others may lie beyond reach. Losing just those would look like
        perfect correlation.
        """
        return [detector for detector in self.unlinked if detector not in self.unknown]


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
        a_ps, b_ps = np.take(delays.a_ps, self._in_a), np.take(delays.b_ps, self._in_b)
        late_ps, window_ps = self._late_ps - b_ps + a_ps - delays.shift_ps, delays.window.usual_ps
        at_ps = np.sort((self._a_ps - a_ps)[2 * np.abs(late_ps) <= window_ps])
        return float(1 + np.count_nonzero(np.diff(at_ps) > window_ps)) / max(len(at_ps), 1)

    def delays(self) -> Delays | None:
        """Return each detector's delay, or None if no two detectors show a coincidence peak.

        Each two detectors' peak lies at B's delay minus A's, so the peaks form a linear system.
        """
        delays = self._delays(_FOUND)
        if delays and not delays.is_consistent:  # a weak peak can be noise, or badly placed
            return self._delays(_CERTAIN) or delays
        return delays

    def _delays(self, least_surprise: float) -> Delays | None:
        """Solve for the delays by weighted least squares, from the peaks of this surprise."""
        rows, lates_ps, ats_ps, rough = [], [], [], []
        for row, late_ps, is_pair in self._by_detectors():
            peak = highest_peak(late_ps[:_MOST_A_PEAK], self._reach_ps, self._comb_ps)
            if peak.surprise > least_surprise:
                rows.append(row)
                lates_ps.append(late_ps)
                ats_ps.append(self._a_ps[is_pair])
                rough.append(peak)
        if not rows:
            return None
        peaks, several = self._one_peak_each(lates_ps, ats_ps, rough)
        weights = [math.sqrt(peak.pairs / (peak.variance_ps2 + 1)) for peak in peaks]
        system, size = np.array(rows), self._detectors[0]
        centres = np.array([peak.centre_ps for peak in peaks])
        is_b = np.arange(len(rows[0])) >= size
        strongest = int(np.argmax(weights))
        # Of all solutions this is the smallest, so what the peaks leave open stays near zero.
        wanted = (centres - centres[strongest]) * weights
        delays = np.linalg.lstsq(system * np.c_[weights], wanted, rcond=1e-9)[0]
        has_peak = np.abs(system).sum(axis=0) > 0
        linked = _linked(system != 0, np.flatnonzero(rows[strongest]))
        misses_ps = np.abs(system @ delays - centres + centres[strongest])
        slacks_ps = [math.sqrt(p.variance_ps2) + 5 * p.centre_error_ps for p in peaks]
        is_placed = self._line_up_combs(delays, centres[strongest], system != 0, linked) | has_peak
        first_a, first_b = (delays[np.argmax(has_peak & side)] for side in (~is_b, is_b))
        relative = np.where(is_placed, delays - np.where(is_b, first_b, first_a), 0)
        of_a, of_b = (np.eye(len(linked))[linked & side] for side in (~is_b, is_b))
        every_two = (of_a[:, np.newaxis] + of_b).reshape(-1, len(linked))

        window = window_for(peaks, np.abs(system), every_two).within(several.widest_window_ps)

        def named(chosen: Bits) -> list[tuple[int, int]]:
            return [(0, n) if n < size else (1, n - size) for n in np.flatnonzero(chosen).tolist()]

        return Delays(
            a_ps=[round(delay) for delay in relative[:size]],
            b_ps=[round(delay) for delay in relative[size:]],
            shift_ps=round(centres[strongest] + first_b - first_a),
            window=window,
            unknown=named(~has_peak),
            pairs=sum(peak.pairs for peak in peaks),
            unlinked=named(~linked),
            is_consistent=bool((misses_ps <= np.add(slacks_ps, _LEAST_SLACK_PS)).all()),
            peaks=several.outside(window.usual_ps),
        )

    def _one_peak_each(
        self, lates_ps: list[Times], ats_ps: list[Times], rough: list[Peak]
    ) -> tuple[list[Moments], PeakSet]:
        """Refine each two detectors' peak. If they show several, take the same one for all."""
        reach_ps, comb_ps = self._reach_ps, self._comb_ps
        at_ps, tick_ps = np.concatenate(ats_ps), tick_of(max(ats_ps, key=len))

        def around(peaks: list[Moments]) -> PeakSet:
            each = zip(lates_ps, peaks, strict=True)
            pooled_ps = np.concatenate([ps - peak.centre_ps for ps, peak in each], dtype=np.float64)
            return peak_set(pooled_ps, at_ps, reach_ps, comb_ps, tick_ps)

        peaks = moments_of_peaks(lates_ps, rough, reach_ps, comb_ps)
        if not (several := around(peaks)).are_rivals:
            return peaks, several
        earliest = [several.earliest(late_ps, reach_ps, comb_ps) for late_ps in lates_ps]
        alone_ps = list(map(several.without_neighbours, lates_ps, earliest))
        peaks = moments_of_peaks(alone_ps, earliest, reach_ps, comb_ps)
        return peaks, aligned if (aligned := around(peaks)).are_rivals else several

    def _line_up_combs(
        self, delays_ps: Reals, shift_ps: float, touches: Bits, linked: Bits
    ) -> Bits:
        """Move each unlinked group of detectors so that its comb lines up. Return which were moved.

        Otherwise the window would keep a tooth for some outcomes and miss it for others, which
        imitates correlation.
        """
        is_open, is_moved = ~linked, np.zeros_like(linked)
        if not self._comb_ps:
            return is_moved
        in_a, in_b = self._in_a, self._in_b.astype(np.intp) + self._detectors[0]
        for detector in np.unique(np.r_[in_a, in_b]):
            if not is_open[detector]:
                continue
            group = _linked(touches, np.array([detector]))
            is_open &= ~group
            # The group's lateness counts as it is at B, and reversed at A.
            signs = (linked[in_a] & group[in_b]).astype(np.int8) - (group[in_a] & linked[in_b])
            late_ps = (self._late_ps - shift_ps - delays_ps[in_b] + delays_ps[in_a])[signs != 0]
            phasor = np.exp(1j * math.tau * signs[signs != 0] * late_ps / self._comb_ps).sum()
            if abs(phasor) ** 2 > _SEEN_AGAIN * len(late_ps):
                delays_ps[group] += np.angle(phasor) * self._comb_ps / math.tau
                is_moved |= group
        return is_moved

    def stretch_without_jump(self) -> tuple[int, int] | None:
        """If the strongest peak jumps, return the longest time by A's clock in which it does not.

        Peaks from before and after a jump would add up to wrong delays.
        """
        peaks = [
            (highest_peak(late_ps[:_MOST_A_PEAK], self._reach_ps, self._comb_ps), is_pair)
            for _, late_ps, is_pair in self._by_detectors()
        ]
        if not peaks:
            return None
        whole, is_pair = max(peaks, key=lambda each: each[0].surprise)
        at_ps, late_ps = self._a_ps[is_pair], self._late_ps[is_pair]
        edges_ps = np.linspace(0, np.ptp(at_ps) + 1, _PARTS + 1).astype(np.int64) + at_ps.min()
        runs: list[tuple[Peak, list[int]]] = []
        for part in range(_PARTS):
            is_in = (at_ps >= edges_ps[part]) & (at_ps < edges_ps[part + 1])
            peak = highest_peak(late_ps[is_in][:_MOST_A_PEAK], self._reach_ps, self._comb_ps)
            if peak.surprise > _SEEN_IN_A_PART and peak.pairs > whole.pairs / _PARTS / 4:
                last = runs[-1][0] if runs else None
                apart_ps = abs(peak.centre_ps - last.centre_ps) if last else math.inf
                if last and apart_ps < last.half_width_ps + peak.half_width_ps + _LEAST_SLACK_PS:
                    runs[-1][1].append(part)
                else:
                    runs.append((peak, [part]))
        if len(runs) < 2:
            return None
        parts = max(reversed([parts for _, parts in runs]), key=len)
        # The jump lies within half a part of the run's ends.
        half_ps = int(edges_ps[1] - edges_ps[0]) // 2 if len(parts) > 1 else 0
        start_ps = int(edges_ps[parts[0]]) + (half_ps if parts[0] > 0 else 0)
        stop_ps = int(edges_ps[parts[-1] + 1]) - (half_ps if parts[-1] < _PARTS - 1 else 0)
        return start_ps, stop_ps

    def confirmed_pairs(self, expected: Delays) -> float:
        """Return the number of pairs if they confirm these delays and this window, and else 0.

        A chain of peaks must join all detectors, each in its place and no wider than expected.
        """
        sigma_ps, delays_ps = expected.window.sigma_ps, [*expected.a_ps, *expected.b_ps]
        rows, peaks = [], []
        for row, late_ps, _ in self._by_detectors():
            centre_ps = float(row @ delays_ps) + expected.shift_ps
            seen = peak_windows(late_ps, centre_ps, 2.5 * sigma_ps, self._reach_ps, self._comb_ps)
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

    def _by_detectors(self) -> Iterator[tuple[Reals, Times, Bits]]:
        """Yield, for each two detectors, their row, their differences, and which of all those are.

        The row is −1 at A's detector and +1 at B's.
        """
        at_a, at_b = self._detectors
        both = self._in_a.astype(np.intp) * at_b + self._in_b
        for code in np.flatnonzero(np.bincount(both)):
            row = np.zeros(at_a + at_b)
            row[code // at_b], row[at_a + code % at_b] = -1, 1
            is_pair = both == code
            yield row, self._late_ps[is_pair], is_pair


def _linked(touches: Bits, start: Indices) -> Bits:
    """Return the detectors that a chain of peaks joins to those in `start`."""
    linked = np.zeros(touches.shape[1], dtype=np.bool_)
    linked[start] = True
    for _ in linked:
        linked |= touches[touches[:, linked].any(axis=1)].any(axis=0)
    return linked
