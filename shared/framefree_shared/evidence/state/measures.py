"""Measures of entanglement of a two-qubit state, which is given by its Pauli coordinates."""

import numpy as np

from framefree_shared.quantum.pauli import PRODUCTS, TRANSPOSE, Reals, coordinates_of, matrix_of
from framefree_shared.quantum.states import Density


def fidelity(state: Reals, ket: Density) -> float:
    """Return ⟨ψ|ρ|ψ⟩."""
    return float(np.clip(state @ coordinates_of(np.outer(ket, ket.conj())) / 4, 0, 1))


def nearest_correlations(correlations: Reals) -> Reals:
    """Return the nine correlations of the maximally entangled state nearest to the given ones.

    Such a state's correlation matrix is orthogonal, with determinant −1.
    """
    left, _, right = np.linalg.svd(correlations.reshape(3, 3))
    return np.asarray((left * (1, 1, -np.linalg.det(left @ right)) @ right).ravel())


def nearest_ket(state: Reals) -> Density:
    """Return the maximally entangled state that has the largest fidelity with this one."""
    nearest = np.eye(4)
    nearest[1:, 1:] = nearest_correlations(state.reshape(4, 4)[1:, 1:]).reshape(3, 3)
    return np.asarray(np.linalg.eigh(matrix_of(nearest.ravel()))[1][:, -1])


def is_maximally_entangled(ket: Density) -> bool:
    return bool(abs(np.linalg.det(ket.reshape(2, 2))) > 0.5 - 1e-13)


def concurrence(state: Reals) -> float:
    """Return Wootters' concurrence."""
    values, vectors = np.linalg.eigh(matrix_of(state))
    root = vectors * np.sqrt(np.maximum(values, 0))
    largest, *others = np.linalg.svd(root.T @ PRODUCTS[10] @ root, compute_uv=False)
    return float(np.clip(largest - sum(others), 0, 1))


def negativity(state: Reals) -> float:
    """Return the size of the partial transpose's negative eigenvalue, which is at most ½."""
    return max(-float(np.linalg.eigvalsh(matrix_of(state * TRANSPOSE))[0]), 0.0)
