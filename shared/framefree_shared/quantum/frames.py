"""Right-handed orthonormal frames, held as matrices whose rows are x, y and z."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from framefree_shared.quantum.axes import Axis, Setting, axis_name, same_axis, unit

Frame = NDArray[np.float64]

# Axes typed with two decimals are this far from a right angle at worst.
MAX_SKEW_RAD = math.radians(1.0)


def own_frame() -> Frame:
    """Return a party's own x, y and z, which is the identity matrix."""
    return np.eye(3)


def rotation(axis: Axis, angle_deg: float) -> Frame:
    """Return the matrix that turns a vector about this axis, by the right-hand rule."""
    x, y, z = axis
    cross, angle_rad = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]), math.radians(angle_deg)
    turn = math.sin(angle_rad) * cross + (1 - math.cos(angle_rad)) * cross @ cross
    return np.asarray(np.eye(3) + turn)


def random_frame(rng: np.random.Generator) -> Frame:
    """Return a rotation drawn uniformly: two Gaussian vectors favour no direction."""
    return frame_along(unit(rng.normal(size=3)), unit(rng.normal(size=3)))


def frame_along(z: Axis, near_x: Axis | None = None) -> Frame:
    """Return a frame with this z, whose x leans towards `near_x`.

    By default, x leans towards the own axis that follows the one nearest to z. For z along an own
    axis, that just renames the three.
    """
    pole = np.array(z)
    lean = np.eye(3)[(np.argmax(np.abs(pole)) + 1) % 3] if near_x is None else np.array(near_x)
    x = np.array(unit(lean - (lean @ pole) * pole))
    return np.array([x, np.cross(pole, x), pole])


def setting_in(frames: Sequence[Frame], name: str) -> Setting:
    """Return the axes that a name such as "zx" means when each party uses its frame."""
    return tuple(unit(frame["xyz".index(c)]) for frame, c in zip(frames, name, strict=True))


@dataclass(frozen=True)
class Triad:
    """The distinct axes that one party used, known to be at right angles."""

    axes: tuple[Axis, ...]
    skew_rad: float  # no axis is further than this from an exactly orthonormal set

    def index(self, axis: Axis) -> int:
        return next(i for i, known in enumerate(self.axes) if same_axis(axis, known))

    def named(self) -> dict[str, Axis]:
        """Return the axes as x, y and z: by their own names if all have one, else z first."""
        by_name = {axis_name(axis) or "": axis for axis in self.axes}
        return dict(zip("zyx", self.axes, strict=False)) if "" in by_name else by_name


def triad_of(used: Iterable[Axis]) -> Triad | None:
    """Return the triad of these axes, or None unless any two are the same or at right angles."""
    axes: list[Axis] = []
    for axis in dict.fromkeys(used):
        if not any(same_axis(axis, known) for known in axes):
            axes.append(axis)
            if len(axes) > 3:
                return None
    overlaps = (sum(p * q for p, q in zip(a, b, strict=True)) for a, b in combinations(axes, 2))
    overlap = max(map(abs, overlaps), default=0.0)
    if overlap > math.sin(MAX_SKEW_RAD):
        return None
    # Symmetric orthogonalisation turns each axis by about overlap/√2 at most.
    return Triad(tuple(axes), skew_rad=math.asin(overlap))


def triads_of(settings: Sequence[Setting]) -> list[Triad] | None:
    """Return one triad a party, or None if some party's axes do not fit one frame."""
    triads = [triad_of(axes) for axes in zip(*settings, strict=True)]
    fitting = [triad for triad in triads if triad is not None]
    return fitting if fitting and len(fitting) == len(triads) else None
