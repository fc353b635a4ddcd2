"""True values of the figures for a paper, computed apart from the product, and tables to match."""

from functools import reduce
from itertools import product

import numpy as np
from scipy.stats import unitary_group

from tests.support import oracle

MAGIC = np.array([[1, 0, 0, 1], [1j, 0, 0, -1j], [0, 1j, 1j, 0], [0, 1, -1, 0]]).T / np.sqrt(2)
W, GHZ = np.array([0, 1, 1, 0, 1, 0, 0, 0]), np.array([1, 0, 0, 0, 0, 0, 0, 1])


def fidelity(state):
    """In the magic basis, the maximally entangled states are the real vectors."""
    return np.linalg.eigvalsh((MAGIC.conj().T @ state @ MAGIC).real)[-1]


def concurrence(state):
    flip = np.kron(oracle.PAULI["y"], oracle.PAULI["y"])
    roots = np.sort(np.sqrt(np.abs(np.linalg.eigvals(state @ flip @ state.conj() @ flip))))
    return max(0, roots[-1] - roots[:-1].sum())


def noisy(ket, visibility):
    return visibility * oracle.density(ket) + (1 - visibility) * np.eye(len(ket)) / len(ket)


def in_random_frames(state, rng):
    parties = len(state).bit_length() - 1
    turn = reduce(np.kron, [unitary_group.rvs(2, random_state=rng) for _ in range(parties)])
    return turn @ state @ turn.conj().T


STATES = {
    "Bell": lambda rng: oracle.density([1, 0, 0, 1]),
    "Werner": lambda rng: noisy([1, 0, 0, 1], rng.uniform(0.3, 1)),
    "partly entangled": lambda rng: oracle.density([1, 0, 0, rng.uniform(0.05, 0.9)]),
    "product": oracle.random_product,
}


def table(state, pairs, rng, tilt_deg=0.0, ratios=None):
    """Every setting's counts, with each axis tilted at random and with unequal detectors."""
    parties, counts = len(state).bit_length() - 1, {}
    gains = reduce(np.kron, [[1, ratio] for ratio in ratios or [1] * parties])
    for name in map("".join, product("xyz", repeat=parties)):
        axes = [
            oracle.tilted(np.eye(3)["xyz".index(c)], rng.normal(size=3), tilt_deg) for c in name
        ]
        weights = oracle.chances(state, axes) * gains
        counts[name] = rng.multinomial(pairs, weights / weights.sum()).tolist()
    return counts


def misses(result, state):
    """The names of the figures that are missing, or whose interval misses the truth."""
    truths = {"fidelity": fidelity(state), "concurrence": concurrence(state)}
    spans = {name: getattr(result, name) or {"low": 2, "high": 0} for name in truths}
    return [
        k for k, v in truths.items() if not spans[k]["low"] - 1e-6 <= v <= spans[k]["high"] + 1e-6
    ]


def with_a_bystander(rng):
    """A mixture of Bell pairs, each of two of three parties."""
    pair = np.kron(oracle.density([1, 0, 0, 1]), oracle.density([1, 0])).reshape((2,) * 6)
    orders = [(*order, *np.add(order, 3)) for order in ((0, 1, 2), (2, 0, 1), (1, 2, 0))]
    parts = [pair.transpose(order).reshape(8, 8) for order in orders]
    return np.tensordot(rng.dirichlet([rng.choice([0.2, 20])] * 3), parts, 1)
