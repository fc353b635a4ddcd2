"""The model of a link, and the correlations that samples of its parameters predict.

In the model, the light passes a fibre, the controller's chain, and another fibre. The fibre before
the controller includes the other party's, which for entangled light comes to the same. Arrays hold
many samples at once, on their first axis.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from framefree_alice.alignment.controller_model import ControllerModel, X, Y, Z
from framefree_shared.quantum.pauli import Reals

SETTINGS = ("zz", "zx", "xz", "xx")
# The parts of a sample's values. Those of the fibres add up their turns since the fit began.
BEHIND, BEFORE, DRIFT = slice(0, 3), slice(3, 6), slice(6, 9)
CONTROLLER = slice(9, -3)
LIGHT = slice(-3, None)  # the visibility, and two numbers for how it depends on the basis
_DRIFT_PAIRS = 1000  # the drift is the fibre's turn while this many are counted
_MOST_VISIBILITY = 0.995
_FAST = np.float32  # precise enough for a rotation, and its sines are several times faster

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Chain:
    """The rotations between the two fibres, for each of some drives."""

    axes: list[int]
    nominal: Reals
    design: Reals

    @classmethod
    def of(cls, model: ControllerModel, angles: Reals, lags: Reals, ages: Reals | None) -> Self:
        """Return the controller's chain, behind the drift over each drive's age in pairs."""
        nominal, of_controller = model.chain(angles, lags)
        drives, parts, parameters = of_controller.shape
        design = np.zeros((drives, parts + 3, parameters + 3))
        design[:, 3:, 3:] = of_controller
        if ages is None:
            return cls(model.axes, nominal, design[:, 3:])
        design[:, (X, Y, Z), (X, Y, Z)] = -ages[:, np.newaxis] / _DRIFT_PAIRS
        return cls([X, Y, Z, *model.axes], np.c_[np.zeros((drives, 3)), nominal], design)


@dataclass(frozen=True, eq=False)
class Stacked:
    """The base of structures whose arrays all have one row for each member."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, which: Indices) -> Self:
        return type(self)(*(getattr(self, each.name)[which] for each in fields(self)))

    def __add__(self, other: Self) -> Self:
        names = [each.name for each in fields(self)]
        return type(self)(*(np.concatenate([getattr(g, n) for g in (self, other)]) for n in names))


@dataclass(frozen=True, eq=False)
class LinkSamples(Stacked):
    """Samples of one link's parameters, with the rotations of its two fibres."""

    behind: Reals
    before: Reals
    values: Reals
    priors: Indices  # the number of the prior that each belongs to

    @property
    def floors(self) -> Reals:
        """The error rate that each sample expects at the best drive."""
        return (1 - self.values[:, -3]) / 2

    def moved(self, steps: Reals) -> Self:
        """Return the samples after these steps of all their values."""
        values = self.values + steps
        values[:, -3] = visibilities = np.clip(values[:, -3], 0.01, _MOST_VISIBILITY)
        room = np.minimum(visibilities, _MOST_VISIBILITY - visibilities)
        values[:, -2:] *= np.minimum(1, room / (np.hypot(*values[:, -2:].T) + 1e-12))[:, None]
        behind = rotations(steps[:, BEHIND]) @ self.behind
        before = rotations(steps[:, BEFORE]) @ self.before
        return replace(self, behind=behind, before=before, values=values)

    def turns(self, chain: Chain) -> Reals:
        """Return the whole rotation for each sample and drive, as (samples, drives, 3, 3)."""
        return self._walk(chain)[0]

    def correlations(self, turns: Reals) -> Reals:
        """Return the correlations of `SETTINGS`, with the controller's party second."""
        of_z, of_x = self._images(turns)
        return np.stack([of_z[..., Z], of_z[..., X], of_x[..., Z], of_x[..., X]], axis=-1)

    def linearised(self, chain: Chain) -> tuple[Reals, Reals]:
        """Return the correlations, and their slopes along every step of `moved`."""
        turns, part_axes = self._walk(chain)
        count, drives = turns.shape[:2]
        fixed = np.broadcast_to(np.eye(3, dtype=_FAST)[:, :, None, None], (3, 3, count, drives))
        x, y, z = np.concatenate([fixed, np.array(part_axes)]).swapaxes(0, 1)
        # A small turn about w adds w × v to a vector v.
        images = [np.moveaxis(image, -1, 0).astype(_FAST) for image in self._images(turns)]
        slopes = np.array([[x * v[Y] - y * v[X], y * v[Z] - z * v[Y]] for v in images])
        slopes = slopes.reshape(4, -1, count, drives).transpose(3, 2, 0, 1).copy()
        design = chain.design.astype(_FAST)
        of_chain = slopes.reshape(drives, 4 * count, -1)[..., DRIFT.start :] @ design
        jacobian = np.empty((count, drives, 4, self.values.shape[1]))
        jacobian[..., : DRIFT.start] = slopes[..., : DRIFT.start].swapaxes(0, 1)
        jacobian[..., DRIFT.start : -3] = of_chain.reshape(drives, count, 4, -1).swapaxes(0, 1)
        jacobian[..., -3] = ideal = turns[..., (Z, X, Z, X), (Z, Z, X, X)]
        jacobian[..., -2], jacobian[..., -1] = ideal * (1, 1, -1, -1), ideal[..., (2, 3, 0, 1)]
        return self.correlations(turns), jacobian

    def _images(self, turns: Reals) -> tuple[Reals, Reals]:
        """Return the Bloch vectors at the controller's party that go with the other's z and x."""
        visibility, excess, cross = self.values[:, LIGHT].T[..., None, None]
        z, x = turns[..., Z], turns[..., X]
        return (visibility + excess) * z + cross * x, (visibility - excess) * x + cross * z

    def _walk(self, chain: Chain) -> tuple[Reals, list[Reals]]:
        """Return the whole rotations, and the axis of each part as the far end sees it."""
        deviations = (chain.design @ self.values[:, DRIFT.start : -3].T).transpose(1, 2, 0)
        angles = np.ascontiguousarray(chain.nominal.T[:, None] + deviations, _FAST)
        cosines, sines = np.cos(angles), np.sin(angles)
        behind = self.behind.transpose(2, 1, 0).astype(_FAST)
        columns = list(np.repeat(behind[..., np.newaxis], angles.shape[2], axis=-1))
        part_axes = []
        for part, axis in reversed(list(enumerate(chain.axes))):
            one, two = columns[(axis + 1) % 3], columns[(axis + 2) % 3]
            columns[(axis + 1) % 3] = cosines[part] * one + sines[part] * two
            columns[(axis + 2) % 3] = cosines[part] * two - sines[part] * one
            part_axes.append(columns[axis])
        flat = np.array(columns).transpose(2, 3, 1, 0).reshape(len(self), -1, 3)
        turns = (flat @ self.before.astype(_FAST)).reshape(len(self), -1, 3, 3)
        return turns, [*columns, *reversed(part_axes)]


_CROSS = np.cross(np.eye(3), np.eye(3)[:, np.newaxis]).reshape(3, 9)


def rotations(vectors: Reals) -> Reals:
    """Return the rotation about each vector, by its length in radians."""
    angles = np.sqrt((vectors**2).sum(axis=-1))[:, np.newaxis, np.newaxis] + 1e-12
    cross = (vectors @ _CROSS).reshape(-1, 3, 3) / angles
    return np.asarray(np.eye(3) + np.sin(angles) * cross + (1 - np.cos(angles)) * cross @ cross)
