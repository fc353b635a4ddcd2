"""Finding and following two clocks, on streams that the product's simulator has not made."""

import numpy as np
import pytest

from framefree_shared.options import DeclaredClocks
from framefree_shared.timing import lags
from framefree_shared.timing.clicks import Clicks
from framefree_shared.timing.clock import Clock, ClockEstimate, ClockRange
from framefree_shared.timing.coincidences import coincidences, near
from framefree_shared.timing.peak_search import Lock, Miss, find_lock
from framefree_shared.timing.periods import marker_periods_ps, pump_period_ps
from framefree_shared.timing.ranges import hints_of_pulses, range_of_readings, usual_range
from framefree_shared.timing.tracking import PeakShape, Tracker
from tests.support.streams import (
    SECOND,
    error_ps,
    lock_of,
    poisson_times,
    random_walk,
    streams,
    with_marker,
)

MS = 10**9


def one_channel(times):
    return Clicks(times, np.zeros(len(times), np.uint8))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_any_offset_and_drift_are_found_to_a_nanosecond(seed):
    rng = np.random.default_rng(seed)
    drift, offset_ps = rng.uniform(-1e-4, 1e-4), int(rng.integers(-(10**16), 10**16))
    a, b = streams(rng, late_s=rng.uniform(-1, 1), offset_ps=offset_ps, drift=drift)
    clock = lock_of(a, b).clock
    assert error_ps(clock, a[0], offset_ps, drift) < 1000
    assert clock.drift == pytest.approx(drift, abs=1e-9)


@pytest.mark.parametrize("late_s", [-0.3, 0.3])
def test_short_recordings_may_overlap_at_either_end(late_s):
    a, b = streams(np.random.default_rng(1), seconds=0.15, late_s=late_s, drift=3e-5)
    assert error_ps(lock_of(a, b).clock, max(a[0], b[0]), 0, 3e-5) < 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seconds", "pairs_hz", "singles_hz", "jitter_ps", "within_ppm"),
    [
        (0.5, 257, (2e6, 1500), 210, 0.001),
        (0.5, 257, (1500, 2e6), 210, 0.001),
        (1.3, 150, (101e3, 221e3), 150, 0.1),
        (26, 4, (5000, 5000), 35, 0.001),
    ],
)
def test_a_lossy_link_locks_on_a_few_hundred_pairs(
    seconds, pairs_hz, singles_hz, jitter_ps, within_ppm
):
    rng, drift = np.random.default_rng(2), -0.7e-6 * within_ppm
    a, b = streams(
        rng, seconds, pairs_hz, singles_hz, offset_ps=MS // 2, drift=drift, jitter_ps=jitter_ps
    )
    lock = lock_of(a, b, offset_within_s=1e-3, drift_within_ppm=within_ppm)
    assert error_ps(lock.clock, lock.clock.at_ps, MS // 2, drift) < 2 * jitter_ps
    assert lock.shape.pairs_per_s == pytest.approx(pairs_hz, rel=0.45)


@pytest.mark.parametrize("by_fft", [False, True])
@pytest.mark.parametrize("segments", [1, 16])
def test_both_methods_count_what_a_loop_over_the_differences_counts(by_fft, segments):
    bin_ps, drift = 10**6, 5e-6 * (segments > 1)
    a, b = streams(np.random.default_rng(3), 1, 400, 3000, offset_ps=123_456_789, drift=drift)
    accidentals = len(a) * len(b) * bin_ps / np.ptp(a)
    grid = lags.LagGrid(bin_ps, segments, -3000, 6000, by_fft, 2, accidentals)
    line = lags.best_lines(a, b, grid)[0]
    middle_ps = (b[0] + b[-1]) // 2
    late_ps = (b - line.drift * (b - middle_ps))[:, np.newaxis] - a
    count = np.sum(np.abs(late_ps - line.late_ps) < line.width_ps / 2)
    assert line.pairs + line.accidentals == pytest.approx(count, rel=0.2)
    assert count > 330
    assert line.late_ps == pytest.approx(123_456_789 + drift * middle_ps, abs=bin_ps)
    assert line.drift == pytest.approx(drift, abs=2e-6)


def test_unrelated_or_empty_streams_give_no_lock():
    a, b = streams(np.random.default_rng(1), seconds=0.3, pairs_hz=0, singles_hz=30_000)
    known = ClockRange(Clock(0, 0), 10 * MS, 1e-5)
    found = [find_lock(a, other, known, 0, 0.1) for other in (b, b[:0], b[:5])]
    assert [type(each) for each in found] == [Miss] * 3


def test_a_peak_that_only_the_searched_clicks_show_is_no_lock():
    a, b = streams(np.random.default_rng(2), seconds=0.5, singles_hz=(40_000, 30_000))
    known = ClockRange(Clock(0, 0), MS, 1e-6)
    assert isinstance(find_lock(a, b, known, 0, 0.1), Lock)
    moved = b + 5_000_000 * (b > 0.699 * b[-1])
    assert isinstance(find_lock(a, moved, known, 0, 0.1), Miss)


@pytest.mark.slow
@pytest.mark.parametrize("singles_hz", [(50_000, 400), (100_000, 100_000)])
def test_the_rate_that_a_miss_excludes_would_have_been_found(singles_hz):
    def search(seed, pairs_hz):
        a, b = streams(np.random.default_rng(seed), 2, pairs_hz, singles_hz, offset_ps=7 * MS)
        return find_lock(a, b, ClockRange(Clock(0, 0), 50 * MS, 110e-6), 0, 0.05)

    excluded_hz = search(0, 0).excluded_pairs_per_s
    assert sum(isinstance(search(seed, excluded_hz), Lock) for seed in range(6)) >= 5
    assert not any(isinstance(search(seed, excluded_hz / 4), Lock) for seed in range(3))


@pytest.mark.parametrize(
    ("period_ps", "singles_hz", "pulsed_share"),
    [(12_500, 2e5, 1), (13_157.9, 5000, 1), (1000, 1e6, 0.5), (1e6, 1e5, 0.1), (1e7, 2e4, 1)],
)
def test_a_pulsed_pump_shows_its_period(period_ps, singles_hz, pulsed_share):
    options = {"pump_period_ps": period_ps, "pulsed_share": pulsed_share, "jitter_ps": 100}
    a, _ = streams(np.random.default_rng(1), 1, 0, singles_hz, **options)
    assert pump_period_ps(one_channel(a)) == pytest.approx(period_ps, rel=2e-5)


@pytest.mark.parametrize("tick_ps", [1, 78.125, 125, 2000])
def test_steady_light_shows_no_period_whatever_the_tick_or_echo(tick_ps):
    times = poisson_times(np.random.default_rng(1), 300_000, 0.5)
    ticks = np.sort(np.r_[times, times[::10] + 40_000]) // tick_ps
    assert pump_period_ps(one_channel(np.rint(ticks * tick_ps).astype(np.int64))) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("period_ps", "pulsed_share"), [(12_500, 1), (100_000, 1), (10**6, 0.1), (3200, 0.5)]
)
def test_a_comb_is_no_peak_but_its_one_high_tooth_is(period_ps, pulsed_share):
    options = {"pump_period_ps": period_ps, "pulsed_share": pulsed_share, "offset_ps": 33_333}
    declared = {"offset_within_s": 1e-5, "drift_within_ppm": 0.01}
    rng = np.random.default_rng(4)
    assert lock_of(*streams(rng, 0.4, 0, 100_000, **options), **declared) is None
    lock = lock_of(*streams(rng, 0.4, 2000, 100_000, **options), **declared)
    assert error_ps(lock.clock, lock.clock.at_ps, 33_333, 0) < 300


@pytest.mark.parametrize("comb_ps", [0, 10**6 / 3])
def test_a_comb_that_was_missed_or_misjudged_gives_no_lock(comb_ps):
    a, b = streams(np.random.default_rng(4), 0.5, 0, 30_000, pump_period_ps=10**6)
    assert isinstance(find_lock(a, b, ClockRange(Clock(0, 0), MS, 1e-8), comb_ps, 0.1), Miss)


def test_a_marker_in_step_with_the_pump_does_not_hide_its_period():
    a, _ = streams(np.random.default_rng(1), 1, 0, 26_000, pump_period_ps=10**6, pulsed_share=0.5)
    a = with_marker(a, 10**8, 333_333 - a[0] % 10**6)
    assert pump_period_ps(one_channel(a)) == pytest.approx(10**6, rel=1e-4)


@pytest.mark.parametrize("rate_hz", [200, 10_000])
def test_a_marker_among_the_clicks_is_never_taken_for_photons(rate_hz):
    def sides(pairs_hz):
        a, b = streams(np.random.default_rng(5), 1, pairs_hz, 10_000, offset_ps=MS)
        return with_marker(a, SECOND / rate_hz), with_marker(b, SECOND / rate_hz, 460_000_000)

    known = ClockRange(Clock(0, 0), 10 * MS, 1e-7)
    assert isinstance(find_lock(*sides(0), known, 0, 0.1), Miss)
    lock = find_lock(*sides(150), known, 0, 0.1)
    assert error_ps(lock.clock, lock.clock.at_ps, MS, 0) < 300


def test_a_periodic_channel_is_told_from_detectors():
    rng = np.random.default_rng(6)
    both_edges = np.sort(np.r_[np.arange(0, SECOND, MS), np.arange(0, SECOND, MS) + 10**8])
    channels = [
        poisson_times(rng, 3, 3),
        poisson_times(rng, 50_000, 1),
        np.arange(3) * SECOND + rng.normal(0, 20_000, 3),
        np.delete(np.arange(0, 10**9, 10**5), [5, 77]),
        both_edges,
    ]
    numbers = np.repeat(np.arange(5, dtype=np.uint8), list(map(len, channels)))
    clicks = Clicks(np.concatenate(channels).astype(np.int64), numbers).in_order()
    assert marker_periods_ps(clicks) == pytest.approx({2: SECOND, 3: 10**5, 4: MS / 2}, rel=1e-6)


def test_a_pulse_each_second_gives_the_drift_and_the_offset():
    true = Clock(0, 5 * SECOND + 300 * MS, 42e-6)
    a = np.arange(1, 5) * SECOND
    b = true.all_to_b(a)[:-1] + np.array([20_000, -15_000, 5000])
    (hint,) = hints_of_pulses(ClockRange(Clock(0, 5 * SECOND + 270 * MS), 50 * MS, 110e-6), a, b)
    assert hint.agrees_with(ClockRange(true, 0, 0))
    assert abs(hint.clock.drift - true.drift) < hint.drift_within < 1e-7
    assert hint.offset_within_ps <= 2 * MS


def test_a_declared_offset_is_used_only_if_the_clocks_readings_allow_it():
    measured = range_of_readings((100 * MS, 160 * MS), (5000 * MS, 5050 * MS))
    assert measured.clock.offset_ps == 4895 * MS and measured.offset_within_ps >= 55 * MS
    right, wrong = (DeclaredClocks(offset_s=s, offset_within_s=1e-3) for s in (4.9, 0.0))
    assert usual_range(measured, right).offset_within_ps == MS
    assert usual_range(measured, wrong) == measured


def test_near_agrees_with_brute_force():
    rng = np.random.default_rng(7)
    few, many = (np.sort(rng.integers(10**5, size=size)) for size in (50, 3000))
    for times, others in ((few, many), (many, few)):
        expected = (np.abs(times[:, np.newaxis] - others) <= 20).any(axis=1)
        assert np.array_equal(near(times, others, 20), expected)


def followed(a, b, sigma_ps, pairs_hz, slice_s, comb_ps=0, most_wander=1e-7):
    """A tracker, and B's times by A's clock, after slices of this length."""
    start = ClockEstimate(Clock(0, 0), sigma_ps, 1e-11, most_wander)
    tracker, parts = Tracker(start, PeakShape(sigma_ps, pairs_hz, comb_ps), True), []
    for at_ps in range(0, int(b[-1]), step_ps := round(slice_s * SECOND)):
        own = b[slice(*np.searchsorted(b, (at_ps, at_ps + step_ps)))]
        parts.append(tracker.aligned(a, own, (at_ps, at_ps + step_ps)))
        if tracker.lost:
            break
    return tracker, np.sort(np.concatenate(parts))


@pytest.mark.parametrize(
    ("pairs_hz", "singles_hz", "jitter_ps", "wander_ppb", "seconds", "slice_s"),
    [(2, 8000, 35, 0.014, 200, 5), (250, 5000, 210, 0.014, 20, 0.08), (5000, 5e4, 210, 20, 5, 1)],
)
def test_the_tracker_keeps_the_pairs_and_learns_the_wander(
    pairs_hz, singles_hz, jitter_ps, wander_ppb, seconds, slice_s
):
    rng = np.random.default_rng(8)
    wander, sigma_ps = random_walk(rng, wander_ppb, seconds), 1.41 * jitter_ps
    a, b = streams(rng, seconds, pairs_hz, singles_hz, wander=wander, jitter_ps=jitter_ps)
    tracker, aligned = followed(a, b, sigma_ps, pairs_hz, slice_s, most_wander=3e-8 * wander_ppb)
    ideal = b - wander(b / SECOND).astype(np.int64)
    found, most = (len(coincidences([a, own], round(6 * sigma_ps))[0]) for own in (aligned, ideal))
    assert found > 0.95 * most
    assert 1 / 6 < tracker.estimate.wander / (1e-9 * wander_ppb) < 6


@pytest.mark.parametrize("jump_ps", [40_000, 37_500, 12_500])
def test_the_tracker_is_not_content_with_a_side_tooth(jump_ps):
    options = {"pump_period_ps": 12_500, "wander": lambda t_s: jump_ps * (t_s > 0.5)}
    a, b = streams(np.random.default_rng(9), 1, 20_000, 600_000, **options)
    tracker, aligned = followed(a, b, 300, 20_000, 0.25, 12_500, 1e-9)
    assert tracker.lost
    assert aligned[-1] == pytest.approx(SECOND / 2, rel=0.05)
