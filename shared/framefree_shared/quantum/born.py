"""What analysers do to a state: the Born rule, with a lossy filter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from framefree_shared.quantum.axes import Axis
from framefree_shared.quantum.states import Density

PLUS, MINUS, LOST = 0, 1, 2

# ε in the paper's filter |0><0| + ε|1><1|. A Bell state keeps 62.5% of its pairs behind it,
# and gains Bloch vectors of length 0.6.
FILTER_AMPLITUDE = 0.5


@dataclass(frozen=True)
class Analyser:
    """One party's polarisation measurement along an axis, perhaps behind the filter."""

    axis: Axis
    filter_axis: Axis | None = None  # the polarisation that the filter passes whole

    def effects(self) -> Density:
        """Return the operators of the results PLUS, MINUS and LOST."""
        one = np.eye(2, dtype=np.complex128)
        plus = _projector(self.axis)
        minus = one - plus
        if self.filter_axis is not None:
            passed = _projector(self.filter_axis)
            kraus = passed + FILTER_AMPLITUDE * (one - passed)
            plus, minus = kraus @ plus @ kraus, kraus @ minus @ kraus
        return np.array([plus, minus, one - plus - minus])


def probabilities(state: Density, analysers: Sequence[Analyser]) -> NDArray[np.float64]:
    """Return the chance of each joint result, with one array axis of length 3 a party."""
    rest = state[np.newaxis]
    for analyser in analysers:
        half = rest.shape[-1] // 2
        split = rest.reshape(-1, 2, half, 2, half)
        rest = np.einsum("eji,riajb->reab", analyser.effects(), split).reshape(-1, half, half)
    chances = np.maximum(rest.real, 0).reshape((3,) * len(analysers))
    return np.asarray(chances / chances.sum(), dtype=np.float64)


def _projector(axis: Axis) -> Density:
    x, y, z = axis
    return np.array([[1 + z, x - 1j * y], [x + 1j * y, 1 - z]], dtype=np.complex128) / 2


def eigenbras(axis: Axis) -> Density:
    """Return the rows <+| and <-| of a measurement along this axis."""
    return np.asarray(np.linalg.eigh(_projector(axis))[1][:, ::-1].conj().T, dtype=np.complex128)
