"""The product's tree under the paper's own rule: exact values, and stop when the sum passes 1."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from framefree_alice.strategies.plan import Lab
from framefree_alice.strategies.tree import BIG, tree
from framefree_shared.evidence.counts import Block, step_of
from framefree_shared.evidence.data_set import DataSet
from framefree_shared.evidence.proofs import solution_for
from framefree_shared.protocol.terms import Capabilities, Terms
from framefree_shared.quantum.axes import AXES, Setting
from framefree_shared.quantum.born import Analyser, probabilities
from framefree_shared.quantum.states import Density

_IDEAL = Capabilities(light="simulated", tolerance_deg=0.0, has_filter=True)
_ROUNDING = 1e-12


def exact_block(state: Density, axes: Setting) -> Block:
    """Return a block whose counts are the exact probabilities of the outcomes."""
    chances = probabilities(state, [Analyser(axis) for axis in axes])
    return Block(axes, tuple(chances[(slice(2),) * len(axes)].ravel().tolist()))


def correlation(state: Density, setting: str) -> float:
    """Return the exact correlation at a setting that is given in letters, such as "zz"."""
    return exact_block(state, tuple(AXES[letter] for letter in setting)).correlation


def bare_path(
    measure: Callable[[Setting], Block], parties: int = 2, big: float = BIG
) -> tuple[list[Block], bool]:
    """Follow the tree by the paper's rule, without any statistical test.

    Return the blocks that were summed, and whether their squared correlations passed 1.
    """
    benches, terms = [_IDEAL] * parties, Terms(criterion="squares")
    lab = Lab(benches, terms, lambda: solution_for(DataSet((), parties, terms.parameters(benches))))
    plan, path = tree(lab, big), []
    with suppress(StopIteration):
        request = next(plan)
        while True:
            block = measure(request.axes)
            path += [] if request.calibration else [block]
            if sum(b.correlation**2 for b in path) > 1 + _ROUNDING:
                return path, True
            request = plan.send(step_of(block))
    return path, False


def steps_to_detect(state: Density, big: float = BIG) -> float:
    """Return how many settings the tree needs on exact values, or infinity if it never detects."""
    path, is_detected = bare_path(lambda axes: exact_block(state, axes), big=big)
    return len(path) if is_detected else np.inf


def in_random_frames(state: Density, rng: np.random.Generator) -> Density:
    """Return a two-qubit state with each qubit turned by a Haar-random unitary."""
    turns = (np.linalg.qr(rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2))) for _ in "ab")
    a, b = (q * np.sign(np.diag(r)) for q, r in turns)
    return np.asarray(np.kron(a, b) @ state @ np.kron(a, b).conj().T, dtype=np.complex128)
