"""How wide a coincidence window must be to treat every two detectors alike.

A window that cuts their peaks unequally gives each joint outcome an efficiency of its own. That is
no product of two detector ratios, so it imitates correlation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from framefree_shared.quantum.pauli import Reals
from framefree_shared.timing.clicks import Times
from framefree_shared.timing.peaks import LEAST_WIDTH_PS

# At ±3σ a window loses 0.3% of the pairs, so a delay that is a little wrong hardly matters.
_WINDOW_SIGMAS = 6.0
# Two peaks clearly differ if their variances have this ratio beyond so many standard errors.
_UNEQUAL_RATIO, _ERRORS = 1.2, 3.0
# A window of this share loses under 1% of the widest peak, and leaves room for the next estimate.
_NEARLY_WHOLE = 0.9


@dataclass(frozen=True)
class Moments:
    """The centre and the width of one peak."""

    centre_ps: float
    variance_ps2: float
    error_ps2: float  # the standard error of the variance


@dataclass(frozen=True)
class Window:
    """The full widths that a link's peaks call for."""

    usual_ps: int
    least_ps: int  # the narrowest that a user may ask for

    def with_tick(self, tick_ps: int) -> "Window":
        """Return the window, widened to allow for a tagger's tick.

        Time differences then lie on a comb, and the usual window ends between its teeth, since an
        edge on a tooth would keep or lose all of it.
        """
        return Window(max(self.usual_ps, 3 * tick_ps), max(self.least_ps, 2 * tick_ps))


def widest(windows: Sequence[Window]) -> Window:
    return Window(max(w.usual_ps for w in windows), max(w.least_ps for w in windows))


def window_for(peaks: Sequence[Moments], seen: Reals, wanted: Reals) -> Window:
    """Return the window that covers the widest peak.

    `seen` has a row for each peak, with ones at its two detectors. `wanted` has such a row for
    every two detectors, because a peak that was dark in calibration may be lit later. Two
    detectors' variances add, so its width follows from the others.
    """
    variances, errors = np.array([(peak.variance_ps2, peak.error_ps2) for peak in peaks]).T
    each = np.linalg.lstsq(seen / errors[:, np.newaxis], variances / errors, rcond=1e-9)[0]
    sigma_ps = math.sqrt(max(variances.max(), (wanted @ each).max()))
    usual_ps = 2 * math.ceil(max(_WINDOW_SIGMAS * sigma_ps / 2, LEAST_WIDTH_PS))
    low, high = variances - _ERRORS * errors, variances + _ERRORS * errors
    is_unequal = low.max() > _UNEQUAL_RATIO * high.min()
    return Window(usual_ps, round(usual_ps * (_NEARLY_WHOLE if is_unequal else 0.5)))


def moments(
    late_ps: Times | Reals, span_ps: float, centre_ps: float, half_width_ps: float
) -> Moments:
    """Refine a rough peak among time differences within ±`span_ps`, without their background."""
    sigma_ps = half_width_ps
    for _ in range(4):
        reach_ps = min(3.5 * sigma_ps + LEAST_WIDTH_PS, span_ps / 2)
        inside = late_ps[np.abs(late_ps - centre_ps) <= reach_ps] - centre_ps
        flat = (len(late_ps) - len(inside)) * reach_ps / (span_ps - reach_ps)
        pairs = max(len(inside) - flat, 1.0)
        variance = (np.sum(inside**2) - flat * reach_ps**2 / 3) / pairs
        centre_ps += float(np.clip(inside.sum() / pairs, -sigma_ps, sigma_ps))
        sigma_ps = float(
            np.clip(math.sqrt(max(variance, 0)), half_width_ps / 10, 2 * half_width_ps)
        )
    error_ps2 = math.sqrt(np.sum((inside**2 - sigma_ps**2) ** 2)) / pairs
    return Moments(centre_ps, sigma_ps**2, error_ps2 + LEAST_WIDTH_PS**2 / 12)


def tick_of(times_ps: Times) -> int:
    """Return the resolution that these times show."""
    return max(1, int(np.gcd.reduce(np.diff(times_ps[:1000]))))
