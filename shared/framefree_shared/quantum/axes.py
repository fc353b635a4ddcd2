"""Directions on the Bloch sphere. H, D and R are the + ends of z, x and y."""

import math
from collections.abc import Iterable, Sequence

Axis = tuple[float, float, float]
Setting = tuple[Axis, ...]  # one axis a party

AXES: dict[str, Axis] = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}

# Directions this close (0.006°) differ only by how their digits were rounded.
SAME_AXIS_RAD = 1e-4


def unit(vector: Iterable[float]) -> Axis:
    """Return the vector scaled to length 1."""
    x, y, z = map(float, vector)
    length = math.hypot(x, y, z)
    # Adding zero turns -0.0 into 0.0, which keeps printed axes tidy.
    return (x / length + 0.0, y / length + 0.0, z / length + 0.0)


def opposite(axis: Axis) -> Axis:
    return (0.0 - axis[0], 0.0 - axis[1], 0.0 - axis[2])


def same_axis(a: Axis, b: Axis) -> bool:
    """Return whether two directions are equal up to rounding. Opposite ones are not."""
    return math.dist(a, b) <= SAME_AXIS_RAD


def same_setting(a: Setting, b: Setting) -> bool:
    return len(a) == len(b) and all(map(same_axis, a, b))


def axis_of_ket(h: complex, v: complex) -> Axis:
    """Return the Bloch vector of h|H> + v|V>, whatever its length and overall phase."""
    scale = max(abs(h), abs(v))
    h, v = h / scale, v / scale
    coherence = 2 * h.conjugate() * v
    return unit((coherence.real, coherence.imag, abs(h) ** 2 - abs(v) ** 2))


def axis_of_polariser(angle_deg: float) -> Axis:
    """Return the direction that a linear polariser passes, with its angle counted from H."""
    doubled_rad = 2 * math.radians(angle_deg)
    return unit((math.sin(doubled_rad), 0.0, math.cos(doubled_rad)))


def axis_name(axis: Axis) -> str | None:
    """Return "x", "y" or "z" if the direction is the + end of that axis, and otherwise None."""
    return next((name for name, known in AXES.items() if same_axis(axis, known)), None)


def setting_name(axes: Sequence[Axis]) -> str | None:
    """Return a name such as "zx", or None unless every party measures along its own x, y or z."""
    name = "".join(axis_name(axis) or "" for axis in axes)
    return name if len(name) == len(axes) else None
