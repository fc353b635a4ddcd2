"""The registry of criteria, the shares of alpha, and the rules of old protocols."""

import math
from dataclasses import asdict
from itertools import product
from typing import get_args

import pytest

import framefree as ff
from framefree_alice.planner import RunPlan
from framefree_monitor.reports import methods
from framefree_shared.errors import BadMessage
from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.criteria import registry
from framefree_shared.evidence.criteria.base import Criterion
from framefree_shared.evidence.data_set import DataSet
from framefree_shared.evidence.findings import Findings
from framefree_shared.evidence.parameters import CriterionName, TestParameters
from framefree_shared.evidence.proofs import solution_for
from framefree_shared.evidence.rules import PRESENT_RULES
from framefree_shared.evidence.witness.certificate import PairProof
from framefree_shared.protocol.terms import Terms
from framefree_shared.quantum.axes import AXES
from tests.support.world import record_of, run, verified

BELL_TABLE = {name: {"++": 500, "+-": 3, "-+": 3, "--": 500} for name in ("zz", "xx")}


def white_noise(parties, **parameters):
    blocks = [Block((AXES["z"],) * parties, (100,) * 2**parties)]
    return DataSet(blocks, parties, TestParameters(alpha=0.01, **parameters))


@pytest.mark.parametrize(("name", "parties"), list(product(get_args(CriterionName), (2, 3, 4))))
def test_the_tests_of_a_verdict_spend_exactly_alpha(name, parties):
    tests = solution_for(white_noise(parties, criterion=name)).findings().tests
    assert name in {test.name for test in tests}
    assert sum(test.parameters.alpha for test in tests) == pytest.approx(0.01)


def test_a_balancing_takes_a_tenth_of_alpha():
    (test,) = solution_for(white_noise(2, balanced_parties=(0,))).findings().tests
    assert math.exp(-test.parameters.log_threshold) == pytest.approx(0.009)


def test_strict_mode_has_only_its_bets_and_takes_no_proof():
    data_set = white_noise(2, strict=True)
    assert [test.name for test in Findings(data_set).tests] == ["bets"]
    with pytest.raises(BadMessage, match="take none"):
        Findings(data_set, (PairProof(),))


class Beside(Criterion):
    name, title, method = "beside", "a made-up test", "a made-up method"
    weight, log_evidence = 3.0, 5000.0

    def __init__(self, parameters):
        self.parameters = parameters

    @classmethod
    def applies(cls, parameters, parties):
        return True

    @classmethod
    def unmet_need(cls, parameters, conditions):
        return "It is for two parties." if conditions.parties > 2 else None

    @classmethod
    def check(cls, data_set, parameters, guards):
        return [cls(parameters)]

    def reason(self, shortfall, passing_tolerance_deg):
        return "It has not passed."


def test_a_new_criterion_shares_alpha_by_its_weight_and_can_decide(monkeypatch):
    monkeypatch.setattr(registry, "CRITERIA", (*registry.CRITERIA, Beside))
    tests = solution_for(white_noise(2)).findings().tests
    shares = {test.name: test.parameters.alpha for test in tests}
    assert shares == pytest.approx({"witness": 0.0025, "beside": 0.0075})
    result = ff.analyze(BELL_TABLE, detector_ratio=1)
    assert (result.verdict, result.decided_by) == ("entangled", "beside")
    assert result.log10_evidence == pytest.approx((5000 + math.log(0.75)) / math.log(10))
    with pytest.raises(ff.InputError, match="for two parties"):
        ff.simulate("ghz:3", seed=1)


def test_a_run_that_a_new_criterion_has_decided_is_signed_and_verifies(monkeypatch):
    monkeypatch.setattr(registry, "CRITERIA", (*registry.CRITERIA, Beside))
    envelopes = []
    result = run(envelopes=envelopes)
    assert (result.decided_by, result.signed_by) == ("beside", ["alice", "bob"])
    assert verified(record_of(envelopes)) == [result]
    assert "tested by a made-up method" in methods(result)


def test_only_records_of_old_protocols_get_other_rules():
    assert RunPlan.of().terms.rules() == RunPlan.of(strict=True).terms.rules() == PRESENT_RULES
    for version in (1, 2):
        old = asdict(Terms().rules(version))
        assert [name for name, value in asdict(PRESENT_RULES).items() if old[name] == value] == []
