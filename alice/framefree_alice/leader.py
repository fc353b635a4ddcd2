"""Leading a run: propose, calibrate, measure block after block, and sign the verdict."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

from framefree.bench.base import Bench
from framefree.bench.receiver import Receiver
from framefree.channel.dialogue import Recorder, dialogue_in, no_record
from framefree.channel.post import Post
from framefree.evidence.result import Result
from framefree.protocol.messages import Propose, Wager
from framefree.protocol.terms import Terms
from framefree_alice.blocks import Blocks
from framefree_alice.calibration import Calibration
from framefree_alice.campaign import Campaign
from framefree_alice.crew import Crew
from framefree_alice.pacing import Pace
from framefree_alice.strategies.plan import Measure

Watcher = Callable[[Result], None]


@asynccontextmanager
async def crew_for(
    post: Post, bench: Bench, followers: Sequence[str], terms: Terms, recorder: Recorder = no_record
) -> AsyncIterator[Crew]:
    """A run whose terms are agreed. The caller has to conclude it."""
    conversation = post.call(*followers)
    async with (
        dialogue_in(conversation, recorder) as dialogue,
        bench.hold(conversation.run) as station,
    ):
        await dialogue.say(Propose(terms=terms, bench=station.abilities))
        yield Crew(dialogue, Receiver(station))


async def lead_run(
    post: Post,
    bench: Bench,
    followers: Sequence[str],
    terms: Terms,
    recorder: Recorder = no_record,
    watcher: Watcher | None = None,
    pace: Pace | None = None,
) -> Result:
    """`watcher` gets the result so far before each block. Runs on one link can share a `pace`."""
    async with crew_for(post, bench, followers, terms, recorder) as crew:
        referee = crew.referee
        campaign, calibration = Campaign(terms, referee.benches), Calibration(crew)
        blocks = Blocks(crew, calibration, pace or Pace())
        request = campaign.next([])
        while request is not None:
            if watcher:
                watcher(referee.result(campaign.proof(with_margins=False)))
            if not crew.trackers and any(each.own_clock for each in referee.benches):
                await calibration.run()
            await blocks.measure(
                await _drawn(crew, request) if isinstance(request, Wager) else request
            )
            request = campaign.next(crew.ledger.blocks)
        await crew.dialogue.say(referee.conclusion(campaign.proof(with_margins=True)))
    return referee.result()


async def _drawn(crew: Crew, wager: Wager) -> Measure:
    await crew.dialogue.say(wager)
    assert crew.ledger.drawn is not None
    few = wager.pairs if crew.referee.terms.minimize == "pairs" else None
    return Measure("drawn", crew.ledger.drawn[0], few_pairs=few)
