"""How to turn the parties' light so that their own z and x show the least error rate."""

import math
from typing import Any

import numpy as np

from framefree_shared.evidence.link.fit import CorrelationFit
from framefree_shared.quantum.axes import unit
from framefree_shared.quantum.compensator import SIGN_FLIPS, compensator_angles
from framefree_shared.quantum.frames import Frame, frame_along, own_frame
from framefree_shared.quantum.plates import Plates

_X_AND_Z = [0, 2]
# Alice is asked to turn too only if that gains this much error rate, beyond what noise fakes.
_WORTH_TURNING = 0.002


def realignment(fit: CorrelationFit) -> list[dict[str, Any]]:
    """Return the rotation and the plate angles for each party that should turn its light."""
    matrix = fit.values.reshape(3, 3)
    left, sizes, _ = np.linalg.svd(matrix)
    by_bob_alone = np.linalg.svd(matrix[_X_AND_Z], compute_uv=False).sum()
    noise = 3 * math.sqrt(np.linalg.eigvalsh(fit.covariance)[-1])
    turns = {1: own_frame()}
    if sizes[0] + sizes[1] - by_bob_alone > 4 * _WORTH_TURNING + noise:
        # Her y is the axis that makes no key, so it goes where the correlation is weakest.
        lean = np.eye(3)[0 if abs(left[0, 2]) < 0.9 else 2]
        x, minus_z, y = frame_along(unit(left[:, 2]), unit(lean))
        turns[1] = _nearest(np.array([x, y, -minus_z]))
    inner, _, outer = np.linalg.svd(turns[1][_X_AND_Z] @ matrix, full_matrices=False)
    x, z = inner @ outer
    turns[2] = _nearest(np.array([x, np.cross(z, x), z]))
    return [_advice(p, frame) for p, frame in turns.items() if p == 2 or np.trace(frame) < 3]


def _nearest(frame: Frame) -> Frame:
    """Return the smallest turn among the four frames that differ from this one only in signs.

    A sign flip is free, so they are equally good.
    """
    return np.asarray(frame * SIGN_FLIPS[np.argmax(SIGN_FLIPS @ np.diag(frame))][:, np.newaxis])


def _advice(party: int, frame: Frame) -> dict[str, Any]:
    def analyser_deg(row: int) -> list[float]:
        return [round(angle, 2) for angle in Plates().angles(unit(frame[row]), (0.0, 0.0))]

    cosine = float(np.clip((np.trace(frame) - 1) / 2, -1, 1))
    return {
        "party": party,
        "rotation_deg": round(math.degrees(math.acos(cosine)), 2),
        "compensator_deg": [round(angle, 2) for angle in compensator_angles(frame)],
        "z_plates_deg": analyser_deg(2),
        "x_plates_deg": analyser_deg(0),
    }
