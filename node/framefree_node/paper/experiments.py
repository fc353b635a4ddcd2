"""The claims about the paper's experiments.

The paper gives no raw counts, so its reported values are worked through again, and its states are
simulated.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from framefree_alice.planner import RunPlan
from framefree_alice.strategies.bloch import BlochVectors
from framefree_node.jobs.simulate import simulated_results
from framefree_node.options import NodeOptions
from framefree_node.paper.claim import Claim, number, sequence
from framefree_node.paper.exact import bare_path, correlation, exact_block
from framefree_shared.evidence.counts import Block, Step
from framefree_shared.presentation.result import Result
from framefree_shared.quantum import states
from framefree_shared.quantum.axes import AXES, Setting, unit
from framefree_shared.quantum.born import FILTER_AMPLITUDE
from framefree_shared.quantum.pauli import matrix_of
from framefree_source.model import state_model

_LAST_DIGIT = 0.0015  # the inputs are rounded to three decimals too
_ERROR_OF_TWO, _ERROR_OF_THREE = 0.015, 0.025

# Each: the state, the reported correlations in order, their sum, its error, and the ideal ket.
_TREE_EXAMPLES = (
    ("HH + VV", {"zz": 0.980, "yy": -0.949}, 1.869, 0.041, [1, 0, 0, 1]),
    ("RR + iLL", {"zz": -0.056, "yy": 0.978, "xz": -0.959}, 1.879, 0.041, [1, -1, -1, -1]),
    ("the unknown state", {"zz": 0.768, "yy": 0.018, "yx": -0.922}, 1.440, 0.036, None),
)
# Each: the state, its fidelity, the reported Bloch vectors and correlations, the sum and its error.
_MANY = (
    (
        ("G", states.g(), 0.9223),
        [(0.636, -0.008, -0.015), (0.623, -0.092, 0.010), (0.636, 0.070, 0.022)],
        ({"xxx": 0.904, "xzz": -0.578}, 1.152, 0.038),
    ),
    (
        ("W", states.w(3), 0.8984),
        [(0.016, -0.070, 0.318), (-0.010, -0.073, 0.308), (-0.011, -0.0547, 0.319)],
        ({"zzz": -0.882, "zyy": 0.571}, 1.104, 0.037),
    ),
)


def schmidt_experiment() -> Iterator[Claim]:
    """Yield the claims about the experimental Schmidt decomposition."""
    yield from _sum("reported values", [0.922, -0.864], _ERROR_OF_TWO, 1.597, 0.038)
    singles = _bloch_blocks([(0.031, 0.041, 0.037), (-0.073, -0.091, -0.059)])
    vanish = BlochVectors(singles).vanishes
    yield Claim("reported singles call for the filter", "yes", "yes" if vanish else "no", vanish)

    run = _simulated(_unknown_state(), "schmidt")
    filtered = [step for step in run.steps if step.filtered]
    tested = [step for step in run.steps if not step.calibration]
    yield Claim(
        "model state: blocks behind the filter", "3", str(len(filtered)), len(filtered) == 3
    )
    alice, bob = np.array([_local_means(step) for step in filtered]).T
    for name, reported, simulated in (
        ("Alice", (0.188, -0.034, 0.336), alice),
        ("Bob", (0.0, 0.040, 0.334), bob),
    ):
        angle_deg = math.degrees(math.acos(np.dot(unit(reported), unit(simulated))))
        claimed, obtained = (
            "({:.2f}, {:.2f}, {:.2f})".format(*unit(v)) for v in (reported, simulated)
        )
        yield Claim(f"model state: {name}'s filtered direction", claimed, obtained, angle_deg < 10)
    shrink = (1 - FILTER_AMPLITUDE**2) / (1 + FILTER_AMPLITUDE**2)
    yield number("Bob's vector, (1-ε²)/(1+ε²) at ε = ½", shrink, math.hypot(*bob), 0.05)
    yield number("model state: z'z''", 0.922, tested[0].correlation or 0, 2 * _ERROR_OF_TWO)
    note = "white noise is too simple a model"
    yield number("model state: sum", 1.597, run.sum_of_squares or 0, 3 * 0.038, note)
    note = (
        "the unknown phase hides y'y'' here, as the paper allows it may" if len(tested) > 2 else ""
    )
    yield Claim(
        "model state: correlations needed", "2, or 3", str(len(tested)), run.entangled, note
    )


def tree_examples() -> Iterator[Claim]:
    """Yield the claims about the three states on which the paper ran its decision tree."""
    for name, reported, total, error, ket in _TREE_EXAMPLES:
        path, _ = bare_path(partial(_reported_block, reported, {}))
        yield sequence(f"{name}: path from reported values", list(reported), _names(path))
        yield from _sum(name, list(reported.values()), _ERROR_OF_TWO, total, error)
        state = _unknown_state() if ket is None else states.pure(ket)
        run = _simulated(state, "tree")
        yield sequence(f"{name}: simulated path", list(reported), [s.label for s in run.steps])


def many_qubits() -> Iterator[Claim]:
    """Yield the claims about the three-qubit states G and W."""
    for (name, ideal, fidelity), vectors, (reported, total, error) in _MANY:
        local = {block.axes: block for block in _bloch_blocks(vectors)}
        measure = partial(_reported_block, reported, local)
        yield sequence(
            f"{name}: path from reported values", list(reported), _names(bare_path(measure, 3)[0])
        )
        yield from _sum(name, list(reported.values()), _ERROR_OF_THREE, total, error)
        yield Claim(f"{name}: fidelity", f"{fidelity:.2%}", "-", None, "no density matrix is given")
        weight = (8 * fidelity - 1) / 7
        state = weight * ideal + (1 - weight) * np.eye(8) / 8
        model = f"{name} with white noise to that fidelity"
        for setting, value in reported.items():
            obtained = correlation(state, setting)
            yield number(f"{model}: {setting}", value, obtained, 2 * _ERROR_OF_THREE)
        block = exact_block(state, tuple(AXES[letter] for letter in next(iter(reported))))
        length = float(np.linalg.norm(vectors, axis=1).mean())
        yield number(f"{model}: Bloch length", length, block.local_mean(0), 2 * _ERROR_OF_THREE)
        run = _simulated(state, "tree")
        tested = sum(not step.calibration for step in run.steps)
        note = "" if tested == 2 else "two pass 1, but not by enough for alpha 1e-6 at 4000 pairs"
        yield Claim(f"{model}: correlations needed", "2", str(tested), tested == 2, note)


def _sum(
    name: str, values: list[float], each: float, total: float, error: float
) -> Iterator[Claim]:
    squares = sum(value**2 for value in values)
    propagated = 2 * each * math.sqrt(squares)
    yield number(f"{name}: sum", total, squares, _LAST_DIGIT, "a slip in the paper's arithmetic")
    sigmas = f"propagation gives more, so the excess over 1 is {(squares - 1) / propagated:.1f} σ"
    yield number(f"{name}: error of the sum", error, propagated, _LAST_DIGIT, sigmas)


def _unknown_state() -> states.Density:
    """Return a model of the paper's unknown state: maximally entangled, with white noise.

    It is fitted to the reported zz = 0.768 and yx = -0.922.
    """
    weight = 0.922
    cos = 0.768 / weight
    sin = math.sqrt(1 - cos**2)
    coordinates = np.zeros((4, 4))
    coordinates[0, 0] = 1
    coordinates[1:, 1:] = weight * np.array([[0, -cos, sin], [-1, 0, 0], [0, sin, cos]])
    return matrix_of(coordinates.ravel())


def _nearest_name(axes: Setting) -> str:
    return "".join("xyz"[int(np.argmax(np.abs(axis)))] for axis in axes)


def _names(path: list[Block]) -> list[str]:
    return [_nearest_name(block.axes) for block in path]


def _reported_block(
    reported: dict[str, float], local: dict[Setting, Block], axes: Setting
) -> Block:
    if axes in local:
        return local[axes]
    value = reported.get(_nearest_name(axes), 0.0)
    return Block(axes, (1 + value, 1 - value, *[0.0] * (2 ** len(axes) - 2)))


def _bloch_blocks(vectors: list[tuple[float, float, float]]) -> list[Block]:
    """Return blocks of 4000 pairs along x, y and z, with these local means."""
    blocks = []
    for axis, means in zip(AXES.values(), zip(*vectors, strict=True), strict=True):
        counts = [4000.0]
        for mean in means:
            counts = [count * (1 + sign * mean) / 2 for count in counts for sign in (1, -1)]
        blocks.append(Block((axis,) * len(vectors), tuple(counts)))
    return blocks


def _simulated(state: states.Density, strategy: str) -> Result:
    options = NodeOptions(frames="aligned", seed=1)
    return simulated_results(RunPlan.of(strategy, confirm=False), state_model(state), options)[0]


def _local_means(step: Step) -> list[float]:
    block = Block((AXES["z"],) * 2, tuple(step.counts.values()))
    return [block.local_mean(0), block.local_mean(1)]
