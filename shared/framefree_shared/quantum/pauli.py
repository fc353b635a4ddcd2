"""Two-qubit operators as 16 real coordinates: ρ = Σ x·(σ ⊗ σ)/4, with σ in 1, x, y, z."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from framefree_shared.quantum.states import SIGMAS, Density

Reals = NDArray[np.float64]

PRODUCTS = np.array([np.kron(a, b) for a in SIGMAS for b in SIGMAS])

# The partial transpose changes the sign of Bob's y, and nothing else.
TRANSPOSE = np.tile([1.0, 1.0, -1.0, 1.0], 4)

_SIGNS = np.array([[1.0], [-1.0]])


def matrix_of(coordinates: Reals) -> Density:
    """Return the 4×4 matrix that has these Pauli coordinates."""
    return np.asarray((coordinates @ PRODUCTS.reshape(16, 16)).reshape(4, 4) / 4)


def coordinates_of(operators: NDArray[Any]) -> Reals:
    """Return the Pauli coordinates of 4×4 operators. Leading axes are kept.

    For a state, they are its trace, its Bloch vectors and its correlations.
    """
    flat = operators.reshape(*operators.shape[:-2], 16)
    return np.asarray((flat @ PRODUCTS.reshape(16, 16).conj().T).real)


def outcome_rows(settings: ArrayLike) -> Reals:
    """Return the (S, 4, 16) array that turns a state's coordinates into chances at S settings."""
    axes = np.asarray(settings, dtype=np.float64).reshape(-1, 2, 1, 3)
    ends = np.concatenate([np.ones((len(axes), 2, 2, 1)), axes * _SIGNS], axis=3)
    rows = ends[:, 0, :, None, :, None] * ends[:, 1, None, :, None, :]
    return np.asarray(rows.reshape(-1, 4, 16) / 4)
