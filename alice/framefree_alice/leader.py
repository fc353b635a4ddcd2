"""Leading a run: propose, calibrate, measure block after block, and sign the verdict."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from itertools import count

from framefree_alice.acquisition.benches import Crew
from framefree_alice.acquisition.calibration import Calibration
from framefree_alice.acquisition.counting import Blocks
from framefree_alice.acquisition.pacing import Pace
from framefree_alice.planner import Campaign
from framefree_shared.bench.base import Bench
from framefree_shared.bench.receiver import Receiver
from framefree_shared.channel.dispatcher import Post
from framefree_shared.channel.run_channel import Recorder, dialogue_in, no_record
from framefree_shared.errors import Busy
from framefree_shared.evidence.result import Result, Step, step_of
from framefree_shared.protocol.messages import Propose, Wager
from framefree_shared.protocol.terms import Terms

_MOST_ATTEMPTS = 600

Watcher = Callable[[Result], None]


@asynccontextmanager
async def crew_for(
    post: Post, bench: Bench, followers: Sequence[str], terms: Terms, recorder: Recorder = no_record
) -> AsyncIterator[Crew]:
    """A run whose terms are agreed. The caller has to conclude it."""
    for attempt in count(1):
        conversation, agreed = post.call(*followers), False
        try:
            async with (
                dialogue_in(conversation, recorder) as dialogue,
                bench.turns.take(conversation) as turn,
                bench.hold(conversation.run, conversation.parties) as station,
            ):
                await dialogue.say(Propose(terms=terms, bench=station.abilities))
                agreed = turn.has_all_benches = True
                yield Crew(dialogue, Receiver(station))
                return
        except Busy:
            if agreed or attempt == _MOST_ATTEMPTS:
                raise
        # The run's number is random, so leaders that collided come back at different times.
        await asyncio.sleep(min(0.05 * attempt, 1) * (0.5 + conversation.run[-1] / 256))


async def lead_run(
    post: Post,
    bench: Bench,
    followers: Sequence[str],
    terms: Terms,
    recorder: Recorder = no_record,
    watcher: Watcher | None = None,
    pace: Pace | None = None,
    on_cut_short: Callable[[list[Step]], None] | None = None,
) -> Result:
    """Lead one run to its signed verdict.

    `watcher` gets the result so far before each block. Runs on one link can share a `pace`. If
    Ctrl-C or a fault ends the run, `on_cut_short` gets the settings that were measured.
    """
    crew = None
    try:
        async with crew_for(post, bench, followers, terms, recorder) as crew:
            result = await conduct(crew, Calibration(crew), pace or Pace(), watcher)
    except BaseException:
        if crew and on_cut_short:
            on_cut_short([step_of(block) for block in crew.ledger.blocks if block.pairs])
        raise
    return crew.dialogue.with_record_warning(result)


async def conduct(
    crew: Crew, calibration: Calibration, pace: Pace, watcher: Watcher | None
) -> Result:
    referee = crew.referee
    campaign, blocks = Campaign(referee.terms, referee.benches), Blocks(crew, calibration, pace)
    request = campaign.next([])
    while request is not None:
        if watcher:
            watcher(referee.result(campaign.proof(with_margins=False)))
        await calibration.run()
        await (blocks.bet(request) if isinstance(request, Wager) else blocks.measure(request))
        request = campaign.next(crew.ledger.blocks)
    await crew.dialogue.say(referee.conclusion(campaign.proof(with_margins=True)))
    return referee.result()
