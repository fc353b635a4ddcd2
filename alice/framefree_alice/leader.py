"""Leading a run: propose, measure block after block, and sign the verdict."""

import asyncio
import math
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, TypeVar

import numpy as np

from framefree.bench.base import Bench, Station
from framefree.channel.dialogue import Dialogue, Recorder, dialogue_in, no_record
from framefree.channel.loops import cancel
from framefree.channel.post import Post
from framefree.evidence.result import Result
from framefree.protocol.messages import Count, Pairs, Point, Propose, Wager
from framefree.protocol.terms import Terms
from framefree.timing.clicks import pack_bits
from framefree.timing.coincidences import coincidences
from framefree_alice.campaign import Campaign
from framefree_alice.pacing import DARK_PS, Pace
from framefree_alice.strategies.plan import Measure

T = TypeVar("T")
Watcher = Callable[[Result], None]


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
    conversation = post.call(*followers)
    async with (
        dialogue_in(conversation, recorder) as dialogue,
        bench.hold(conversation.run) as station,
    ):
        await dialogue.say(Propose(terms=terms, bench=station.abilities))
        await _Leader(dialogue, station, pace or Pace()).conduct(watcher)
    return dialogue.referee.result()


class _Leader:
    def __init__(self, dialogue: Dialogue, station: Station, pace: Pace) -> None:
        self._dialogue = dialogue
        self._station = station
        self._referee = dialogue.referee
        self._ledger = dialogue.referee.ledger
        self._terms = dialogue.referee.terms
        self._pace = pace

    async def conduct(self, watcher: Watcher | None) -> None:
        campaign = Campaign(self._terms, self._referee.benches)
        request = campaign.next([])
        while request is not None:
            if watcher:
                watcher(self._referee.result(campaign.proof(with_margins=False)))
            await self._measure(
                await self._drawn(request) if isinstance(request, Wager) else request
            )
            request = campaign.next(self._ledger.blocks)
        await self._dialogue.say(self._referee.conclusion(campaign.proof(with_margins=True)))

    async def _drawn(self, wager: Wager) -> Measure:
        await self._dialogue.say(wager)
        assert self._ledger.drawn is not None
        few = wager.pairs if self._terms.minimize == "pairs" else None
        return Measure("drawn", self._ledger.drawn[0], few_pairs=few)

    async def _measure(self, measure: Measure) -> None:
        request = Point(
            axes=measure.axes,
            filtered=measure.filtered,
            calibration=measure.calibration,
            label=measure.label,
            forecast=measure.forecast,
        )
        settled_ps = await _meanwhile(
            self._station.point(measure.axes[0], filtered=False), self._dialogue.say(request)
        )
        start_ps = max(settled_ps, *self._ledger.ready_ps)
        # The filter's loss is real: its block counts only as long as an unfiltered one would.
        end_ps = start_ps + self._pace.usual_ps(self._terms.pairs) if measure.filtered else math.inf
        dark_ps, is_bet = 0, self._ledger.blocks[-1].bet is not None
        while (missing := self._ledger.missing_pairs) and dark_ps < DARK_PS and start_ps < end_ps:
            if measure.few_pairs is None:
                length_ps = int(min(self._pace.slice_ps(missing, dark_ps), end_ps - start_ps))
            elif not is_bet and 2 * self._ledger.blocks[-1].pairs >= measure.few_pairs:
                return
            else:
                length_ps = self._pace.frugal_slice_ps(min(measure.few_pairs, missing), dark_ps)
            pairs, clicks = await self._count(start_ps, start_ps + length_ps)
            if not measure.filtered:
                self._pace.observe(length_ps, pairs, clicks)
            dark_ps = 0 if pairs else dark_ps + length_ps
            start_ps += length_ps

    async def _count(self, start_ps: int, stop_ps: int) -> tuple[int, int]:
        """One slice. Returns how many pairs it saw, and the most clicks that one party had."""
        windows_ps = ((start_ps, stop_ps),) * (len(self._referee.parties) - 1)
        own = await _meanwhile(
            self._station.count(start_ps, stop_ps), self._dialogue.say(Count(windows_ps=windows_ps))
        )
        streams = [own.times_ps, *self._ledger.times_ps]
        found = coincidences(streams)
        mine, *theirs = (indices[: self._ledger.missing_pairs] for indices in found)
        picks = []
        for indices, times_ps in zip(theirs, streams[1:], strict=True):
            picked = np.zeros(len(times_ps), dtype=np.bool_)
            picked[indices] = True
            picks.append(pack_bits(picked))
        await self._dialogue.say(Pairs(picks=tuple(picks), outcomes=pack_bits(own.minus[mine])))
        return len(found[0]), max(map(len, streams))


async def _meanwhile(own: Coroutine[Any, Any, T], theirs: Coroutine[Any, Any, None]) -> T:
    """Work this bench while the others work theirs. The first failure ends both."""
    tasks = asyncio.create_task(theirs), asyncio.create_task(own)
    try:
        return (await asyncio.gather(*tasks))[1]
    except BaseException:
        await cancel(*tasks)
        raise
