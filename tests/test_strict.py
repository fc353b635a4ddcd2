import numpy as np
import pytest

import framefree_api as ff
from framefree.errors import RecordError
from framefree.evidence.counts import Block
from framefree.evidence.standard import Standard
from framefree.evidence.wagers import Wagers, bets_of
from framefree.evidence.witness.certificate import unpacked
from framefree.protocol import messages as m
from framefree.protocol.ledger import Ledger
from framefree.protocol.terms import Abilities, Terms
from framefree_alice.strategies.belief import Belief
from framefree_alice.strategies.betting import best_stake
from framefree_alice.strategies.plan import Lab
from tests import oracle
from tests.test_witness import NINE
from tests.world import record_of, resigned, run, verified

pytestmark = pytest.mark.usefixtures("seeded_nonces")

BENCH = Abilities(light="simulated", tolerance_deg=0.0, has_filter=True)


def wager_for(state):
    belief = Belief(2)
    belief.learn([Block(axes, tuple(4000 * oracle.chances(state, axes))) for axes in NINE])
    return best_stake(Lab([BENCH] * 2, Terms(strict=True), None), belief, 4000).wager


@pytest.mark.parametrize("strategy", ["tree", "adaptive"])
def test_a_drifting_source_fools_the_default_mode_but_not_strict(strategy):
    options = {"state": "drifting", "frames": "aligned", "strategy": strategy, "seed": 1}
    assert ff.simulate(**options).entangled
    for result in ff.simulate_runs(runs=3, strict=True, **options):
        assert not result.entangled
        assert "drift" in result.reason


@pytest.mark.parametrize(
    "options", [{}, {"strategy": "tree"}, {"minimize": "pairs"}, {"axes": "xyz"}]
)
def test_a_bell_source_passes(options):
    result = ff.simulate("bell", strict=True, seed=1, **options)
    assert result.entangled
    assert result.strict
    assert sum(step.label == "drawn" for step in result.steps) >= (20 if options else 35)
    assert options or result.settings <= 40


def test_no_product_state_gains_from_a_wager_on_average():
    rng = np.random.default_rng(1)
    for state in (oracle.density(oracle.PHI_PLUS), oracle.density(oracle.random_ket(rng, 4))):
        wager = wager_for(state)
        chances, payoffs = unpacked(wager.chances, 3), unpacked(wager.payoffs, 3, 4)
        price = bets_of(wager.settings, chances, payoffs, wager.root, 1)[0].fair_price
        means = [
            chances @ np.sum(payoffs * [oracle.chances(rival, s) for s in wager.settings], axis=1)
            for rival in [state] + [oracle.random_product(rng) for _ in range(500)]
        ]
        assert 0.98 * price < max(means[1:]) <= price < means[0]


def test_a_block_cut_short_never_gains():
    wager = wager_for(oracle.density(oracle.PHI_PLUS))
    chances, payoffs = unpacked(wager.chances, 3), unpacked(wager.payoffs, 3, 4)
    bet = bets_of(wager.settings, chances, payoffs, wager.root, 100)[0]
    best = np.eye(4)[np.argmax(bet.payoffs)]
    won = [
        Wagers(
            [Block(wager.settings[0], tuple(n * best), bet=bet)], Standard(tolerance_deg=0.0)
        ).log_evidence
        for n in (0, 50, 100)
    ]
    assert won[0] < won[1] < 0 < won[2]


def test_settings_are_drawn_with_the_wagers_chances():
    rng = np.random.default_rng(2)
    wager = wager_for(oracle.density([0.9, 0, 0, 0.3]))
    ledger, drawn = Ledger(Terms(strict=True), [BENCH] * 2), []
    ledger.wager(wager)
    for _ in range(3000):
        ledger.draw(rng.bytes(32))
        drawn.append(wager.settings.index(ledger.drawn[0]))
    assert np.bincount(drawn) / 3000 == pytest.approx(unpacked(wager.chances, 3), abs=0.03)


def test_the_seed_does_not_fix_the_draws_and_a_record_proves_them():
    envelopes = []
    first, second = run(envelopes=envelopes, strict=True, pairs=200), run(strict=True, pairs=200)
    assert [step.axes for step in first.steps] != [step.axes for step in second.steps]
    assert verified(record_of(envelopes)) == [first]

    def other_coins(message):
        return m.Coin(nonce=bytes(16)) if isinstance(message, m.Coin) else message

    with pytest.raises(RecordError, match="setting that was drawn"):
        verified(record_of(resigned(envelopes, other_coins)))
