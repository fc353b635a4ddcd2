"""How wide a coincidence window must be to treat every two detectors alike.

A window that cuts their peaks unequally gives each joint outcome an efficiency of its own. That is
no product of two detector ratios, so it imitates correlation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from framefree_shared.quantum.pauli import Reals
from framefree_shared.timing.clicks import Times
from framefree_shared.timing.peaks import LEAST_WIDTH_PS, Peak, peak_windows, surprise

# At ±3σ a window loses 0.3% of the pairs, so a delay that is a little wrong hardly matters.
_WINDOW_SIGMAS = 6.0
# Two peaks clearly differ if their variances have this ratio beyond so many standard errors.
_UNEQUAL_RATIO, _ERRORS = 1.2, 3.0
# A window of this share loses under 1% of the widest peak, and leaves room for the next estimate.
_NEARLY_WHOLE = 0.9
# Moments are taken within ±3σ, where a Gaussian shows this share of its variance.
_REACH_SIGMAS, _VARIANCE_IN_REACH = 3.0, 0.973
_MANY_PAIRS, _MOST_ROUNDS = 100, 12
_SPILT = 8.0  # the surprise of pairs outside the common window that marks a peak as wider


@dataclass(frozen=True)
class Moments:
    """The centre and the width of one peak."""

    centre_ps: float
    variance_ps2: float
    error_ps2: float  # the standard error of the variance
    centre_error_ps: float
    pairs: float


@dataclass(frozen=True)
class Window:
    """The full widths that a link's peaks call for."""

    usual_ps: int
    least_ps: int  # the narrowest that a user may ask for

    @property
    def sigma_ps(self) -> float:
        """The standard deviation of the peak that the usual window is made for."""
        return self.usual_ps / _WINDOW_SIGMAS

    def with_tick(self, tick_ps: int) -> "Window":
        """Return the window, widened to allow for a tagger's tick.

        Time differences then lie on a comb. Three ticks hold a peak's tooth and both neighbours,
        with the window's edges between teeth.
        """
        return Window(max(self.usual_ps, 3 * tick_ps), max(self.least_ps, 2 * tick_ps))

    def within(self, widest_ps: float) -> "Window":
        """Return the window, narrowed if need be to this full width."""
        return Window(int(min(self.usual_ps, widest_ps)), int(min(self.least_ps, widest_ps)))


def window_for(peaks: Sequence[Moments], seen: Reals, wanted: Reals) -> Window:
    """Return the window that covers the widest peak.

    `seen` has a row for each peak, with ones at its two detectors. `wanted` has such a row for
    every two detectors, because a peak that was dark in calibration may be lit later. Two
    detectors' variances add, so its width follows from the others.
    """
    variances, errors = np.array([(peak.variance_ps2, peak.error_ps2) for peak in peaks]).T
    each = np.linalg.lstsq(seen / errors[:, np.newaxis], variances / errors, rcond=1e-9)[0]
    sigma_ps = math.sqrt(max(variances.max(), (wanted @ each).max()))
    # Delays from few pairs leave each peak a little off centre.
    pairs = [peak.pairs for peak in peaks]
    off_ps2 = np.average([peak.centre_error_ps**2 for peak in peaks], weights=pairs)
    sigma_ps = math.sqrt(sigma_ps**2 + off_ps2)
    usual_ps = 2 * math.ceil(max(_WINDOW_SIGMAS * sigma_ps / 2, LEAST_WIDTH_PS))
    low, high = variances - _ERRORS * errors, variances + _ERRORS * errors
    is_unequal = low.max() > _UNEQUAL_RATIO * high.min()
    return Window(usual_ps, round(usual_ps * (_NEARLY_WHOLE if is_unequal else 0.5)))


def moments_of_peaks(
    lates_ps: Sequence[Times], rough: Sequence[Peak], span_ps: float, comb_ps: float
) -> list[Moments]:
    """Refine rough peaks, each among its own time differences within ±`span_ps`.

    A peak of few pairs has a noisy width, and the widest of many such would be far too wide. So
    each gets the width of all together, unless it clearly has another.
    """
    order = np.argsort([peak.half_width_ps for peak in rough])
    pairs = np.cumsum([rough[n].pairs for n in order])
    usual_ps = rough[order[np.searchsorted(pairs, pairs[-1] / 2)]].half_width_ps
    centres_ps = [peak.centre_ps for peak in rough]
    common = moments(lates_ps, centres_ps, usual_ps, span_ps, comb_ps)
    sigma_ps, refined = math.sqrt(common[0].variance_ps2), []
    for late_ps, peak, alike in zip(lates_ps, rough, common, strict=True):
        (alone,) = moments([late_ps], [peak.centre_ps], peak.half_width_ps, span_ps, comb_ps)
        inner, outer = (
            peak_windows(late_ps, alone.centre_ps, _REACH_SIGMAS * width_ps, span_ps, comb_ps)
            for width_ps in (sigma_ps, math.sqrt(alone.variance_ps2))
        )
        spilt = len(outer.inside_ps) - len(inner.inside_ps)
        by_chance = max(outer.accidentals - inner.accidentals, 0) + 0.01 * alone.pairs
        apart_ps2 = abs(alone.variance_ps2 - alike.variance_ps2)
        if alone.pairs < _MANY_PAIRS:  # its error is itself too uncertain
            is_narrower = 5 * (alone.variance_ps2 + _ERRORS * alone.error_ps2) < alike.variance_ps2
            is_unlike = is_narrower or surprise(spilt, by_chance + 0.5) > _SPILT
        else:
            is_unlike = apart_ps2 > _ERRORS * alone.error_ps2 or surprise(spilt, by_chance) > _SPILT
        widened = replace(alike, variance_ps2=alike.variance_ps2 + alike.error_ps2)
        refined.append(alone if is_unlike else widened)
    return refined


def moments(
    lates_ps: Sequence[Times],
    centres_ps: Sequence[float],
    half_width_ps: float,
    span_ps: float,
    comb_ps: float,
) -> list[Moments]:
    """Return the centres and the common width of rough peaks, without their background."""
    sigma_ps, centres = half_width_ps / 1.5, np.array(centres_ps)
    for _ in range(_MOST_ROUNDS):
        earlier_ps = sigma_ps
        reach_ps = min(_REACH_SIGMAS * sigma_ps + LEAST_WIDTH_PS, span_ps / 4)
        around = [
            peak_windows(late_ps, centre_ps, reach_ps, span_ps, comb_ps)
            for late_ps, centre_ps in zip(lates_ps, centres, strict=True)
        ]
        pairs = np.array([max(each.pairs, 1.0) for each in around])
        shifts_ps = np.array([each.moment(1) for each in around]) / pairs
        # Each centre that is fitted uses up one pair.
        freedom = max(pairs.sum() - len(around), 1) * _VARIANCE_IN_REACH
        variance_ps2 = sum(each.moment(2) for each in around) / freedom
        centres += np.clip(shifts_ps, -sigma_ps, sigma_ps)
        sigma_ps = min(max(math.sqrt(max(variance_ps2, 0)), sigma_ps / 2), 2 * half_width_ps)
        if max(abs(sigma_ps - earlier_ps), *np.abs(shifts_ps)) < 0.03 * sigma_ps:
            break
    scatter = sum(np.sum((each.inside_ps**2 - sigma_ps**2) ** 2) for each in around)
    error_ps2 = math.sqrt(scatter) / freedom + LEAST_WIDTH_PS**2 / 12
    return [
        Moments(centre_ps, sigma_ps**2, error_ps2, float(np.linalg.norm(each.inside_ps) / n), n)
        for centre_ps, each, n in zip(centres.tolist(), around, pairs.tolist(), strict=True)
    ]
