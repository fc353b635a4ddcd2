"""A run without messages, against a function that gives the counts of all parties at once.

It has the same planner, evidence and report as a run over the network.
"""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace

from framefree_alice.planner import Planner, RunPlan
from framefree_alice.strategies.plan import Measure
from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.data_set import DataSet
from framefree_shared.evidence.findings import Findings
from framefree_shared.presentation.result import Result
from framefree_shared.protocol.draw import Draw
from framefree_shared.protocol.messages import Wager
from framefree_shared.protocol.run_result import report
from framefree_shared.protocol.terms import Capabilities

# Takes an empty block and a number of pairs. It gives the block's counts, or None to end the run.
CountBlock = Callable[[Block, int], tuple[int, ...] | None]


class DirectRun:
    """One run, which its caller advances block by block."""

    def __init__(self, plan: RunPlan, benches: Sequence[Capabilities]) -> None:
        self.blocks: list[Block] = []
        self._terms, self._benches = plan.terms, benches
        self._planner = Planner(plan, benches)

    def advance(self, count: CountBlock) -> bool:
        """Measure the next block with `count`. Return False if the run has ended instead."""
        if (request := self._planner.next(self.blocks)) is None:
            return False
        bet = None
        if isinstance(request, Wager):
            axes, bet = Draw(request).outcome(secrets.token_bytes(8))
            request = Measure(axes, label="drawn", pairs=request.pairs)
        block = Block(
            request.axes,
            (0,) * 2 ** len(request.axes),
            label=request.label,
            filtered=request.filtered,
            calibration=request.calibration,
            forecast=request.forecast,
            bet=bet,
        )
        counts = count(block, min(request.pairs or self._terms.pairs, self._terms.pairs))
        if counts is not None:
            self.blocks.append(replace(block, counts=counts))
        return counts is not None

    def findings(self, with_margins: bool = False) -> Findings:
        """Return the tests of the blocks so far. Their margins take further solves."""
        self._planner.judge(self.blocks)
        parameters = self._terms.parameters(self._benches)
        data_set = DataSet(tuple(self.blocks), len(self._benches), parameters)
        return Findings(data_set, self._planner.proof(with_margins))

    def result(self, is_final: bool) -> Result:
        """Return the result so far, or the final one with its margins."""
        return report(self.findings(is_final), self._terms, self._benches, with_margins=is_final)
