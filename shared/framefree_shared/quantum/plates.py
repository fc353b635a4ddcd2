"""Wave plates. On the Bloch sphere, one turns the light by its retardance, about its fast axis.

In an analyser, light passes a quarter-wave plate, a half-wave plate, then a splitter that passes H.

A compensator is a quarter-, a half- and a quarter-wave plate, which together make any rotation.
With fast axes at a, b and c from H, in the light's order, the Bloch sphere turns by
Ry(2c)·Rx(2a + 2c − 4b)·Ry(−2a). All three at 0° change nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from framefree_shared.quantum.axes import AXES, Axis, unit
from framefree_shared.quantum.frames import Frame, rotation
from framefree_shared.quantum.pauli import Reals

Angles = tuple[float, float]  # the readings of the quarter's mount and the half's, in degrees

_EQUALLY_GOOD_DEG = 0.01
_NEARBY_DEG = np.linspace(-45, 45, 13)

# Flipping the signs of two axes changes no error rate.
SIGN_FLIPS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
_PERIODS_DEG = np.array([180, 90, 180])  # of a compensator's plates
# Near some rotations, a slight change takes a long turn of the plates. So the rotation may be
# missed by a few degrees, which adds 0.1% to the error rate at most, if each saves this much.
_MOST_MISS_DEG, _WORTH_A_MISS_DEG = 5, 5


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


def compensator_rotation(angles_deg: Sequence[float]) -> Frame:
    """Return the rotation of the Bloch sphere that a compensator makes at these angles."""
    a, b, c = angles_deg
    x, y = AXES["x"], AXES["y"]
    return rotation(y, 2 * c) @ rotation(x, 2 * a + 2 * c - 4 * b) @ rotation(y, -2 * a)


def compensator_angles(turn: Frame) -> list[float]:
    """Return a compensator's angles, from 0° to 180°, that make exactly this rotation.

    Behind it, a party's own x, y and z measure what the rows of `turn` did.
    """
    moves = _wrapped(_compensations(turn)[0][:2])
    return [float(angle % 180) for angle in moves[np.argmin(np.linalg.norm(moves, axis=1))]]


def nearest_angles(turn: Frame, present_deg: Sequence[float]) -> list[float]:
    """Return a compensator's angles that make this rotation, and are nearest its present ones.

    Behind it, a party's own x and z measure what those rows of `turn` did, but for their signs.
    """
    present, ways = np.array(present_deg), []
    for signs in SIGN_FLIPS:
        angles, misses_deg = _compensations(turn * signs[:, np.newaxis])
        moves = _wrapped(angles - present)
        costs = np.linalg.norm(moves, axis=1) + _WORTH_A_MISS_DEG * misses_deg
        best = np.argmin(np.where(misses_deg <= _MOST_MISS_DEG, costs, np.inf))
        ways.append((costs[best], (present + moves[best]).tolist()))
    # A mount's scale runs from 0° to 360°.
    return [round(angle, 2) % 360 for angle in min(ways)[1]]


def _wrapped(moves_deg: Reals) -> Reals:
    """Return the shortest moves of the plates that have the same effect as these."""
    return np.asarray((moves_deg + _PERIODS_DEG / 2) % _PERIODS_DEG - _PERIODS_DEG / 2)


def _compensations(turn: Frame) -> tuple[Reals, Reals]:
    """Return the best three angles for many angles of the first plate, and by how much each misses.

    The first two are exact.
    """
    first = math.atan2(turn[1, 0], turn[1, 2]) + np.radians(np.r_[0, 180, 1:180, 181:360])
    x, z = np.outer(turn[:, 0], np.cos(first)), np.outer(turn[:, 2], np.cos(first))
    x, z = x - np.outer(turn[:, 2], np.sin(first)), z + np.outer(turn[:, 0], np.sin(first))
    last, middle = np.arctan2(-x[2], x[0]), np.arctan2(-z[1], turn[1, 1])
    angles = np.c_[first / 2, (first + last - middle) / 4, last / 2]
    return np.degrees(angles), np.degrees(np.arcsin(np.minimum(np.abs(x[1]), 1)))
