"""Nine settings behind fixed wrong axes, from the Born rule alone and with none of our code."""

from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
SINGLET = np.outer(*[np.array([0, 1, -1, 0])] * 2) / 2
OUTCOMES = ("++", "+-", "-+", "--")
CELLS = list(product(range(3), repeat=2))


def werner(visibility):
    return visibility * SINGLET + (1 - visibility) * np.eye(4) / 4


def projector(axis):
    return (np.eye(2) + np.tensordot(axis, PAULIS, 1)) / 2


def tilted(axes, angle_deg, bearings):
    """Each axis turned by this angle, towards the part of its bearing that lies across it."""
    across = bearings - axes * np.sum(axes * bearings, axis=-1, keepdims=True)
    across /= np.linalg.norm(across, axis=-1, keepdims=True)
    return np.cos(np.radians(angle_deg)) * axes + np.sin(np.radians(angle_deg)) * across


def random_axes(rng, misalignment_deg):
    """Each party's three axes in a random frame, every one of them off by this angle."""
    frames = Rotation.random(2, random_state=rng).as_matrix()
    return tilted(frames, misalignment_deg, rng.normal(size=(2, 3, 3)))


def born(state, a, b, ratios=(1, 1)):
    """The four outcomes' chances, with each − detector's efficiency over the + detector's."""
    rates = [
        np.trace(state @ np.kron(projector(s * a), projector(t * b))).real
        for s, t in product((1, -1), repeat=2)
    ]
    rates = np.maximum(rates, 0) * np.kron([1, ratios[0]], [1, ratios[1]])
    return rates / rates.sum()


def chances(state, axes, ratios=1.0):
    """The nine settings' chances. `ratios` may have one value for each party and axis."""
    ratios = np.broadcast_to(ratios, (2, 3))
    return np.array(
        [born(state, axes[0, i], axes[1, j], (ratios[0, i], ratios[1, j])) for i, j in CELLS]
    )


def table(chances, pairs, rng=None):
    """A table for `analyze`, with the expected counts unless there is a generator to draw them."""
    counts = rng.multinomial(pairs, chances) if rng else np.round(pairs * chances).astype(int)
    return {
        "xyz"[i] + "xyz"[j]: dict(zip(OUTCOMES, row.tolist(), strict=True))
        for (i, j), row in zip(CELLS, counts, strict=True)
    }


def fidelity(state):
    """The fidelity with the nearest maximally entangled state, from the magic basis."""
    magic = np.array([[1, 0, 0, 1], [1j, 0, 0, -1j], [0, 1j, 1j, 0], [0, 1, -1, 0]]) / np.sqrt(2)
    return np.linalg.eigvalsh((magic.conj() @ state @ magic.T).real)[-1]


def most_flattering(rng, misalignment_deg, tolerance_deg, reach=0.0):
    """Search for the separable source and the devices that show the largest determinant.

    The source mixes six product states. Each setting has its own further errors of the axes, and
    each party a log detector ratio of up to `reach`. Returns the nine settings' chances.
    """
    signs = np.array([1, -1])

    def seen(x):
        weights, blochs = np.exp(x[:6]) / np.exp(x[:6]).sum(), x[6:42].reshape(2, 6, 3)
        blochs = blochs / np.linalg.norm(blochs, axis=-1, keepdims=True)
        axes = tilted(np.eye(3), misalignment_deg, x[42:60].reshape(2, 3, 3))
        by_setting = np.array([np.repeat(axes[0], 3, axis=0), np.tile(axes[1], (3, 1))])
        by_setting = tilted(by_setting, tolerance_deg, x[60:114].reshape(2, 9, 3))
        local = 1 + np.einsum("psk,pck,o->psco", by_setting, blochs, signs)
        local *= np.exp(np.outer(reach * np.tanh(x[114:]), signs) / 2)[:, None, None]
        rates = np.einsum("c,sca,scb->sab", weights, *local).reshape(9, 4)
        return rates / rates.sum(axis=1, keepdims=True)

    def loss(x):
        # A negative determinant is a singlet's, so that no mirrored frame is needed to fit it.
        return 27 * np.linalg.det((seen(x) @ [1, -1, -1, 1]).reshape(3, 3))

    return seen(minimize(loss, rng.normal(size=116), method="L-BFGS-B", options={"maxiter": 40}).x)
