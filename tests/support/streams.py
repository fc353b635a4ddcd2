"""Synthetic click streams, made without the product's simulator."""

import numpy as np

from framefree_shared.options import DeclaredClocks
from framefree_shared.timing.clicks import Clicks
from framefree_shared.timing.pipeline import RECORDED, Locked, Pipeline
from framefree_shared.timing.recorded_link import first_lock
from framefree_shared.timing.recording import TagRecording

SECOND = 10**12


def poisson_times(rng, rate_hz, seconds):
    gaps = rng.standard_exponential(rng.poisson(rate_hz * seconds) + 1).cumsum()
    return gaps[:-1] * (seconds * SECOND / gaps[-1])


def random_walk(rng, ppb, seconds):
    """The offset, in ps at each time in seconds, of a clock whose rate walks so far in √s."""
    knots = np.arange(0, seconds + 2, 0.05)
    rates = np.cumsum(rng.normal(0, 1e-9 * ppb * np.sqrt(0.05), len(knots)))
    offsets_ps = np.cumsum(rates) * 0.05 * SECOND
    return lambda t_s: np.interp(t_s, knots, offsets_ps)


def streams(
    rng,
    seconds=3.0,
    pairs_hz=10_000,
    singles_hz=200_000,
    late_s=0.0,
    offset_ps=0,
    drift=0.0,
    wander=None,
    jitter_ps=212,
    pump_period_ps=None,
    pulsed_share=1.0,
):
    """B begins `late_s` after A; they have `seconds` in common. B reads t + offset + drift·t.

    `singles_hz` is one rate or two. With a pulsed pump, `pulsed_share` of the unpaired clicks come
    with its pulses too.
    """

    def emitted(rate_hz):
        times = poisson_times(rng, rate_hz, end)
        return np.rint(times / pump_period_ps) * pump_period_ps if pump_period_ps else times

    end = seconds + abs(late_s)
    pair_times, sides = emitted(pairs_hz), []
    for begin, rate_hz in zip((-late_s, late_s), np.broadcast_to(singles_hz, 2), strict=True):
        alone_hz = rate_hz - pairs_hz
        pulsed_hz = pulsed_share * alone_hz if pump_period_ps else 0
        photons = np.concatenate([pair_times, emitted(pulsed_hz)])
        photons += rng.normal(0, jitter_ps, len(photons))
        times = np.concatenate([photons, poisson_times(rng, alone_hz - pulsed_hz, end)])
        times.sort(kind="stable")
        sides.append(times[times > max(begin, 0) * SECOND])
    a, b = sides
    b = b * (1 + drift) + (wander(b / SECOND) if wander else 0)
    return a.astype(np.int64), np.sort(b.astype(np.int64), kind="stable") + offset_ps


def with_marker(times, period_ps, phase_ps=0):
    """The clicks, with a periodic marker among them."""
    marker = np.arange(times[0] + phase_ps, times[-1], period_ps).astype(np.int64)
    return np.sort(np.concatenate([times, marker]), kind="stable")


def stream_of(times, channels=None, seed=1):
    """A recording, in pieces as a file gives them."""
    clicks = Clicks(times, np.zeros(len(times), np.uint8) if channels is None else channels)
    return TagRecording((clicks[at : at + 2**18] for at in range(0, len(times), 2**18)), seed)


def lock_of(a, b, **declared):
    """The lock that `match` finds first, or None."""
    found = first_lock(Pipeline(RECORDED), stream_of(a), stream_of(b), DeclaredClocks(**declared))
    return found.locks[0] if isinstance(found, Locked) else None


def error_ps(clock, a_ps, offset_ps, drift):
    return abs(clock.offset_at(int(a_ps)) - offset_ps - round(drift * int(a_ps)))
