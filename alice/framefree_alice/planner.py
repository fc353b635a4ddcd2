"""A run's decisions, with no I/O: judge the blocks so far, then choose the next or stop."""

import math
from collections.abc import Sequence

from framefree_alice.strategies import STRATEGIES
from framefree_alice.strategies.belief import Belief
from framefree_alice.strategies.betting import Stake, best_stake
from framefree_alice.strategies.plan import Lab, Measure
from framefree_shared.errors import InputError
from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.findings import DataSet
from framefree_shared.evidence.proofs import Solution, solution_for
from framefree_shared.evidence.wagers import Wagers
from framefree_shared.evidence.witness.certificate import Proof
from framefree_shared.limits import MAX_SETTINGS
from framefree_shared.protocol.messages import Wager
from framefree_shared.protocol.terms import Capabilities, Terms

_FEW_PAIRS_A_BET = 8  # on average; an empty block loses its bet
# Strict mode gives up once the evidence has fallen this far below its best.
_LOST = math.log(1000)
_MOST_EMPTY_BETS = 4  # beyond a quarter of all


class Planner:
    def __init__(self, terms: Terms, benches: Sequence[Capabilities]) -> None:
        self._lab = Lab(benches, terms, lambda: self._solution)
        _check(self._lab)
        self._plan = STRATEGIES[terms.strategy](self._lab)
        # Strict mode first learns as the default mode does, and then bets.
        self._learning = self._lab.parameters.model_copy(update={"strict": False})
        self._solution: Solution = solution_for(DataSet((), len(benches), self._learning))
        self._bettor: _Bettor | None = None

    def next(self, blocks: Sequence[Block]) -> Measure | Wager | None:
        """Call it once at the start, and once after each block. None ends the run."""
        lab = self._lab
        if not blocks:
            return next(self._plan, None)
        if self._bettor is None:
            self._solution = solution_for(DataSet(tuple(blocks), lab.parties, self._learning))
            if lab.terms.strategy != "survey" and self._solution.findings().entangled:
                if not lab.terms.strict:
                    return None
                self._bettor = _Bettor(lab)
        # A replay can run out at one setting, and still have pairs at the others.
        is_dark = not (blocks[-1].pairs or blocks[-1].filtered or blocks[-1].bet or lab.recorded)
        if is_dark or len(blocks) == (lab.terms.max_settings or MAX_SETTINGS):
            return None
        if self._bettor:
            return self._bettor.next(blocks)
        try:
            return self._plan.send(blocks[-1])
        except StopIteration:
            return None

    def proof(self, with_margins: bool) -> Proof:
        if self._lab.terms.strict:
            return ()
        if not with_margins:
            return self._solution.proof
        return self._solution.full_proof(any(b.light == "replayed" for b in self._lab.benches))


class _Bettor:
    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._belief = Belief(2)
        self._learned = 0
        self._best = 0.0
        self._stake: Stake | None = None

    def next(self, blocks: Sequence[Block]) -> Wager | None:
        terms, parameters = self._lab.terms, self._lab.parameters
        wagers = Wagers(blocks, parameters)
        # A bet that is lost to late plates says nothing against the light.
        counted = Wagers([block for block in blocks if block.pairs], parameters).log_evidence
        self._best = max(self._best, counted)
        if wagers.entangled or counted < self._best - _LOST:
            return None
        if wagers.empty > _MOST_EMPTY_BETS + wagers.placed / 4:
            return None
        if self._stake is None or len(blocks) >= 1.2 * self._learned:
            self._belief.learn(blocks[self._learned :])
            self._learned = len(blocks)
            pairs = min(_FEW_PAIRS_A_BET, terms.pairs) if terms.minimize == "pairs" else terms.pairs
            self._stake = best_stake(self._lab, self._belief, pairs)
        # The first bets teach too, so they are placed even if the outlook is poor.
        left = MAX_SETTINGS - len(blocks)
        hopeless = left * self._stake.log_growth < parameters.log_threshold - wagers.log_evidence
        return None if hopeless and wagers.placed >= 12 else self._stake.wager


def _check(lab: Lab) -> None:
    terms = lab.terms
    if terms.strict and lab.parties > 2:
        raise InputError("`strict` is for two parties. Leave it out.")
    if terms.strategy == "survey" and (terms.strict or lab.parties > 2):
        raise InputError("`strategy='survey'` is for two parties, without `strict`. Use another.")
    if terms.strict and lab.recorded is not None:
        raise InputError(
            "`strict` needs live light: a table's settings were not drawn at random when it was "
            "recorded. Leave out `strict`."
        )
    if (terms.strict or terms.minimize == "pairs") and any(b.detectors == 1 for b in lab.benches):
        raise InputError(
            "`strict` and `minimize='pairs'` need two detectors at each party. Leave them out."
        )
    frugal = (
        terms.strategy == "adaptive" and lab.parameters.criterion == "witness" and lab.parties == 2
    )
    if terms.minimize == "pairs" and not frugal:
        raise InputError(
            "`minimize='pairs'` needs two parties, `strategy='adaptive'` and "
            "`criterion='witness'`. Otherwise, lower `pairs`."
        )
