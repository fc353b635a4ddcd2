"""A declared misalignment reaches every test and figure, and every kind of peer."""

import numpy as np
import pytest

import framefree as ff
from framefree_bob.policy import check_terms
from framefree_shared.channel import connection
from framefree_shared.config.node import Policy
from framefree_shared.protocol.terms import FEATURES, Capabilities, Terms
from tests.support import misaligned as truth
from tests.support.benches import BELL, ions, run_on
from tests.support.world import record_of, run, verified

TWO_SETTINGS = {
    "zz": {"++": 480, "+-": 9, "-+": 12, "--": 499},
    "xx": {"++": 502, "+-": 14, "-+": 8, "--": 476},
}


def benches(*errors_deg):
    """Two shot benches that declare these tolerances and misalignments."""
    made = ions(BELL)
    for bench, (tolerance_deg, misalignment_deg) in zip(made, errors_deg, strict=True):
        bench.tolerance_deg, bench.misalignment_deg = tolerance_deg, misalignment_deg
    return made


@pytest.fixture
def bob_lacks_it(monkeypatch):
    def init(self, identity, *others, usual=connection.Connection.__init__):
        known = [name for name in FEATURES if identity.name != "bob" or name != "misalignment"]
        monkeypatch.setattr(connection, "FEATURES", tuple(known))
        usual(self, identity, *others)

    monkeypatch.setattr(connection.Connection, "__init__", init)


@pytest.mark.parametrize("criterion", ["witness", "squares"])
def test_without_nine_settings_the_two_errors_add_up(criterion):
    both = ff.analyze(TWO_SETTINGS, criterion=criterion, tolerance_deg=0.1, misalignment_deg=3)
    summed = ff.analyze(TWO_SETTINGS, criterion=criterion, tolerance_deg=3.1)
    assert (both.tolerance_deg, both.misalignment_deg) == (0.1, 3)
    assert both.link == summed.link
    assert both.log10_evidence == pytest.approx(summed.log10_evidence, abs=0.05)
    assert both.sum_of_squares_low == summed.sum_of_squares_low
    assert both.fidelity == pytest.approx(summed.fidelity, abs=0.002)
    assert both.max_tolerance_deg == pytest.approx(summed.max_tolerance_deg - 3, rel=0.03)


def test_a_run_takes_the_worst_that_a_bench_declares():
    result = run_on(benches((0.2, 1.0), (0.1, 2.0)), said := [])
    assert result.entangled
    assert (result.tolerance_deg, result.misalignment_deg) == (0.2, 2.0)
    assert verified(record_of(said)) == [result]


def test_a_misalignment_below_that_of_a_bench_is_warned_of():
    result = run_on(benches((0.2, 0.0), (0.1, 2.0)), misalignment_deg=1.0)
    assert result.misalignment_deg == 1
    assert any("misalignment is below the 2°" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("options", "sum_deg"),
    [
        ({}, 2.25),
        ({"tolerance_deg": 0.5}, 2.5),
        ({"misalignment_deg": 3.0}, 3.25),
        ({"tolerance_deg": 0.5, "misalignment_deg": 3.0}, 3.5),
    ],
)
def test_a_peer_without_the_feature_gets_the_sum(bob_lacks_it, options, sum_deg):
    result = run_on(benches((0.25, 2.0), (0.25, 0.0)), said := [], **options)
    assert result.entangled
    assert (result.tolerance_deg, result.misalignment_deg) == (sum_deg, 0)
    assert not any(b"misalignment_deg" in envelope.body for envelope in said)


def test_a_follower_sends_the_sum_if_the_feature_is_lacking(bob_lacks_it):
    assert run_on(benches((0.25, 0.0), (0.25, 2.0))).tolerance_deg == 2.25


def test_a_sum_that_would_miss_the_followers_tolerance_is_refused(bob_lacks_it):
    with pytest.raises(ff.LinkError, match=r"tolerance_deg=1\b"):
        run_on(benches((0.25, 0.0), (1.0, 0.0)), misalignment_deg=3.0)


@pytest.mark.parametrize(
    ("tolerance_deg", "misalignment_deg", "need"),
    [(0.5, 2.0, None), (2.5, 0.0, None), (0.1, 9.0, "tolerance_deg"), (0.5, 1.0, "misalignment")],
)
def test_a_policy_limits_both_errors(tolerance_deg, misalignment_deg, need):
    policy = Policy(min_tolerance_deg=0.5, min_misalignment_deg=2.0)
    terms = Terms(tolerance_deg=tolerance_deg, misalignment_deg=misalignment_deg)
    bench = Capabilities(light="measured", tolerance_deg=0.0, has_filter=False)
    if need is None:
        assert check_terms(policy, terms, terms.parameters([bench] * 2)) is None
    else:
        with pytest.raises(ff.LinkError, match=need):
            check_terms(policy, terms, terms.parameters([bench] * 2))


def test_a_survey_is_decided_by_the_determinant_and_its_record_verifies():
    errors = {"tolerance_deg": 0.1, "misalignment_deg": 6.0, "figures": True}
    result = run(state="werner:0.5", strategy="survey", envelopes=(said := []), **errors)
    assert result.decided_by == "determinant"
    assert 0.5 < result.fidelity["low"] < 0.625
    assert verified(record_of(said)) == [result]


def test_until_reaches_a_fidelity_that_the_sum_as_a_tolerance_cannot():
    rng = np.random.default_rng(1)
    state, frames = truth.werner(0.98), truth.random_axes(rng, 3)

    def measure(axes, pairs):
        real = [np.array(axis) @ frame for axis, frame in zip(axes, frames, strict=True)]
        return rng.multinomial(pairs, truth.born(state, *(a / np.linalg.norm(a) for a in real)))

    options = {"detector_ratio": 1, "pairs": 100_000, "until": "fidelity=0.96"}
    result = ff.detect(measure, tolerance_deg=0.1, misalignment_deg=10, **options)
    assert 0.96 <= result.fidelity["low"] < 0.985
