"""The coincidence peak among the time differences of two streams."""

import math
from dataclasses import dataclass

import numpy as np

from framefree_shared.quantum.pauli import Reals
from framefree_shared.timing.clicks import Times
from framefree_shared.timing.clock import Clock
from framefree_shared.timing.coincidences import differences

LEAST_WIDTH_PS = 16
# A peak counts if accidentals alone would give it with less than about e^-25 chance.
CERTAIN = 25.0


@dataclass(frozen=True)
class Peak:
    """A coincidence peak. Its `surprise` is about minus the log chance that noise made it."""

    centre_ps: float
    half_width_ps: float  # of the window in which it stands out most
    pairs: float  # above the accidentals, in that window
    surprise: float


def residuals(a: Times, b: Times, clock: Clock, reach_ps: float) -> tuple[Times, Times]:
    """Return, for every two clicks within reach, when B's came by A's clock and how much later."""
    b_by_a = clock.all_to_a(b)
    in_a, in_b = differences(a, b_by_a, math.ceil(reach_ps))
    at_ps = b_by_a[in_b]
    return at_ps, at_ps - a[in_a]


def surprise(count: float, expected: float, least: float = 0.5) -> float:
    """Return minus the log of Chernoff's bound on the chance of so many Poisson events."""
    expected = max(expected, least)  # a background that was estimated as zero is merely small
    return count * math.log(count / expected) - count + expected if count > expected else 0.0


def highest_peak(
    late_ps: Times | Reals, reach_ps: float, half_width_ps: float | None = None
) -> Peak:
    """Return the peak that stands out most among time differences within ±`reach_ps`.

    It has the given width, or else whichever width stands out most.
    """
    ordered = np.sort(late_ps)
    widths = [half_width_ps] if half_width_ps else np.geomspace(LEAST_WIDTH_PS, reach_ps / 4, 16)
    best, best_contrast = Peak(0.0, widths[0], 0.0, 0.0), 0.0
    for half_ps in widths if len(ordered) else ():
        counts = np.searchsorted(ordered, ordered + 2 * half_ps, "right") - np.arange(len(ordered))
        first = int(np.argmax(counts))
        inside = ordered[first : first + counts[first]]
        expected = (len(ordered) - len(inside) + 1) * half_ps / max(reach_ps - half_ps, half_ps)
        # Every place where the window could have stood is one more chance for noise.
        places = math.log(reach_ps / half_ps)
        # With no background every width would be equally sure, and the narrowest is wanted.
        if (contrast := surprise(len(inside), expected, 1e-9) - places) > best_contrast:
            found, best_contrast = surprise(len(inside), expected) - places, contrast
            best = Peak(float(inside.mean()), float(half_ps), len(inside) - expected, found)
    return best
