"""Root finding, and Newton's method with a logarithmic barrier over positive matrices."""

from collections.abc import Callable
from functools import cache, reduce
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from framefree_shared.quantum.pauli import Reals
from framefree_shared.quantum.states import SIGMAS, Density

_MOST_STEPS, _MOST_HALVINGS = 40, 40


@cache
def pauli_basis(parties: int) -> Density:
    """Return the matrices B for which a state with Pauli coordinates x is Σ x·B."""
    return np.asarray(
        [reduce(np.kron, factors) / 2**parties for factors in product(SIGMAS, repeat=parties)]
    )


def matrix_root(matrices: ArrayLike) -> Density:
    """Return R such that RR† is each Hermitian matrix, without any negative eigenvalues."""
    values, vectors = np.linalg.eigh(np.asarray(matrices))
    return np.ascontiguousarray(vectors * np.sqrt(np.maximum(values, 0))[..., np.newaxis, :])


def log_det(coordinates: Reals, basis: Density) -> float:
    """Return the log determinant of the matrix, or −∞ unless it is positive."""
    values = np.linalg.eigvalsh(np.tensordot(coordinates, basis, 1))
    return float(np.log(values).sum()) if values[0] > 0 else -np.inf


def log_det_slopes(coordinates: Reals, basis: Density) -> tuple[Reals, Reals]:
    """Return the gradient of the log determinant, and minus its Hessian."""
    whiten = np.linalg.inv(np.linalg.cholesky(np.tensordot(coordinates, basis, 1)))
    white = whiten @ basis @ whiten.conj().T
    flat = white.reshape(len(basis), -1).view(np.float64)
    return np.trace(white, axis1=1, axis2=2).real, flat @ flat.T


def climbed(
    point: Reals,
    height: Callable[[Reals], float],
    newton_step: Callable[[Reals], tuple[Reals, float]],
    enough: float,
) -> Reals:
    """Return the point after damped Newton steps, once they expect to gain less than `enough`.

    `newton_step` gives a step, and the slope along it. `height` is −∞ outside the domain.
    """
    now = height(point)
    for _ in range(_MOST_STEPS):
        try:
            step, slope = newton_step(point)
        except np.linalg.LinAlgError:
            break
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            if (then := height(point + length * step)) >= now + length * slope / 10:
                point, now = point + length * step, then
                break
        else:
            break  # rounding hides any further gain
        if slope < enough:
            break
    return point


def root(function: Callable[[float], float], low: float, high: float, precision: float) -> float:
    """Return where a function that has opposite signs at `low` and `high` crosses zero."""
    from scipy.optimize import brentq  # takes longer to import than all the rest of a start-up

    return float(brentq(function, low, high, xtol=precision, rtol=precision, disp=False))
