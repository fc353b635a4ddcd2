"""Corrections that turn a party's raw clicks into those that may be counted."""

from collections.abc import Sequence

import numpy as np

from framefree_shared.timing.clicks import Bits, Channels, Clicks
from framefree_shared.timing.coincidences import Indices, differences


def undelayed(clicks: Clicks, delays_ps: Sequence[int]) -> Clicks:
    """Take each detector's delay out of its clicks."""
    if not any(delays_ps):
        return clicks
    shifts = np.asarray(delays_ps, dtype=np.int64).take(clicks.channels)
    return Clicks(clicks.times_ps - shifts, clicks.channels).in_order()


def without_echoes(clicks: Clicks, echo_ps: int) -> Clicks:
    """Drop each click that follows one of its own detector within `echo_ps`.

    This is for calibration only. While the delays are unknown, a hold-off across detectors would
    hide the slower one behind the faster whenever both click.
    """
    if not echo_ps:
        return clicks
    kept = np.ones(len(clicks), dtype=np.bool_)
    for channel in np.flatnonzero(np.bincount(clicks.channels)):
        indices = np.flatnonzero(clicks.channels == channel)
        kept[indices[1:]] = np.diff(clicks.times_ps[indices]) > echo_ps
    return clicks[kept]


def corrected_tags(
    clicks: Clicks,
    hold_off_ps: int,
    double_ps: int,
    rng: np.random.Generator,
    keep: Sequence[float] = (),
) -> Clicks:
    """Apply the hold-off and merge double clicks, once the delays are out.

    Every click silences all detectors for the hold-off, so survival does not depend on the
    detector. Clicks of other detectors within `double_ps` of a survivor merge with it, and the
    outcome is drawn from those that fired: discarding them would keep only the most lopsided
    pulses of bright light, which sharpens correlations.

    `keep` is the share of each detector's clicks that may give an outcome. The others still
    silence what follows, since their detector is dead all the same.
    """
    gaps = clicks.times_ps[1:] - clicks.times_ps[:-1]
    kept = np.ones(len(clicks), dtype=np.bool_)
    kept[1:] = gaps > max(hold_off_ps, double_ps)
    close = np.flatnonzero(gaps <= double_ps)
    firsts = close[kept[close]]
    spared = None
    if min(keep, default=1) < 1:
        shares = np.array(keep, dtype=np.float32).take(clicks.channels)
        spared = rng.random(len(clicks), dtype=np.float32) < shares
        kept &= spared
    if not len(firsts):
        return clicks if kept.all() else clicks[kept]

    firsts, drawn, is_double = _merged(clicks, firsts, double_ps, spared, rng)
    kept[firsts] = True
    survivors = clicks[kept]
    places = np.searchsorted(survivors.times_ps, clicks.times_ps[firsts])
    survivors.channels[places] = drawn
    doubles = np.zeros(len(survivors), dtype=np.bool_)
    doubles[places] = is_double
    return Clicks(survivors.times_ps, survivors.channels, doubles if is_double.any() else None)


def _merged(
    clicks: Clicks, firsts: Indices, double_ps: int, spared: Bits | None, rng: np.random.Generator
) -> tuple[Indices, Channels, Bits]:
    """Return each burst's first click, a detector drawn from it, and whether several fired.

    Only spared clicks count, so a burst without one is left out.
    """
    members, bursts = differences(clicks.times_ps, clicks.times_ps[firsts], double_ps)
    codes = bursts << 8 | clicks.channels[members]
    fired = np.unique(codes if spared is None else codes[spared[members]])
    bursts, begins, detectors = np.unique(fired >> 8, return_index=True, return_counts=True)
    drawn = fired[begins + rng.integers(detectors)] & 255
    return firsts[bursts], drawn.astype(np.uint8), detectors > 1
