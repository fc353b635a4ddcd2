"""Honest mistakes, with a Bell source that has lost its coherence: HH and VV at random."""

import numpy as np
from scipy.spatial.transform import Rotation

from tests.support import oracle

_SIGNS = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
_AXES = dict(zip("xyz", np.eye(3), strict=True))


def dephased_bench(seed, ratios=(1, 1), drift_deg=0.0):
    """Return a function for `detect`, in random frames. Bob's fibre turns before each call."""
    rng = np.random.default_rng(seed)
    alice, bob, hinge = (v / np.linalg.norm(v) for v in rng.normal(size=(3, 3)))
    turn = Rotation.from_rotvec(np.radians(drift_deg) * hinge)

    def measure(axes, pairs):
        nonlocal bob
        bob = turn.apply(bob)
        correlation = 0.99 * np.dot(axes[0], alice) * np.dot(axes[1], bob)
        rates = (1 + _SIGNS.prod(axis=1) * correlation) * oracle.gains(*ratios)
        counts = rng.multinomial(pairs, rates / rates.sum()).tolist()
        return dict(zip(oracle.OUTCOMES, counts, strict=True))

    return measure


def table_of(measure, pairs, settings=oracle.NINE):
    """Return the counts of one visit to each setting, in the form that `analyze` takes."""
    return {name: measure([_AXES[axis] for axis in name], pairs) for name in settings}
