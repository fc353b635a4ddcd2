"""How far imperfect devices can raise the probability of an event, which is any set of outcomes.

Axis errors turn the state by a small angle, and so raise a probability p by about 2δ√(p(1−p)).
Unequal efficiencies multiply its odds. Both bounds are concave in p, and so is their composition.
So each tangent is a linear bound, which is what a certificate uses.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from framefree_shared.quantum.pauli import Reals

# Every set of a pair's four outcomes, except the empty one and the whole.
EVENTS = np.array(list(product((0.0, 1.0), repeat=4)))[1:-1]

_SMALLEST = 1e-18  # the slope is infinite at a probability of 0


class Rise(NamedTuple):
    """The most that each probability can rise, with the first two derivatives of that."""

    size: Reals
    slope: Reals
    curvature: Reals


@dataclass(frozen=True)
class DeviceErrors:
    """What the devices can do to one block's probabilities."""

    axis_delta: float  # the sine of half the sum of the parties' axis errors
    least_gain: float = 1.0  # the least efficient outcome's efficiency over the most efficient's
    is_flat: bool = False  # whether any probability, however small, can rise by `axis_delta`

    @property
    def are_none(self) -> bool:
        """Whether the devices are ideal, up to rounding."""
        return self.axis_delta < 1e-10 and self.least_gain > 1 - 1e-10

    @property
    def angle_rad(self) -> float:
        """The largest angle between the square roots of the real and the ideal probabilities."""
        root = math.sqrt(self.least_gain)
        return math.asin(min(self.axis_delta, 1.0)) + math.asin((1 - root) / (1 + root))

    def rise(self, chances: Reals) -> Rise:
        """Return the most that axis errors and unequal detectors can raise each probability."""
        if self.is_flat:
            return Rise(np.full_like(chances, self.axis_delta), 0 * chances, 0 * chances)
        chances = _inside(chances)
        tilt = self._by_tilt(chances)
        if self.least_gain == 1:
            return tilt
        gain, steepness = self._by_gain(chances + tilt.size), 1 + tilt.slope
        return Rise(
            tilt.size + gain.size,
            tilt.slope + gain.slope * steepness,
            gain.curvature * steepness**2 + (1 + gain.slope) * tilt.curvature,
        )

    def tangents(self, anchors: Reals) -> tuple[Reals, Reals]:
        """Return (a, b) such that every probability p can rise by at most a + b·p."""
        anchors = _inside(anchors)
        rise = self.rise(anchors)
        return rise.size - rise.slope * anchors, rise.slope

    def largest_shift(self, chances: Reals) -> Reals:
        """Return how far each probability can move, up or down."""
        return np.maximum(self.rise(chances).size, self.rise(1 - chances).size)

    def _by_tilt(self, chances: Reals) -> Rise:
        """Return the rise from axis errors.

        With p = sin²x, the real probability is at most sin²(x + θ), where sin θ = δ.
        """
        sine = min(self.axis_delta, 1.0)
        twice = 2 * sine * math.sqrt(1 - sine**2)
        spread, lean = np.sqrt(chances * (1 - chances)), 1 - 2 * chances
        steepness = twice / (2 * spread)
        rise = Rise(
            sine**2 * lean + twice * spread,
            steepness * lean - 2 * sine**2,
            -steepness / (2 * spread * spread),
        )
        is_certain = chances >= 1 - sine**2
        if not is_certain.any():
            return rise
        caps: tuple[Reals | float, ...] = (1 - chances, -1.0, 0.0)
        return Rise(*(np.where(is_certain, *pair) for pair in zip(caps, rise, strict=True)))

    def _by_gain(self, chances: Reals) -> Rise:
        """Return the rise from unequal detectors.

        The real probability is at most p / (p + g·(1 − p)), where g is the least gain.
        """
        gain, loss = self.least_gain, 1 - self.least_gain
        total = gain + loss * chances
        return Rise(
            loss * chances * (1 - chances) / total,
            gain / total**2 - 1,
            -2 * gain * loss / total**3,
        )


def _inside(chances: Reals) -> Reals:
    """Return the probabilities, kept just away from 0 and 1."""
    return np.minimum(np.maximum(chances, _SMALLEST), 1 - 1e-15)
