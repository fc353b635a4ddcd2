"""Leading a run: propose, calibrate, measure block after block, and sign the verdict."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from itertools import count

from framefree_alice.acquisition.benches import Acquisition
from framefree_alice.acquisition.calibration import calibrate
from framefree_alice.acquisition.counting import BlockCounter
from framefree_alice.acquisition.link_state import LinkState
from framefree_alice.planner import Planner, RunPlan, TimeBudget
from framefree_shared.bench.base import Bench
from framefree_shared.bench.receiver import Receiver
from framefree_shared.channel.dispatcher import Dispatcher
from framefree_shared.channel.run_channel import Recorder, no_record, open_run_channel
from framefree_shared.errors import Busy, FramefreeError, LinkError
from framefree_shared.evidence.result import Result, Step, step_of
from framefree_shared.protocol.messages import Propose, Wager
from framefree_shared.protocol.report import result_of
from framefree_shared.protocol.terms import Terms
from framefree_shared.timing.clicks import PS_PER_S

_MOST_ATTEMPTS = 600
# Of the time that a budget leaves, the rest is for moving plates and for messages.
_COUNTING_SHARE = 0.6

Watcher = Callable[[Result], None]


@asynccontextmanager
async def begin_run(
    dispatcher: Dispatcher,
    bench: Bench,
    followers: Sequence[str],
    terms: Terms,
    recorder: Recorder = no_record,
) -> AsyncIterator[Acquisition]:
    """Get every bench, and agree on the terms of a run. The caller has to conclude it."""
    for attempt in count(1):
        connection, agreed = dispatcher.call(*followers), False
        try:
            async with (
                open_run_channel(connection, recorder) as channel,
                bench.lock.take(connection) as claim,
                bench.hold(connection.run, connection.parties) as lease,
            ):
                if lacking := channel.referee.lacking(lease.capabilities.features):
                    raise LinkError(
                        f"This bench cannot be used, since {lacking}. Upgrade it there."
                    )
                await channel.say(Propose(terms=terms, bench=lease.capabilities))
                agreed = claim.has_all_benches = True
                yield Acquisition(channel, Receiver(lease))
                return
        except Busy:
            if agreed or attempt == _MOST_ATTEMPTS:
                raise
        # The run's number is random, so leaders that collided come back at different times.
        await asyncio.sleep(min(0.05 * attempt, 1) * (0.5 + connection.run[-1] / 256))


async def lead_run(
    dispatcher: Dispatcher,
    bench: Bench,
    followers: Sequence[str],
    plan: RunPlan,
    recorder: Recorder = no_record,
    watcher: Watcher | None = None,
    link: LinkState | None = None,
    on_cut_short: Callable[[list[Step]], None] | None = None,
) -> Result:
    """Lead one run to its signed verdict.

    `watcher` gets the result so far, at the start and after each block. Runs on one link can share
    its state. If Ctrl-C or a fault ends the run, `on_cut_short` gets the steps that were measured.
    """
    acquisition = None
    try:
        async with begin_run(dispatcher, bench, followers, plan.terms, recorder) as acquisition:
            result = await _conduct(acquisition, plan, link or LinkState(), watcher)
    except BaseException as error:
        steps = [step_of(b) for b in acquisition.ledger.blocks if b.pairs] if acquisition else []
        if isinstance(error, FramefreeError):
            error.steps = steps
        if on_cut_short:
            on_cut_short(steps)
        raise
    return acquisition.channel.with_record_warning(result)


async def _conduct(
    acquisition: Acquisition, plan: RunPlan, link: LinkState, watcher: Watcher | None
) -> Result:
    referee, blocks = acquisition.referee, acquisition.ledger.blocks
    planner, counter = Planner(plan, referee.benches), BlockCounter(acquisition, link.pacing)
    while True:
        if watcher:
            planner.judge(blocks)
            watcher(result_of(referee, planner.proof(with_margins=False)))
        if (request := planner.next(blocks)) is None:
            break
        if not blocks:  # only now is it sure that the run will measure anything
            link.calibration = await calibrate(acquisition)
        if isinstance(request, Wager):
            await counter.bet(request)
        else:
            await counter.measure(request, _longest_block_ps(plan.budget, len(blocks)))
    await acquisition.channel.say(referee.conclusion(planner.proof(with_margins=True)))
    return result_of(referee)


def _longest_block_ps(budget: TimeBudget | None, blocks_done: int) -> float:
    """Share out the time that is left, so that a dim link gets wider intervals and not none."""
    if budget is None:
        return math.inf
    left_s = budget.deadline_s - asyncio.get_running_loop().time()
    return max(_COUNTING_SHARE * left_s / max(budget.blocks - blocks_done, 1), 0.01) * PS_PER_S
