"""The bounds for axes whose errors repeat, on counts that are made apart from the simulator."""

from dataclasses import replace

import numpy as np
import pytest

import framefree as ff
from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.data_set import DataSet
from framefree_shared.evidence.findings import Findings
from framefree_shared.evidence.fixed_axes import SEPARABLE_DETERMINANT, fixed_axes_of
from framefree_shared.evidence.parameters import Detectors, TestParameters
from framefree_shared.evidence.proofs import solution_for
from framefree_shared.quantum.axes import AXES, opposite
from tests.support import misaligned as truth

DECLARED = {"tolerance_deg": 0.1, "misalignment_deg": 3}
XYZ = [AXES[name] for name in "xyz"]
DETECTORS = {
    "declared": (),
    "unknown": (Detectors(),) * 2,
    "passive": (Detectors(bases=tuple(XYZ)),) * 2,
}


def parameters(kind="declared", ratio=1.0, tolerance_deg=0.1):
    return TestParameters(
        tolerance_deg=tolerance_deg,
        detector_ratio=ratio,
        detectors=DETECTORS[kind],
        has_two_detectors=True,
    ).misaligned(3)


def blocks_of(counts):
    return [
        Block((XYZ[i], XYZ[j]), tuple(row)) for (i, j), row in zip(truth.CELLS, counts, strict=True)
    ]


def axes_of(blocks, judged):
    return fixed_axes_of(DataSet(blocks, 2, judged), judged)


def werner_chances(visibility, seed, ratios=1.0):
    axes = truth.random_axes(np.random.default_rng(seed), 3)
    return truth.chances(truth.werner(visibility), axes, ratios)


@pytest.mark.parametrize(
    ("ratio", "declared", "least"),
    [(1, {"detector_ratio": 1}, 0.96), pytest.param(0.7, {}, 0.95, marks=pytest.mark.slow)],
)
def test_a_good_state_keeps_a_tight_fidelity(ratio, declared, least):
    table = truth.table(werner_chances(0.98, 1, ratio), 10**5, np.random.default_rng(1))
    result = ff.analyze(table, **DECLARED, **declared)
    assert least < result.fidelity["low"] < 0.985 < result.fidelity["high"]
    assert result.fidelity["best"] == pytest.approx(0.985, abs=0.006)
    assert 2 * least - 1 < result.concurrence["low"] < 0.97
    assert result.warnings == []


def test_a_weak_state_is_found_that_the_sum_as_a_tolerance_hides():
    table = truth.table(werner_chances(0.45, 2), 4000)
    equal = {"detector_ratio": 1, "figures": False}
    assert not ff.analyze(table, tolerance_deg=3.1, **equal).entangled
    result = ff.analyze(table, **DECLARED, **equal)
    assert result.decided_by == "determinant"
    assert any("all but 0.1° of an axis's error" in clause for clause in result.unchecked)
    assert 0 < result.negativity_low < (3 * 0.45 - 1) / 4
    for share, stands in ((0.99, True), (1.05, False)):
        wider = DECLARED | {"tolerance_deg": share * result.max_tolerance_deg}
        assert ff.analyze(table, **wider, **equal).entangled == stands


@pytest.mark.slow
@pytest.mark.parametrize("kind", DETECTORS)
def test_no_source_lies_below_the_bound_at_its_own_misfit(kind):
    """This holds for every sample, so it is a sharper test than any share of covering bounds."""
    rng, gaps = np.random.default_rng(3), []
    for trial in range(24):
        ket = np.array([0, 1, -1, 0]) + rng.uniform(0, 0.4) * rng.normal(size=(4, 2)) @ [1, 1j]
        pure, noise = np.outer(ket, ket.conj()) / np.vdot(ket, ket).real, rng.uniform(0, 0.5)
        state = (1 - noise) * pure + noise * np.eye(4) / 4
        tolerance_deg, ratio = rng.choice([0, 1]), rng.choice([1, 0.9])
        axes, pairs = truth.random_axes(rng, trial % 4), 10 ** rng.integers(4, 9)
        constant = np.exp(rng.uniform(-1, 1, (2, 3 if kind == "passive" else 1)))
        constant = np.ones((2, 3)) * (1 if kind == "declared" else constant)
        share, blocks, misfit = rng.choice([0, 0.02]), [], 0.0
        for i, j in truth.CELLS * 2:
            a, b = truth.tilted(axes[[0, 1], [i, j]], tolerance_deg, rng.normal(size=(2, 3)))
            ratios = constant[[0, 1], [i, j]] * ratio ** rng.choice([-1.0, 1.0], 2)
            gains, ideal = np.kron([1, ratios[0]], [1, ratios[1]]), truth.born(state, a, b)
            # One outcome's pairs turn into double clicks, which are the least efficient.
            lost = share * ideal * np.eye(4)[trial % 4]
            rates = np.r_[(ideal - lost) * gains, lost.sum() * gains.min()]
            counts = rng.multinomial(pairs, rates := rates / rates.sum())
            seen = counts > 0
            misfit += counts[seen] @ np.log(counts[seen] / (pairs * rates[seen]))
            doubles = (counts[4], 0, 0, 0)
            blocks.append(Block((XYZ[i], XYZ[j]), tuple(counts[:4] + doubles), doubles=doubles))
        fixed = axes_of(blocks, parameters(kind, float(ratio), float(tolerance_deg)))
        correlations = (truth.chances(state, axes) @ [1, -1, -1, 1]).reshape(3, 3)
        assert fixed.fits
        gaps.append(fixed.least_determinant(misfit) / abs(np.linalg.det(correlations)))
    assert 0.98 < max(gaps) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "reach"), [("declared", 0), ("unknown", 0.7)])
def test_the_most_flattering_separable_source_is_not_entangled(kind, reach):
    chances = truth.most_flattering(np.random.default_rng(4), 3, 0.1, reach)
    assert abs(np.linalg.det((chances @ [1, -1, -1, 1]).reshape(3, 3))) > SEPARABLE_DETERMINANT
    data_set = DataSet(blocks_of(np.round(1e10 * chances)), 2, parameters(kind))
    findings = solution_for(data_set).findings()
    assert [test.name for test in findings.tests] == ["witness", "determinant"]
    assert not findings.entangled


def test_exchanged_detectors_are_undone_and_a_reversed_axis_is_not_pooled():
    blocks, judged = blocks_of(1e6 * werner_chances(0.9, 5, 0.7)), parameters("unknown")
    renamed = [
        Block((opposite(b.axes[0]), b.axes[1]), b.counts[2:] + b.counts[:2], swapped=(True, False))
        for b in blocks
    ]
    bound = axes_of(blocks, judged).least_determinant(60)
    assert axes_of(renamed, judged).least_determinant(60) == pytest.approx(bound)
    reversed_last = replace(blocks[-1], axes=(opposite(XYZ[2]), XYZ[2]))
    assert axes_of([*blocks[:-1], reversed_last], judged) is None
    assert axes_of([*blocks, reversed_last], judged).least_determinant(60) == bound


def test_a_verdict_needs_a_state_that_fits():
    data_set = DataSet(blocks_of(12_000 * werner_chances(0.42, 6)), 2, parameters())
    solution = solution_for(data_set)
    assert [test.name for test in solution.findings().passed] == ["determinant"]
    without = (solution.proof[0].model_copy(update={"fit": None}),)
    assert not Findings(data_set, without).entangled


def test_polarised_light_that_drifts_is_noticed():
    chances = werner_chances(0.45, 7)
    chances[:3] += np.outer([0.012, 0, -0.012], [1, 1, -1, -1])
    result = ff.analyze(truth.table(chances, 40_000), **DECLARED, detector_ratio=1, figures=False)
    assert result.decided_by != "determinant"
    assert any("do not fit a steady source" in warning for warning in result.warnings)


def test_one_detector_a_side_falls_back_on_the_sum():
    names = {"x": "DA", "y": "RL", "z": "HV"}
    rows = {
        names[setting[0]][outcome[0] == "-"] + names[setting[1]][outcome[1] == "-"]: count
        for setting, counts in truth.table(werner_chances(0.98, 8), 10**5).items()
        for outcome, count in counts.items()
    }
    result = ff.analyze(rows, **DECLARED)
    assert result.fidelity == ff.analyze(rows, tolerance_deg=3.1).fidelity
    assert any("not known to have a detector each" in warning for warning in result.warnings)
