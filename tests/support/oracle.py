"""Quantum mechanics and statistics done the slow, obvious way, without the product's code."""

from functools import reduce
from itertools import product

import numpy as np

PAULI = {
    "x": np.array([[0, 1], [1, 0]], dtype=complex),
    "y": np.array([[0, -1j], [1j, 0]]),
    "z": np.array([[1, 0], [0, -1]], dtype=complex),
}
NINE = ["".join(pair) for pair in product("zxy", repeat=2)]
OUTCOMES = ["++", "+-", "-+", "--"]
PHI_PLUS = np.array([1, 0, 0, 1]) / np.sqrt(2)


def density(ket):
    ket = np.asarray(ket, dtype=complex)
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket)


def random_ket(rng, size):
    ket = rng.normal(size=size) + 1j * rng.normal(size=size)
    return ket / np.linalg.norm(ket)


def random_product(rng):
    return density(np.kron(random_ket(rng, 2), random_ket(rng, 2)))


def random_mixed(rng, size=4):
    root = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return root @ root.conj().T / np.sum(np.abs(root) ** 2)


def eigenkets(axis):
    """The + ket and the - ket of a Pauli operator, given by name or by Bloch vector."""
    operator = PAULI[axis] if isinstance(axis, str) else np.tensordot(axis, [*PAULI.values()], 1)
    vectors = np.linalg.eigh(operator)[1]
    return vectors[:, 1], vectors[:, 0]


def chances(state, axes):
    kets = [reduce(np.kron, choice) for choice in product(*map(eigenkets, axes))]
    found = np.array([max(np.vdot(ket, state @ ket).real, 0) for ket in kets])
    return found / found.sum()


def tilted(axis, towards, angle_deg):
    sideways = towards - np.dot(towards, axis) * np.array(axis)
    angle_rad = np.radians(angle_deg)
    return np.cos(angle_rad) * np.array(axis) + np.sin(angle_rad) * sideways / np.linalg.norm(
        sideways
    )


def gains(first, second):
    """Each outcome's efficiency, if each party's − detector has this much of its + detector's."""
    return np.kron([1, first], [1, second])


def sampled(state, pairs, rng, efficiencies=(1, 1, 1, 1)):
    """Counts of all nine settings, as {setting: four counts}."""
    weights = {name: chances(state, name) * efficiencies for name in NINE}
    return {name: rng.multinomial(pairs, w / w.sum()) for name, w in weights.items()}


def tidy_text(counts):
    rows = [
        f"{name},{''.join(outcome)},{n}"
        for name, cells in counts.items()
        for outcome, n in zip(product("+-", repeat=len(name)), cells, strict=True)
    ]
    return "\n".join(["setting,outcome,count", *rows, ""])


def lowest_transposed(state):
    return np.linalg.eigvalsh(state.reshape(2, 2, 2, 2).transpose(2, 1, 0, 3).reshape(4, 4))[0]


def entangled_mixed(rng):
    while lowest_transposed(state := random_mixed(rng)) >= 0:
        pass
    return state


def on_boundary(state):
    """With just enough white noise to be separable."""
    weight = 1 / (1 - 4 * lowest_transposed(state))
    return weight * state + (1 - weight) * np.eye(4) / 4


def boundary_states(rng, count):
    """Product states, Werner ⅓ and random states on the boundary, in turn."""
    kinds = (
        random_product,
        lambda _: on_boundary(density(PHI_PLUS)),
        lambda r: on_boundary(entangled_mixed(r)),
    )
    return [kinds[number % 3](rng) for number in range(count)]


def separable_tables(rng, count, pairs=10**6):
    """Counts of separable light, on detectors whose ratios lie between ½ and 1."""
    z, x = (sum(density(np.kron(ket, ket)) for ket in eigenkets(axis)) / 2 for axis in "zx")
    kinds = (
        lambda: random_product(rng),
        lambda: (z + x) / 2,  # intercept and resend
        lambda: on_boundary(density(PHI_PLUS)),
        lambda: on_boundary(entangled_mixed(rng)),
        lambda: sum(w * random_product(rng) for w in rng.dirichlet([1] * rng.integers(2, 5))),
        lambda: density([1, 0, 0, 0]),
    )
    for number in range(count):
        ratios = np.clip(rng.uniform(0.4, 1.05, 2), 0.5, 1) ** rng.choice((1, 1, -1), 2)
        counts = sampled(kinds[number // 2 % len(kinds)](), pairs, rng, gains(*ratios))
        yield counts if number % 2 else {name: counts[name] for name in ("zz", "xx")}
