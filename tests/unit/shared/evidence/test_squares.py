import math
from itertools import product

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import xlogy
from scipy.stats import binom

from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.criteria.squares import Squares
from framefree_shared.evidence.data_set import DataSet
from framefree_shared.evidence.findings import Findings
from framefree_shared.evidence.forecast import log_parity_forecast
from framefree_shared.evidence.likelihood import Likelihood
from framefree_shared.evidence.parameters import TestParameters, axis_delta, detector_delta
from framefree_shared.presentation.judge import judge
from framefree_shared.quantum.axes import AXES, unit
from tests.support import oracle

IDEAL = TestParameters(criterion="squares", tolerance_deg=0.0)
REAL = TestParameters(criterion="squares")


def judged(blocks, parameters):
    return judge(Findings(DataSet(blocks, 2, parameters)), light="measured")


def block(name, counts, **options):
    return Block(tuple(AXES[c] for c in name), tuple(map(float, counts)), **options)


def correlated(name, correlation, pairs=4000, **options):
    even, odd = pairs * (1 + correlation) / 4, pairs * (1 - correlation) / 4
    return block(name, (even, odd, odd, even), **options)


def test_forecast_is_the_product_of_predictions_from_the_past():
    seen, log_chance = [0, 0], 0.0
    for outcome in np.random.default_rng(1).integers(2, size=50):
        log_chance += math.log((seen[outcome] + 0.5) / (sum(seen) + 1))
        seen[outcome] += 1
    assert log_parity_forecast([tuple(seen)], parties=2) == pytest.approx(log_chance)


@pytest.mark.parametrize("parties", [2, 3])
def test_forecast_is_a_probability_distribution(parties):
    total = sum(
        math.comb(6, a)
        * math.comb(4, b)
        * math.exp(log_parity_forecast([(a, 6 - a), (b, 4 - b)], parties))
        for a, b in product(range(7), range(5))
    )
    assert total == pytest.approx(1)


@pytest.mark.parametrize("slack", [0.0, 0.035, 0.2])
def test_bound_is_just_above_what_a_general_optimiser_reaches(slack):
    rng = np.random.default_rng(2)
    for _ in range(25):
        pairs = rng.integers(5, 300, size=rng.integers(2, 7))
        even = rng.binomial(pairs, np.clip(rng.uniform(-0.1, 1.1, len(pairs)), 0, 1))
        seen = 2 * even / pairs - 1

        def loss(ideal, even=even, pairs=pairs, seen=seen):
            t = np.clip(seen, ideal - slack, ideal + slack).clip(-1 + 1e-12, 1 - 1e-12)
            return -np.sum(xlogy(even, (1 + t) / 2) + xlogy(pairs - even, (1 - t) / 2)) / 100

        inside = {"type": "ineq", "fun": lambda ideal: 1 - ideal @ ideal}
        fit = minimize(loss, seen / 4, constraints=[inside], tol=1e-12)
        bound = Likelihood(list(zip(even, pairs - even, strict=True)), slack).separable_bound()
        assert -100 * fit.fun - 1e-6 <= bound <= -100 * fit.fun + 0.01


def test_bound_stays_safe_when_the_root_search_is_sloppy(monkeypatch):
    tallies = [(3900, 100), (900, 3100), (4000, 0)]
    exact = Likelihood(tallies, 0.02).separable_bound()
    for price in (1.0, 500.0, 1e5):
        monkeypatch.setattr("framefree_shared.evidence.likelihood.root", lambda *a, p=price, **k: p)
        assert Likelihood(tallies, 0.02).separable_bound() > exact


@pytest.mark.parametrize("angle", [0.0, 0.4, math.pi / 4])
def test_expected_evidence_on_the_boundary_is_at_most_one(angle):
    chances = (1 + math.cos(angle)) / 2, (1 + math.sin(angle)) / 2
    mean = sum(
        binom.pmf(a, 20, chances[0])
        * binom.pmf(b, 20, chances[1])
        * math.exp(
            Squares(
                [block("zz", (a, 20 - a, 0, 0)), block("xx", (b, 20 - b, 0, 0))], 2, IDEAL
            ).log_evidence
        )
        for a, b in product(range(21), repeat=2)
    )
    assert 0 < mean <= 1


def test_delta_covers_tilted_axes_and_unequal_detectors():
    rng = np.random.default_rng(3)
    delta = axis_delta(2 * math.radians(5)) + detector_delta(0.8, 2)
    worst = 0.0
    for _ in range(300):
        state = oracle.random_product(rng)
        tilted = [
            (
                math.sin(math.radians(5)) * math.cos(turn),
                math.sin(math.radians(5)) * math.sin(turn),
                math.cos(math.radians(5)),
            )
            for turn in rng.uniform(0, 7, 2)
        ]
        seen = oracle.chances(state, tilted) * [1, 0.8, 0.8, 0.64]
        worst = max(worst, np.abs(seen / seen.sum() - oracle.chances(state, "zz")).sum() / 2)
    assert delta / 3 < worst <= delta


def test_a_second_visit_adds_counts_and_no_term():
    twice = Squares([correlated("zz", 0.9), correlated("zz", 0.9)], 2, IDEAL)
    assert twice.raw_sum == pytest.approx(0.81)
    assert twice.log_evidence == Squares([correlated("zz", 0.9, 8000)], 2, IDEAL).log_evidence


@pytest.mark.parametrize("role", ["filtered", "calibration"])
def test_filtered_and_calibration_blocks_add_no_term(role):
    test = Squares([correlated("zz", 0.9), correlated("xx", 0.9, **{role: True})], 2, IDEAL)
    assert test.raw_sum == pytest.approx(0.81)
    assert not test.entangled


@pytest.mark.parametrize("other", [unit((0.3, 0, 1)), unit((0.001, 0, 1)), (0.0, 0.0, -1.0)])
def test_axes_that_are_not_orthogonal_are_never_summed(other):
    blocks = [block("zz", (4000, 0, 0, 0)), Block((other, AXES["z"]), (3950, 0, 50, 0))]
    result = judged(blocks, IDEAL)
    assert (result.verdict, result.sum_of_squares) == ("inconclusive", None)
    assert "right angles" in result.reason


def test_slightly_skewed_axes_cannot_make_a_product_state_entangled():
    near_x = unit((1, 0, 0.015))
    state = oracle.density(np.kron(*[oracle.eigenkets(unit((1, 0, 1)))[0]] * 2))
    settings = product([AXES["z"], near_x], repeat=2)
    test = Squares([Block(s, tuple(1e9 * oracle.chances(state, s))) for s in settings], 2, IDEAL)
    assert test.raw_sum > 1.02
    assert not test.entangled


def test_the_largest_tolerance_and_mismatch_are_where_the_verdict_turns():
    blocks = [correlated("zz", 0.9), correlated("yy", -0.8)]
    test = Squares(blocks, 2, REAL)
    for shift, stands in ((-0.002, True), (0.002, False)):
        wider = TestParameters(criterion="squares", tolerance_deg=test.max_tolerance_deg + shift)
        unequal = TestParameters(
            criterion="squares", detector_ratio=test.min_detector_ratio - shift
        )
        assert Squares(blocks, 2, wider).entangled is stands
        assert Squares(blocks, 2, unequal).entangled is stands


def test_the_lower_bound_covers_the_true_sum_and_agrees_with_the_verdict():
    rng = np.random.default_rng(4)
    state = 0.7 * oracle.density(oracle.PHI_PLUS) + 0.3 * np.eye(4) / 4
    parameters = TestParameters(criterion="squares", alpha=0.2, tolerance_deg=0.0)
    tests = [
        Squares([block(*item) for item in oracle.sampled(state, 950, rng).items()], 2, parameters)
        for _ in range(100)
    ]
    assert sum(test.sum_low > 3 * 0.7**2 for test in tests) <= 20
    assert all((test.sum_low > 1) == test.entangled for test in tests)
    assert 0 < sum(test.entangled for test in tests) < 100


@pytest.mark.parametrize(
    ("blocks", "advice"),
    [
        ([], "no pairs"),
        ([correlated("zz", 0.5)], "measure more"),
        ([correlated(name, 0.1) for name in oracle.NINE], "too noisy"),
        ([correlated("zz", 0.9, 40), correlated("xx", 0.9, 40)], "times as many pairs"),
        ([correlated("zz", 0.73, 1e6), correlated("xx", 0.73, 1e6)], "axes calibrated to 0.5"),
    ],
)
def test_an_inconclusive_verdict_says_what_to_do(blocks, advice):
    result = judged(blocks, REAL)
    assert not result.entangled
    assert advice in result.reason


def test_the_advised_number_of_pairs_is_enough():
    few = [correlated("zz", 0.9, 40), correlated("xx", 0.9, 40)]
    factor = 1.2 * Squares(few, 2, IDEAL).pairs_factor
    assert Squares([correlated(n, 0.9, 40 * factor) for n in ("zz", "xx")], 2, IDEAL).entangled


@pytest.mark.parametrize("pairs", [1e-9, 1, 1e12])
def test_extreme_counts_give_finite_figures_and_no_false_alarm(pairs):
    blocks = [correlated("zz", 1.0, pairs), correlated("xx", 0.0, pairs)]
    result = judged(blocks, IDEAL)
    assert not result.entangled
    assert math.isfinite(result.log10_evidence + result.sum_of_squares_low)
