"""A run without messages, against a function that gives the counts of all parties at once.

It has the same planner, evidence and report as a run over the network.
"""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace

from framefree_alice.planner import Planner, RunPlan
from framefree_alice.return_visits import Visit
from framefree_alice.strategies.plan import Measure
from framefree_shared.errors import DeviceError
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
# What a function raises for an axis that it does not know, as opposed to a fault of its devices.
_REFUSALS = (LookupError, ValueError, AssertionError, NotImplementedError)


class DirectRun:
    """One run, which its caller advances block by block."""

    def __init__(self, plan: RunPlan, benches: Sequence[Capabilities]) -> None:
        self.blocks: list[Block] = []
        self._terms, self._benches = plan.terms, list(benches)
        self._planner = Planner(plan, self._benches)  # so it sees a bench that cannot reverse

    def advance(self, count: CountBlock, watcher: Callable[[Result], None] | None = None) -> bool:
        """Measure the next block with `count`. Return False if the run has ended instead.

        First, `watcher` gets the result of the last setting, once any return visits are over.
        """
        request = self._planner.next(self.blocks)
        if watcher and self.blocks and not isinstance(request, Visit):
            watcher(self.result(is_final=False))
        if request is None:
            return False
        bet = place = party = None
        if isinstance(request, Visit):
            place, party, request = request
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
            returns_to=place,
        )
        try:
            counts = count(block, min(request.pairs or self._terms.pairs, self._terms.pairs))
        except DeviceError as error:
            if party is None or not isinstance(error.__cause__, _REFUSALS):
                raise
            self._benches[party] = self._benches[party].model_copy(update={"reverses": False})
            return True
        if counts is not None:
            self.blocks.append(replace(block, counts=counts))
        return counts is not None

    def findings(self, with_margins: bool = False) -> Findings:
        """Return the tests of the blocks so far. Their margins take further solves."""
        self._planner.judge(self.blocks)
        parameters = self._terms.parameters(self._benches)
        data_set = DataSet.of_run(self.blocks, len(self._benches), parameters)
        return Findings(data_set, self._planner.proof(with_margins))

    def result(self, is_final: bool) -> Result:
        """Return the result so far, or the final one with its margins."""
        return report(self.findings(is_final), self._terms, self._benches, with_margins=is_final)
