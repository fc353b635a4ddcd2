"""The most likely density matrix, with the devices taken as ideal."""

import numpy as np

from framefree_shared.evidence.numerics import climbed, log_det, log_det_slopes, pauli_basis
from framefree_shared.evidence.witness.data import PairData, ProjectionData
from framefree_shared.quantum.pauli import TRANSPOSE, Reals

_LEAST_REACH = 0.02  # a combination that the axes touch less than this counts as unmeasured
_LAST_BARRIER = 1e-3


def is_determined(data: PairData) -> bool:
    """Return whether the settings determine the whole density matrix."""
    sizes = np.linalg.svd(4 * data.rows.reshape(-1, 16), compute_uv=False)
    return len(sizes) == 16 and bool(sizes[-1] > _LEAST_REACH)


def likeliest_state(data: PairData, mirrored: bool) -> Reals:
    """Return the Pauli coordinates of the likeliest state. Of several, it is the most mixed.

    With its trace left free, the best multinomial fit is the best Poisson fit.
    """
    rows = data.rows.reshape(-1, 16) * (TRANSPOSE if mirrored else 1)
    total, basis = float(data.counts.sum()), pauli_basis(2)
    shares = data.counts[:, : data.rows.shape[1]].ravel() / total
    gains = data.exposures.ravel() @ rows if isinstance(data, ProjectionData) else np.eye(16)[0]
    state, barrier = np.eye(16)[0], 0.1

    def height(x: Reals) -> float:
        if (volume := log_det(x, basis)) == -np.inf:
            return volume
        return float(shares @ np.log(rows @ x) - gains @ x + barrier * volume)

    def newton_step(x: Reals) -> tuple[Reals, float]:
        chances, (slopes, bends) = rows @ x, log_det_slopes(x, basis)
        gradient = shares / chances @ rows - gains + barrier * slopes
        step = np.linalg.solve(rows.T * shares / chances**2 @ rows + barrier * bends, gradient)
        return np.asarray(step), float(gradient @ step)

    while barrier > max(_LAST_BARRIER / total, 1e-10):
        barrier /= 10
        state = climbed(state, height, newton_step, barrier / 100)
    return np.asarray(state / state[0])
