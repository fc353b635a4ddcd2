"""States as real numbers: their means of products of Pauli operators.

Two qubits have 16 coordinates: ρ = Σ x·(σ ⊗ σ)/4, with σ in 1, x, y, z. Any number of parties have
a tensor of the correlations of all at once, with one index (x, y, z) a party.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from framefree_shared.quantum.axes import Setting, unit
from framefree_shared.quantum.frames import Frame, frame_along
from framefree_shared.quantum.states import SIGMAS, Density, parties_of

Reals = NDArray[np.float64]

PRODUCTS = np.array([np.kron(a, b) for a in SIGMAS for b in SIGMAS])

# The partial transpose changes the sign of Bob's y, and nothing else.
TRANSPOSE = np.tile([1.0, 1.0, -1.0, 1.0], 4)

_SIGNS = np.array([[1.0], [-1.0]])
_SWEEPS, _STARTS = 12, 8  # of the search for the biggest correlation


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


def correlation_tensors(states: Density) -> Reals:
    """Return the correlation tensor of each state in a stack."""
    parties, rest = parties_of(states), states
    for _ in range(parties):
        half = rest.shape[-1] // 2
        split = rest.reshape(-1, 2, half, 2, half)
        rest = np.tensordot(split, SIGMAS[1:], axes=([1, 3], [2, 1])).transpose(0, 3, 1, 2)
    return np.asarray(rest.real.reshape(len(states), *(3,) * parties))


def turned(tensors: Reals, frames: Sequence[Frame]) -> Reals:
    """Return a stack of tensors along other axes, which are the rows of each party's frame."""
    for frame in frames:
        tensors = np.tensordot(tensors, frame, axes=([1], [1]))
    return tensors


def in_settings(tensors: Reals, settings: Sequence[Setting]) -> Reals:
    """Return each tensor's correlation at each setting."""
    axes = np.array(settings)
    products = np.ones((len(axes), 1))
    for party in range(axes.shape[1]):
        products = (products[:, :, np.newaxis] * axes[:, party, np.newaxis]).reshape(len(axes), -1)
    return np.asarray(tensors.reshape(len(tensors), -1) @ products.T)


def frames_of_two_biggest(tensor: Reals, rng: np.random.Generator) -> list[Frame]:
    """Return a frame for each party, so that together they hold two big commuting correlations.

    Their z's give the biggest correlation. Their x's serve the biggest of those that commute with
    it, which are those where an even number of parties turn away from z.
    """
    parties = tensor.ndim
    _, poles = biggest_correlation(tensor, rng)
    frames = [frame_along(unit(pole)) for pole in poles]
    local = turned(tensor[np.newaxis], frames)[0]
    partners = []
    for size in range(2, parties + 1, 2):
        for turning in combinations(range(parties), size):
            planes = local[tuple(slice(2) if p in turning else 2 for p in range(parties))]
            partners.append((*biggest_correlation(planes, rng), turning))
    _, directions, turning = max(partners, key=lambda partner: partner[0])
    for party, direction in zip(turning, directions, strict=True):
        frames[party] = frame_along(unit(poles[party]), unit(direction @ frames[party][:2]))
    return frames


def biggest_correlation(tensor: Reals, rng: np.random.Generator) -> tuple[float, list[Reals]]:
    """Return the tensor's largest value over unit vectors, and each party's vector there.

    It improves one party's vector at a time, from several random starts.
    """
    vectors = [rng.normal(size=(_STARTS, size)) for size in tensor.shape]
    sizes = np.zeros(_STARTS)
    for _ in range(_SWEEPS if tensor.ndim > 2 else 2 * _SWEEPS):
        for party in range(tensor.ndim):
            others = np.ones((_STARTS, 1))
            for vector in vectors[:party] + vectors[party + 1 :]:
                others = (others[:, :, np.newaxis] * vector[:, np.newaxis]).reshape(_STARTS, -1)
            # The nudge gives a direction even to a tensor of zeros.
            pull = others @ np.moveaxis(tensor, party, -1).reshape(-1, tensor.shape[party]) + 1e-12
            sizes = np.linalg.norm(pull, axis=1)
            vectors[party] = pull / sizes[:, np.newaxis]
    best = int(np.argmax(sizes))
    return float(sizes[best]), [vector[best] for vector in vectors]
