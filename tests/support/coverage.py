"""How often the link's intervals hold the true values, which are worked out independently."""

from collections import Counter
from itertools import product

import numpy as np
from scipy.stats import unitary_group

from framefree_shared.evidence.counts import Block, Projection
from framefree_shared.evidence.link.figures import link_of
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.quantum.axes import AXES, unit
from tests.support import oracle

FIGURES = ("qber", "qber_realigned", "chsh", "key_fraction", "rfi_c")
IDEAL = TestParameters(tolerance_deg=0.0)
BELL = oracle.density(oracle.PHI_PLUS)


def true_figures(state):
    pauli = oracle.PAULI
    t = np.array(
        [[np.trace(state @ np.kron(pauli[a], pauli[b])).real for b in "xyz"] for a in "xyz"]
    )
    s = np.sqrt(np.abs(np.linalg.eigvalsh(t.T @ t)))[::-1]
    best = min(max((1 - (s[0] + s[1]) / 2) / 2, 1e-15), 0.5)
    return {
        "qber": ((1 - abs(t[2, 2])) / 2 + (1 - abs(t[0, 0])) / 2) / 2,
        "qber_realigned": best,
        "chsh": 2 * np.hypot(s[0], s[1]),
        "key_fraction": max(0, 1 + 2 * (best * np.log2(best) + (1 - best) * np.log2(1 - best))),
        "rfi_c": np.sum(t[:2, :2] ** 2),
    }


def werner(weight):
    return weight * BELL + (1 - weight) * np.eye(4) / 4


def turned(state, rng):
    turn = np.kron(*unitary_group.rvs(2, size=2, random_state=rng))
    return turn @ state @ turn.conj().T


STATES = {
    "Bell, aligned": lambda rng: BELL,
    "Bell, turned": lambda rng: turned(BELL, rng),
    "1.5% errors, aligned": lambda rng: werner(0.97),
    "11% errors, turned": lambda rng: turned(werner(0.78), rng),
    "white noise": lambda rng: werner(0),
    "product, aligned": lambda rng: oracle.density([1, 0, 0, 0]),
    "product": oracle.random_product,
    "mixed": oracle.random_mixed,
}


def seen_chances(state, axes, devices, rng):
    """With each axis off by the whole tolerance, and detectors as unequal as allowed."""
    tilted = [oracle.tilted(axis, rng.normal(size=3), devices.tolerance_deg) for axis in axes]
    gains = oracle.gains(*devices.detector_ratio ** rng.choice((1, -1), 2))
    return oracle.chances(state, tilted) * gains / gains.max()


def measured(state, settings, pairs, rng, devices):
    rates = [seen_chances(state, axes, devices, rng) for axes in settings]
    counts = [tuple(rng.multinomial(pairs, own / own.sum())) for own in rates]
    return list(map(Block, settings, counts)), []


def nine(state, pairs, rng, devices):
    return measured(state, list(product(AXES.values(), repeat=2)), pairs, rng, devices)


def scattered(state, pairs, rng, devices):
    """As many pairs in all, over sixty random settings."""
    settings = [(unit(rng.normal(size=3)), unit(rng.normal(size=3))) for _ in range(60)]
    return measured(state, settings, max(1, 9 * pairs // 60), rng, devices)


def sixteen(state, pairs, rng, devices):
    """The usual 16 projections: H, V, D and R at each side."""
    rows = []
    for (a, i), (b, j) in product([("z", 0), ("z", 1), ("x", 0), ("y", 0)], repeat=2):
        axes = AXES[a], AXES[b]
        count = rng.poisson(pairs * seen_chances(state, axes, devices, rng)[2 * i + j])
        rows.append(Projection(axes, 2 * i + j, count, 1.0))
    return [], rows


def misses(link, state):
    """Every design here determines all five figures, so a missing interval is a miss."""
    truth = true_figures(state)
    return [
        name
        for name in FIGURES
        if name not in (link or {})
        or not link[name]["low"] - 1e-9 <= truth[name] <= link[name]["high"] + 1e-9
    ]


def least_coverage(design, draw, pairs, trials, rng, devices=IDEAL):
    missed = Counter()
    for _ in range(trials):
        state = draw(rng)
        missed.update(misses(link_of(*design(state, pairs, rng, devices), devices), state))
    return 1 - max(missed.values(), default=0) / trials
