"""Leading a run: propose, calibrate, measure block after block, and sign the verdict."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from itertools import count

from framefree_alice.acquisition.benches import Acquisition
from framefree_alice.acquisition.calibration import Calibration
from framefree_alice.acquisition.counting import BlockCounter
from framefree_alice.acquisition.pacing import Pacing
from framefree_alice.planner import Planner
from framefree_shared.bench.base import Bench
from framefree_shared.bench.receiver import Receiver
from framefree_shared.channel.dispatcher import Dispatcher
from framefree_shared.channel.run_channel import Recorder, no_record, open_run_channel
from framefree_shared.errors import Busy
from framefree_shared.evidence.result import Result, Step, step_of
from framefree_shared.protocol.messages import Propose, Wager
from framefree_shared.protocol.terms import Terms

_MOST_ATTEMPTS = 600

Watcher = Callable[[Result], None]


@asynccontextmanager
async def begin_run(
    dispatcher: Dispatcher,
    bench: Bench,
    followers: Sequence[str],
    terms: Terms,
    recorder: Recorder = no_record,
) -> AsyncIterator[Acquisition]:
    """A run whose terms are agreed. The caller has to conclude it."""
    for attempt in count(1):
        connection, agreed = dispatcher.call(*followers), False
        try:
            async with (
                open_run_channel(connection, recorder) as channel,
                bench.lock.take(connection) as claim,
                bench.hold(connection.run, connection.parties) as lease,
            ):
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
    terms: Terms,
    recorder: Recorder = no_record,
    watcher: Watcher | None = None,
    pacing: Pacing | None = None,
    on_cut_short: Callable[[list[Step]], None] | None = None,
) -> Result:
    """Lead one run to its signed verdict.

    `watcher` gets the result so far before each block. Runs on one link can share a `pacing`. If
    Ctrl-C or a fault ends the run, `on_cut_short` gets the settings that were measured.
    """
    acquisition = None
    try:
        async with begin_run(dispatcher, bench, followers, terms, recorder) as acquisition:
            result = await conduct(
                acquisition, Calibration(acquisition), pacing or Pacing(), watcher
            )
    except BaseException:
        if acquisition and on_cut_short:
            on_cut_short([step_of(block) for block in acquisition.ledger.blocks if block.pairs])
        raise
    return acquisition.channel.with_record_warning(result)


async def conduct(
    acquisition: Acquisition, calibration: Calibration, pacing: Pacing, watcher: Watcher | None
) -> Result:
    referee = acquisition.referee
    planner, blocks = (
        Planner(referee.terms, referee.benches),
        BlockCounter(acquisition, calibration, pacing),
    )
    request = planner.next([])
    while request is not None:
        if watcher:
            watcher(referee.result(planner.proof(with_margins=False)))
        await calibration.run()
        await (blocks.bet(request) if isinstance(request, Wager) else blocks.measure(request))
        request = planner.next(acquisition.ledger.blocks)
    await acquisition.channel.say(referee.conclusion(planner.proof(with_margins=True)))
    return referee.result()
