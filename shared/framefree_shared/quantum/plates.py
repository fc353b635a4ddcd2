"""Wave plates: light passes a quarter-wave plate, a half-wave plate, then a splitter that passes H.

On the Bloch sphere a plate turns the light by its retardance, about the direction of its fast axis.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from framefree_shared.quantum.axes import Axis, unit
from framefree_shared.quantum.pauli import Reals

Angles = tuple[float, float]  # the readings of the quarter's mount and the half's, in degrees

_EQUALLY_GOOD_DEG = 0.01
_NEARBY_DEG = np.linspace(-45, 45, 13)


@dataclass(frozen=True)
class Plate:
    """One wave plate in a rotation mount."""

    retardance_deg: float
    zero_deg: float = 0.0  # the mount's reading when the fast axis is along H

    def undo(self, directions: Reals, reading_deg: Reals) -> Reals:
        """Return the polarisations that this plate, at these readings, turns into `directions`."""
        doubled_rad = 2 * np.radians(reading_deg - self.zero_deg)
        fast = np.stack([np.sin(doubled_rad), 0 * doubled_rad, np.cos(doubled_rad)], axis=-1)
        along = fast * np.sum(fast * directions, axis=-1, keepdims=True)
        turn_rad = -math.radians(self.retardance_deg)
        across, sideways = directions - along, np.cross(fast, directions)
        return np.asarray(along + (math.cos(turn_rad) * across + math.sin(turn_rad) * sideways))


@dataclass(frozen=True)
class Plates:
    """An analyser's quarter- and half-wave plate. It converts between readings and axes."""

    quarter: Plate = Plate(90.0)
    half: Plate = Plate(180.0)

    def axis(self, angles: Angles) -> Axis:
        """Return the direction whose light reaches the + detector at these readings."""
        return unit(self._axes(np.array(angles)))

    def angles(self, axis: Axis, present: Angles) -> Angles:
        """Return the readings from 0° to 360° that measure `axis` and are nearest to `present`."""
        options, errors_deg = self._solutions(np.array([axis]), present[0])
        good = options[0, errors_deg[0] <= errors_deg.min() + _EQUALLY_GOOD_DEG] % 180
        # Half a turn changes nothing. A mount may not pass 0°, so the way is measured straight.
        good += 180 * (np.abs(good + 180 - present) < np.abs(good - present))
        ways = np.abs(good - present)
        quarter_deg, half_deg = good[np.argmin(ways.max(axis=1) + 1e-3 * ways.sum(axis=1))]
        return float(quarter_deg), float(half_deg)

    @cached_property
    def blind_deg(self) -> float:
        """How far an axis can lie from all that the plates reach. Imperfect ones miss R and L."""
        heights = np.cos(np.radians([0, 1, 2, 4, 8, 45, 90]))
        turns = np.linspace(0, math.tau, 12, endpoint=False)[:, np.newaxis]
        radii = np.sqrt(1 - heights**2)
        ring = np.stack(
            [radii * np.sin(turns), heights + 0 * turns, radii * np.cos(turns)], axis=-1
        )
        axes = np.concatenate([ring.reshape(-1, 3), -ring.reshape(-1, 3)])
        return float(self._solutions(axes, 0.0)[1].min(axis=1).max())

    def _axes(self, angles: Reals) -> Reals:
        passed = self.half.undo(np.array([0.0, 0.0, 1.0]), angles[..., 1])
        return self.quarter.undo(passed, angles[..., 0])

    def _solutions(self, axes: Reals, present_quarter_deg: float) -> tuple[Reals, Reals]:
        """Return candidate readings for each axis, and the angle in degrees by which each misses.

        They are the solutions for perfect plates, corrected by damped Newton steps.
        """
        # The quarter-wave plate lies along an axis of the ellipse. For R and L any angle serves.
        ellipse_deg = np.degrees(np.arctan2(axes[:, 0], axes[:, 2])) / 2 + self.quarter.zero_deg
        nearby_deg = np.tile(present_quarter_deg + _NEARBY_DEG, (len(axes), 1))
        quarters = np.c_[np.add.outer(ellipse_deg, [0, 90]), nearby_deg]
        ideal = Plate(-math.copysign(90, self.quarter.retardance_deg), self.quarter.zero_deg)
        linear = ideal.undo(axes[:, np.newaxis], quarters)
        halves = np.degrees(np.arctan2(linear[..., 0], linear[..., 2])) / 4 + self.half.zero_deg
        angles = np.concatenate(
            [np.stack([quarters, halves + h], axis=-1) for h in (0, 90)], axis=1
        )
        wanted, damping = axes[:, np.newaxis], np.full(angles.shape[:2], 1e-7)
        misses = np.linalg.norm(self._axes(angles) - wanted, axis=-1)
        exact = np.tile(np.arange(quarters.shape[1]) < 2, 2)
        for _ in range(25):
            if misses[:, exact].max() < 1e-9:
                break
            here, *nudged = self._axes(
                angles + np.array([[0, 0], [1e-5, 0], [0, 1e-5]])[:, None, None]
            )
            slopes = (np.stack(nudged, axis=-2) - here[..., np.newaxis, :]) / 1e-5
            normal = slopes @ slopes.swapaxes(-1, -2) + damping[..., None, None] * np.eye(2)
            tried = (
                angles + np.linalg.solve(normal, slopes @ (wanted - here)[..., np.newaxis])[..., 0]
            )
            tried_misses = np.linalg.norm(self._axes(tried) - wanted, axis=-1)
            better = tried_misses < misses
            angles[better], misses[better] = tried[better], tried_misses[better]
            damping = np.where(better, damping / 3, damping * 10)
        return angles, np.degrees(2 * np.arcsin(np.minimum(misses / 2, 1)))
