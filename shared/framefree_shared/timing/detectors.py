"""Each detector's delay, echo and dead time, found once from clicks that are not counted."""

import math
from dataclasses import dataclass

import numpy as np

from framefree_shared.timing.clicks import Bits, Clicks
from framefree_shared.timing.clock import Clock
from framefree_shared.timing.coincidences import Indices, differences
from framefree_shared.timing.peaks import CERTAIN, highest_peak
from framefree_shared.timing.widths import Window, moments, window_for

# Above this share of dead time, the detectors are saturated.
MOST_DEAD_SHARE = 0.3
# A hold-off that rests on a few clicks' gaps may cost this share of the time. Above it, a
# dead time shows clearly in a busy detector.
_CHEAP_SHARE = 0.01
MAX_DELAY_PS = 150_000
_ECHO_BIN_PS = 2000
_LONGEST_ECHO_PS = 2_000_000
# Afterpulses and a pulsed pump stay well below this share of the clicks in one bin.
_LEAST_ECHO = 0.05


@dataclass(frozen=True)
class Delays:
    """The delay of each detector on two sides, and the coincidence window that then fits."""

    a_ps: list[int]  # relative to each side's first detector
    b_ps: list[int]
    shift_ps: int  # what the clock's offset must gain for the peak to lie at zero
    window: Window
    unknown: list[tuple[int, int]]  # (side, detector) of those that showed no peak


def hold_off_ps(clicks: Clicks) -> int:
    """Return how long after a click its echo may come, or 0 if no detector has one."""
    longest_ps = 0
    for channel in np.flatnonzero(np.bincount(clicks.channels)):
        gaps = np.diff(clicks.times_ps[clicks.channels == channel])
        counts = np.bincount(gaps[gaps < _LONGEST_ECHO_PS] // _ECHO_BIN_PS, minlength=1)
        by_chance = len(gaps) ** 2 * _ECHO_BIN_PS / max(1, int(gaps.sum()))
        if counts.max() > _LEAST_ECHO * len(gaps) + by_chance + 10:
            last = np.flatnonzero(counts > by_chance + counts.max() / 50)[-1]
            longest_ps = max(longest_ps, (int(last) + 2) * _ECHO_BIN_PS)
    return longest_ps


def dead_time_ps(clicks: Clicks) -> int:
    """Return the longest of the busy detectors' dead times, seen in their shortest gaps."""
    counts, longest_ps = np.bincount(clicks.channels), 0
    for channel in np.flatnonzero(counts > _busy_count(clicks)):
        gaps = np.diff(clicks.times_ps[clicks.channels == channel])
        # Gaps are evenly dense just past the dead time. The very shortest could be a glitch.
        first_ps, second_ps = np.quantile(gaps, (0.01, 0.02))
        longest_ps = max(longest_ps, round(2 * first_ps - second_ps))
    return longest_ps


def blind_ps(clicks: Clicks, echo_ps: int) -> int:
    """Return a time that is at least every detector's dead time, at any count rate.

    However rarely a detector is dead by chance, a polarised pulse just before each pair would
    blind it by design. No gap is shorter than the dead time, so a short one bounds it from above.
    """
    counts, longest_ps = np.bincount(clicks.channels), 0
    for channel in np.flatnonzero(counts > 1):
        gaps = np.diff(clicks.times_ps[clicks.channels == channel])
        gaps = np.sort(gaps[gaps > echo_ps])
        # One gap in a thousand may be a glitch.
        gap_ps = int(gaps[len(gaps) // 1000]) if len(gaps) else 0
        if counts[channel] <= _busy_count(clicks):
            gap_ps = min(gap_ps, round(_CHEAP_SHARE * int(np.ptp(clicks.times_ps)) / len(clicks)))
        longest_ps = max(longest_ps, gap_ps)
    return max(longest_ps, dead_time_ps(clicks) if dead_share(clicks) > _CHEAP_SHARE else 0)


def _busy_count(clicks: Clicks) -> float:
    """Return how many clicks a detector needs for its gaps to show its dead time."""
    return max(1000, len(clicks) / 20)


def dead_share(clicks: Clicks) -> float:
    """Return the share of the time that lies within the dead time after a click."""
    span_ps = int(np.ptp(clicks.times_ps)) if len(clicks) else 0
    return dead_time_ps(clicks) * len(clicks) / max(span_ps, 1)


def find_delays(
    clicks_a: Clicks, clicks_b: Clicks, clock: Clock, detectors: tuple[int, int]
) -> Delays | None:
    """Return each detector's delay, or None if no two detectors show a coincidence peak.

    Each two detectors' peak lies at B's delay minus A's, so the peaks form a linear system.
    """
    b_by_a = clock.all_to_a(clicks_b.times_ps)
    at_a, at_b = differences(clicks_a.times_ps, b_by_a, 2 * MAX_DELAY_PS)
    in_a, in_b = clicks_a.channels[at_a], clicks_b.channels[at_b]
    late_ps = b_by_a[at_b] - clicks_a.times_ps[at_a]
    rows, peaks, weights = [], [], []
    both = in_a.astype(np.intp) * detectors[1] + in_b
    for code in np.flatnonzero(np.bincount(both)):
        own_ps = late_ps[both == code]
        peak = highest_peak(own_ps[:50_000], 2 * MAX_DELAY_PS)
        if peak.surprise > CERTAIN:
            row = np.zeros(sum(detectors))
            row[code // detectors[1]], row[detectors[0] + code % detectors[1]] = -1, 1
            rows.append(row)
            peaks.append(moments(own_ps, 2 * MAX_DELAY_PS, peak.centre_ps, peak.half_width_ps))
            weights.append(math.sqrt(peak.pairs) / peak.half_width_ps)
    if not rows:
        return None
    system = np.array(rows) * np.c_[weights]
    centres = [each.centre_ps for each in peaks]
    delays = np.linalg.lstsq(system, np.multiply(centres, weights), rcond=1e-9)[0]
    a, b = np.split(delays, [detectors[0]])
    aligned = late_ps - b[in_b] + a[in_a]
    peak = highest_peak(aligned[:: 1 + len(aligned) // 100_000], 2 * MAX_DELAY_PS)
    centre_ps = moments(aligned, 2 * MAX_DELAY_PS, peak.centre_ps, peak.half_width_ps).centre_ps

    strongest = np.flatnonzero(rows[int(np.argmax(weights))])
    linked = _linked(np.array(rows) != 0, strongest)
    first_a, first_b = (int(np.argmax(side)) for side in np.split(linked, [detectors[0]]))
    relative = np.where(linked, np.concatenate([a - a[first_a], b - b[first_b]]), 0)
    of_a, of_b = np.split(np.eye(len(linked))[linked], [linked[: detectors[0]].sum()])
    every_two = (of_a[:, np.newaxis] + of_b).reshape(-1, len(linked))
    return Delays(
        a_ps=[round(delay) for delay in relative[: detectors[0]]],
        b_ps=[round(delay) for delay in relative[detectors[0] :]],
        shift_ps=round(b[first_b] - a[first_a] + centre_ps),
        window=window_for(peaks, np.abs(rows), every_two),
        unknown=[
            (0, int(n)) if n < detectors[0] else (1, int(n) - detectors[0])
            for n in np.flatnonzero(~linked)
        ],
    )


def _linked(touches: Bits, start: Indices) -> Bits:
    """Return the detectors that a chain of peaks joins to those of the strongest one."""
    linked = np.zeros(touches.shape[1], dtype=np.bool_)
    linked[start] = True
    for _ in linked:
        linked |= touches[touches[:, linked].any(axis=1)].any(axis=0)
    return linked
