"""A run's decisions, with no I/O: judge the blocks so far, then choose the next or stop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from framefree_alice.strategies import strategy_of
from framefree_alice.strategies.betting import Stake, best_stake
from framefree_alice.strategies.measure import Measure
from framefree_alice.strategies.plan import Lab, Strategy, StrategySpec
from framefree_alice.strategies.runner import StrategyRunner
from framefree_alice.strategies.state_posterior import StatePosterior
from framefree_alice.strategies.survey import SURVEY
from framefree_alice.until_goal import UntilGoal
from framefree_shared.errors import InputError
from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.criteria.bets import Bets
from framefree_shared.evidence.findings import DataSet
from framefree_shared.evidence.proofs import Solution, solution_for
from framefree_shared.evidence.state.goals import GENUINE
from framefree_shared.evidence.steps import step_of
from framefree_shared.evidence.witness.certificate import Proof
from framefree_shared.limits import MAX_SETTINGS
from framefree_shared.models import checked
from framefree_shared.protocol.messages import Wager
from framefree_shared.protocol.terms import Capabilities, Terms
from framefree_shared.quantum.axes import same_setting

_FEW_PAIRS_A_BET = 8  # on average; an empty block loses its bet
# Strict mode gives up once the evidence has fallen this far below its best.
_LOST = math.log(1000)
_MOST_SETTINGS_UNTIL = 300
_MOST_EMPTY_BETS = 4  # beyond a quarter of all


@dataclass(frozen=True)
class RunPlan:
    """All that the leader settles before a run. The followers see only its terms."""

    terms: Terms
    strategy: Strategy
    # If set, a link's rate sizes its blocks: at first up to this, and later up to the terms' pairs.
    first_pairs: int | None = None
    deadline_s: float = math.inf  # by the event loop's clock
    free_settings: int = 0  # that should fit before then, beyond those along the benches' axes

    @classmethod
    def of(cls, strategy: StrategySpec | None = None, **options: object) -> Self:
        """Return the plan for a user's options. The strategy fills in those that are None."""
        own = strategy_of("adaptive" if strategy is None else strategy)
        usual: dict[str, object] = {"criterion": own.criterion, "max_settings": own.max_settings}
        if options.get("until") is not None:
            usual["max_settings"] = _MOST_SETTINGS_UNTIL
        if options.get("until") is not None or options.get("target") is not None:
            options = options | {"figures": True}
        usual["figures"] = own is SURVEY
        given = usual | {key: value for key, value in options.items() if value is not None}
        terms = checked(Terms, strategy=own.name, may_balance=own.may_balance, **given)
        # A strategy that learns as it goes uses its first blocks mostly to find the frame.
        first_pairs = terms.pairs // 2 if own.can_minimize_pairs else terms.pairs
        return cls(terms, own, None if "pairs" in given else first_pairs)


class Planner:
    """Makes one run's decisions. It alone ends a run, whatever the strategy does."""

    def __init__(self, plan: RunPlan, benches: Sequence[Capabilities]) -> None:
        self._lab = Lab(benches, plan.terms, lambda: self._solution)
        _check_needs(plan.strategy, self._lab)
        self._stops_at_verdict = plan.strategy.stops_at_verdict
        self._strategy = StrategyRunner(plan.strategy, self._lab)
        # Strict mode first learns as the default mode does, and then bets.
        self._learning = self._lab.parameters.model_copy(update={"strict": False})
        self._solution: Solution = solution_for(DataSet((), len(benches), self._learning))
        self._bettor: _Bettor | None = None
        self._pursuit: UntilGoal | None = None
        self._free_settings = plan.free_settings
        # Passive receivers count other settings along with the one that the strategy asked for.
        self._unread: list[Block] = []
        self._blocks_seen = 0

    @property
    def budgeted_settings(self) -> int:
        """How many settings a run with a time limit should measure."""
        return len(self._lab.settings) + self._free_settings * self._lab.free_axes

    def judge(self, blocks: Sequence[Block]) -> None:
        """Bring the proof up to date with these blocks."""
        if self._bettor is None and len(blocks) > len(self._solution.data_set.blocks):
            self._solution = solution_for(DataSet(tuple(blocks), self._lab.parties, self._learning))

    def next(self, blocks: Sequence[Block]) -> Measure | Wager | None:
        """Return the next request, or None to end the run. Call it first, and after each block."""
        lab = self._lab
        if not blocks:
            return self._strategy.next(None)
        self.judge(blocks)
        is_decided = self._stops_at_verdict and not (self._bettor or self._pursuit)
        is_decided = is_decided and self._solution.findings().entangled
        # A goal lifts the limit on settings, under which a strategy might search on in vain.
        if (goal := lab.terms.until) and (is_decided or len(blocks) >= 3**lab.parties):
            self._pursuit = self._pursuit or UntilGoal(lab, goal)
        elif is_decided:
            if not lab.terms.strict:
                return None
            self._bettor = _Bettor(lab)
        # A replay can run out at one setting, and still have pairs at the others.
        is_dark = not (blocks[-1].pairs or blocks[-1].filtered or blocks[-1].bet or lab.recorded)
        if is_dark or len(blocks) == (lab.terms.max_settings or MAX_SETTINGS):
            return None
        if self._bettor:
            return self._bettor.next(blocks)
        if self._pursuit:
            return self._pursuit.next(blocks)
        self._unread += blocks[self._blocks_seen : -1]
        self._blocks_seen = len(blocks)
        request = self._strategy.next(step_of(blocks[-1]))
        while request and (block := self._take_unread(request)):
            request = self._strategy.next(step_of(block))
        if request is None and goal:
            self._pursuit = UntilGoal(lab, goal)
            return self._pursuit.next(blocks)
        return request

    def _take_unread(self, request: Measure) -> Block | None:
        """Return a block that answers this request already, and that the strategy has not seen."""
        for block in () if request.filtered or request.calibration else self._unread:
            if block.pairs and same_setting(block.axes, request.axes):
                self._unread.remove(block)
                return block
        return None

    def proof(self, with_margins: bool) -> Proof:
        """Return the proof for the blocks that were last judged."""
        if self._lab.terms.strict:
            return ()
        if not with_margins:
            return self._solution.proof
        return self._solution.full_proof(any(b.assumes_equal_detectors for b in self._lab.benches))


class _Bettor:
    """Places the bets of a strict run, until they decide or look hopeless."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._belief = StatePosterior(2)
        self._learned = 0
        self._best = 0.0
        self._stake: Stake | None = None

    def next(self, blocks: Sequence[Block]) -> Wager | None:
        terms, parameters = self._lab.terms, self._lab.parameters
        wagers = Bets(blocks, parameters)
        # A bet that is lost to late plates says nothing against the light.
        counted = Bets([block for block in blocks if block.pairs], parameters).log_evidence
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


def _check_needs(strategy: Strategy, lab: Lab) -> None:
    """Raise InputError unless the strategy, the terms and the benches fit together."""
    terms, named = lab.terms, f"`strategy='{strategy.name}'`"
    if lab.parties > strategy.max_parties:
        raise InputError(f"{named} is for at most {strategy.max_parties} parties. Use another.")
    if strategy.needs_free_axes and not lab.free_axes:
        raise InputError(
            f"{named} needs free axes, but a bench or a replayed table offers only its own "
            "settings. Use `strategy='tree'` or adaptive."
        )
    if terms.strict and lab.parties > 2:
        raise InputError("`strict` is for two parties. Leave it out.")
    if terms.strict and not strategy.stops_at_verdict:
        raise InputError(f"{named} does not stop at a verdict, as `strict` needs. Use another.")
    if terms.strict and lab.recorded is not None:
        raise InputError(
            "`strict` needs live light: a table's settings were not drawn at random when it was "
            "recorded. Leave out `strict`."
        )
    if (terms.strict or terms.minimize == "pairs") and any(b.detectors == 1 for b in lab.benches):
        raise InputError(
            "`strict` and `minimize='pairs'` need two detectors at each party. Leave them out."
        )
    if terms.figures and (terms.strict or lab.parties > 3):
        raise InputError(
            "`figures`, `target` and `until` are for two or three parties, and not for `strict`."
        )
    goal = terms.until.figure if terms.until else None
    if (lab.parties == 3) != (goal == GENUINE) and (goal or terms.target):
        raise InputError(
            "Three parties can ask for `until='genuine'`, and two for the other figures."
        )
    if goal == GENUINE and terms.criterion != "witness":
        raise InputError("`until='genuine'` needs `criterion='witness'`.")
    if goal == "target_fidelity" and not terms.target:
        raise InputError("`until` asks for the fidelity with a target. Name it with `target`.")
    frugal = strategy.can_minimize_pairs and terms.criterion == "witness" and lab.parties == 2
    if terms.minimize == "pairs" and not frugal:
        raise InputError(
            "`minimize='pairs'` needs two parties, `strategy='adaptive'` and "
            "`criterion='witness'`. Otherwise, lower `pairs`."
        )
