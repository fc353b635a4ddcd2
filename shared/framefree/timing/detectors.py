"""Each detector's delay and echo, found once from clicks that are not counted."""

import math
from dataclasses import dataclass

import numpy as np

from framefree.quantum.pauli import Reals
from framefree.timing.clicks import Bits, Clicks, Times
from framefree.timing.clock import Clock
from framefree.timing.coincidences import Indices, differences
from framefree.timing.peaks import CERTAIN, LEAST_WIDTH_PS, highest_peak

# Two detectors that clicked together are dead together, which favours some outcomes. Below the
# first share that is negligible. Above the second, the detectors are saturated.
NOTABLE_DEAD_SHARE, MOST_DEAD_SHARE = 0.01, 0.3
MAX_DELAY_PS = 150_000
_ECHO_BIN_PS = 2000
_LONGEST_ECHO_PS = 2_000_000
# Afterpulses and a pulsed pump stay well below this share of the clicks in one bin.
_LEAST_ECHO = 0.05
# At ±3σ a window loses 0.3% of the pairs, so a delay that is a little wrong hardly matters.
_WINDOW_SIGMAS = 6.0


@dataclass(frozen=True)
class Delays:
    a_ps: list[int]  # relative to each side's first detector
    b_ps: list[int]
    shift_ps: int  # what the clock's offset must gain for the peak to lie at zero
    window_ps: int
    unknown: list[tuple[int, int]]  # (side, detector) of those that showed no peak


def hold_off_ps(clicks: Clicks) -> int:
    """How long after a click its echo may come, or 0 if no detector has one."""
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
    """The longest of the busy detectors' dead times, seen in their shortest gaps."""
    counts, longest_ps = np.bincount(clicks.channels), 0
    for channel in np.flatnonzero(counts > max(1000, len(clicks) / 20)):
        gaps = np.diff(clicks.times_ps[clicks.channels == channel])
        # Gaps are evenly dense just past the dead time. The very shortest could be a glitch.
        first_ps, second_ps = np.quantile(gaps, (0.01, 0.02))
        longest_ps = max(longest_ps, round(2 * first_ps - second_ps))
    return longest_ps


def dead_share(clicks: Clicks) -> float:
    """Of the time, how much follows a click within the dead time."""
    span_ps = int(np.ptp(clicks.times_ps)) if len(clicks) else 0
    return dead_time_ps(clicks) * len(clicks) / max(span_ps, 1)


def find_delays(
    clicks_a: Clicks, clicks_b: Clicks, clock: Clock, detectors: tuple[int, int]
) -> Delays | None:
    """Each two detectors' peak lies at B's delay minus A's, so the peaks form a linear system."""
    b_by_a = clock.all_to_a(clicks_b.times_ps)
    at_a, at_b = differences(clicks_a.times_ps, b_by_a, 2 * MAX_DELAY_PS)
    in_a, in_b = clicks_a.channels[at_a], clicks_b.channels[at_b]
    late_ps = b_by_a[at_b] - clicks_a.times_ps[at_a]
    rows, centres, weights = [], [], []
    both = in_a.astype(np.intp) * detectors[1] + in_b
    for code in np.flatnonzero(np.bincount(both)):
        peak = highest_peak(late_ps[both == code][:50_000], 2 * MAX_DELAY_PS)
        if peak.surprise > CERTAIN:
            row = np.zeros(sum(detectors))
            row[code // detectors[1]], row[detectors[0] + code % detectors[1]] = -1, 1
            rows.append(row)
            centres.append(_moments(late_ps[both == code], peak.centre_ps, peak.half_width_ps)[0])
            weights.append(math.sqrt(peak.pairs) / peak.half_width_ps)
    if not rows:
        return None
    system = np.array(rows) * np.c_[weights]
    delays = np.linalg.lstsq(system, np.multiply(centres, weights), rcond=1e-9)[0]
    a, b = np.split(delays, [detectors[0]])
    aligned = late_ps - b[in_b] + a[in_a]
    peak = highest_peak(aligned[:: 1 + len(aligned) // 100_000], 2 * MAX_DELAY_PS)
    centre_ps, sigma_ps = _moments(aligned, peak.centre_ps, peak.half_width_ps)

    strongest = np.flatnonzero(rows[int(np.argmax(weights))])
    linked = _linked(np.array(rows) != 0, strongest)
    first_a, first_b = (int(np.argmax(side)) for side in np.split(linked, [detectors[0]]))
    relative = np.where(linked, np.concatenate([a - a[first_a], b - b[first_b]]), 0)
    return Delays(
        a_ps=[round(delay) for delay in relative[: detectors[0]]],
        b_ps=[round(delay) for delay in relative[detectors[0] :]],
        shift_ps=round(b[first_b] - a[first_a] + centre_ps),
        window_ps=2 * math.ceil(max(_WINDOW_SIGMAS * sigma_ps / 2, LEAST_WIDTH_PS)),
        unknown=[
            (0, int(n)) if n < detectors[0] else (1, int(n) - detectors[0])
            for n in np.flatnonzero(~linked)
        ],
    )


def _linked(touches: Bits, start: Indices) -> Bits:
    """The detectors that a chain of peaks joins to those of the strongest one."""
    linked = np.zeros(touches.shape[1], dtype=np.bool_)
    linked[start] = True
    for _ in linked:
        linked |= touches[touches[:, linked].any(axis=1)].any(axis=0)
    return linked


def _moments(late_ps: Times | Reals, centre_ps: float, half_width_ps: float) -> tuple[float, float]:
    """The peak's mean and standard deviation, with the flat background taken off."""
    sigma_ps = half_width_ps
    for _ in range(4):
        reach_ps = min(3.5 * sigma_ps + LEAST_WIDTH_PS, MAX_DELAY_PS)
        inside = late_ps[np.abs(late_ps - centre_ps) <= reach_ps] - centre_ps
        flat = (len(late_ps) - len(inside)) * reach_ps / (2 * MAX_DELAY_PS - reach_ps)
        pairs = max(len(inside) - flat, 1.0)
        variance = (np.sum(inside**2) - flat * reach_ps**2 / 3) / pairs
        centre_ps += float(np.clip(inside.sum() / pairs, -sigma_ps, sigma_ps))
        sigma_ps = float(
            np.clip(math.sqrt(max(variance, 0)), half_width_ps / 10, 2 * half_width_ps)
        )
    return centre_ps, sigma_ps
