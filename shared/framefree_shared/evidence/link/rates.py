"""Count rates and the clocks, from what the parties signed while they counted."""

import math
from dataclasses import dataclass

from framefree_shared.evidence.link.norms import ONE_FORM_SIGMAS, Interval

_PS_PER_S = 1e12
_TEETH = 8
# A rate is fitted over at least this long, and a fit that held the peak is within its window.
_DRIFT_BASE_PS = 0.5 * _PS_PER_S


@dataclass
class Traffic:
    """Sums over a two-party run's unfiltered slices."""

    length_ps: int = 0
    clicks_a: int = 0
    clicks_b: int = 0
    coincidences: int = 0
    products_per_ps: float = 0.0  # times the window, the accidental coincidences
    side_teeth: float | None = None  # with a pulsed pump, the accidental coincidences themselves

    def add(
        self, length_ps: int, clicks: tuple[int, int], coincidences: int, side_teeth: float | None
    ) -> None:
        """Add one slice, with each party's number of clicks."""
        clicks_a, clicks_b = clicks
        if side_teeth is not None:
            self.side_teeth = (self.side_teeth or 0) + side_teeth
        self.length_ps += length_ps
        self.clicks_a += clicks_a
        self.clicks_b += clicks_b
        self.coincidences += coincidences
        self.products_per_ps += clicks_a * clicks_b / length_ps


def rate_interval(count: float, length_ps: float) -> Interval:
    """Return the rate in Hz, with the score interval of a Poisson count widened by half a count."""
    half = ONE_FORM_SIGMAS / 2
    low = max(math.sqrt(max(count - 0.5, 0) + half**2) - half, 0) ** 2
    high = (math.sqrt(count + 0.5 + half**2) + half) ** 2
    return Interval(low, count, high).through(lambda n: n * _PS_PER_S / length_ps)


def rate_intervals(traffic: Traffic, window_ps: int) -> dict[str, Interval]:
    """Return the rates of singles, coincidences and accidentals, and the heralding efficiencies."""
    a, b, both = (
        rate_interval(count, traffic.length_ps)
        for count in (traffic.clicks_a, traffic.clicks_b, traffic.coincidences)
    )
    intervals = {"singles_a_hz": a, "singles_b_hz": b, "coincidences_hz": both}
    if not (a.best and b.best):
        return intervals
    chance_hz = traffic.products_per_ps * window_ps * _PS_PER_S / traffic.length_ps
    chance = Interval(*(chance_hz * p * q / (a.best * b.best) for p, q in zip(a, b, strict=True)))
    if traffic.side_teeth is not None:  # it is the mean of at least this many teeth
        chance = rate_interval(_TEETH * traffic.side_teeth, _TEETH * traffic.length_ps)
    true = Interval(both.low - chance.high, both.best - chance.best, both.high - chance.low)
    # A party's efficiency is the share of the other's clicks that it answers.
    for name, other in (("heralding_a", b), ("heralding_b", a)):
        shares = (pairs / clicks for pairs, clicks in zip(true, reversed(other), strict=True))
        intervals[name] = Interval(*(min(max(share, 0.0), 1.0) for share in shares))
    return intervals | {"accidentals_hz": chance}


def clock_intervals(offset_ps: int, drift_ppm: float, window_ps: int) -> dict[str, Interval]:
    """Return the clocks' offset and drift, with the uncertainty that the window leaves."""
    doubt_ppm = 1e6 * window_ps / _DRIFT_BASE_PS
    return {
        "clock_offset_ps": Interval(
            offset_ps - window_ps // 2, offset_ps, offset_ps + window_ps // 2
        ),
        "clock_drift_ppm": Interval(drift_ppm - doubt_ppm, drift_ppm, drift_ppm + doubt_ppm),
    }
