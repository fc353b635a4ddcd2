"""A quarter-, a half- and a quarter-wave plate in a row, which together make any rotation.

With fast axes at a, b and c from H, in the light's order, the Bloch sphere turns by
Ry(2c)·Rx(2a + 2c − 4b)·Ry(−2a). All three at 0° change nothing.
"""

import math
from collections.abc import Sequence

import numpy as np

from framefree_shared.quantum.frames import Frame, rotation

_X, _Y = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)


def compensator_rotation(angles_deg: Sequence[float]) -> Frame:
    """Return the rotation of the Bloch sphere that the three plates make at these angles."""
    a, b, c = angles_deg
    return rotation(_Y, 2 * c) @ rotation(_X, 2 * a + 2 * c - 4 * b) @ rotation(_Y, -2 * a)


def compensator_angles(turn: Frame) -> tuple[float, float, float]:
    """Return the three plates' angles, from 0° to 180°, that make this rotation.

    Behind them, a party's own x, y and z measure what the rows of `turn` did.
    """
    x, y, z = turn[:, 1]
    last_deg = math.degrees(math.atan2(x, z))
    middle_deg = math.degrees(math.atan2(math.hypot(x, z), y))
    rest = np.transpose(rotation(_Y, last_deg) @ rotation(_X, middle_deg)) @ turn
    a, c = -math.degrees(math.atan2(rest[0, 2], rest[2, 2])) / 2, last_deg / 2
    return a % 180, (2 * a + 2 * c - middle_deg) / 4 % 90, c % 180
