"""Leading a run: propose, measure block after block, and sign the verdict."""

import asyncio
import math
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from framefree.bench.base import Bench, Station
from framefree.channel.dialogue import Dialogue, Recorder, dialogue_in, no_record
from framefree.channel.loops import cancel
from framefree.channel.post import Post
from framefree.evidence.counts import Block
from framefree.evidence.result import Result
from framefree.protocol.messages import Count, Pairs, Point, Propose
from framefree.protocol.terms import Terms
from framefree.timing.clicks import pack_bits
from framefree.timing.coincidences import coincidences
from framefree_alice.pacing import DARK_PS, Pace
from framefree_alice.strategies import STRATEGIES
from framefree_alice.strategies.plan import Measure, lab_of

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
    """`watcher` gets the result so far after each block. Runs on one link can share a `pace`."""
    conversation = post.call(*followers)
    async with (
        dialogue_in(conversation, recorder) as dialogue,
        bench.hold(conversation.run) as station,
    ):
        await dialogue.say(Propose(terms=terms, bench=station.abilities))
        await _Leader(dialogue, station, pace or Pace()).follow_strategy(watcher)
        await dialogue.say(dialogue.referee.conclusion())
    return dialogue.referee.result()


class _Leader:
    def __init__(self, dialogue: Dialogue, station: Station, pace: Pace) -> None:
        self._dialogue = dialogue
        self._station = station
        self._referee = dialogue.referee
        self._ledger = dialogue.referee.ledger
        self._terms = dialogue.referee.terms
        self._pace = pace

    async def follow_strategy(self, watcher: Watcher | None) -> None:
        plan = STRATEGIES[self._terms.strategy](lab_of(self._referee.benches))
        with suppress(StopIteration):
            measure = next(plan)
            while True:
                block = await self._measure(measure)
                if watcher:
                    watcher(self._referee.result())
                is_dark = block.pairs == 0 and not block.filtered
                at_limit = len(self._ledger.blocks) == self._terms.max_settings
                if is_dark or at_limit or self._referee.evidence().entangled:
                    return
                measure = plan.send(block)

    async def _measure(self, measure: Measure) -> Block:
        request = Point(
            axes=measure.axes,
            filtered=measure.filtered,
            calibration=measure.calibration,
            label=measure.label,
        )
        settled_ps = await _meanwhile(
            self._station.point(measure.axes[0], filtered=False), self._dialogue.say(request)
        )
        start_ps = max(settled_ps, *self._ledger.ready_ps)
        # The filter's loss is real: its block counts only as long as an unfiltered one would.
        end_ps = start_ps + self._pace.usual_ps(self._terms.pairs) if measure.filtered else math.inf
        dark_ps = 0
        while (missing := self._missing_pairs()) and dark_ps < DARK_PS and start_ps < end_ps:
            length_ps = int(min(self._pace.slice_ps(missing, dark_ps), end_ps - start_ps))
            pairs, clicks = await self._count(start_ps, start_ps + length_ps)
            if not measure.filtered:
                self._pace.observe(length_ps, pairs, clicks)
            dark_ps = 0 if pairs else dark_ps + length_ps
            start_ps += length_ps
        return self._ledger.blocks[-1]

    async def _count(self, start_ps: int, stop_ps: int) -> tuple[int, int]:
        """One slice. Returns how many pairs it saw, and the most clicks that one party had."""
        windows_ps = ((start_ps, stop_ps),) * (len(self._referee.parties) - 1)
        own = await _meanwhile(
            self._station.count(start_ps, stop_ps), self._dialogue.say(Count(windows_ps=windows_ps))
        )
        streams = [own.times_ps, *self._ledger.times_ps]
        found = coincidences(streams)
        mine, *theirs = (indices[: self._missing_pairs()] for indices in found)
        picks = []
        for indices, times_ps in zip(theirs, streams[1:], strict=True):
            picked = np.zeros(len(times_ps), dtype=np.bool_)
            picked[indices] = True
            picks.append(pack_bits(picked))
        await self._dialogue.say(Pairs(picks=tuple(picks), outcomes=pack_bits(own.minus[mine])))
        return len(found[0]), max(map(len, streams))

    def _missing_pairs(self) -> int:
        return self._terms.pairs - int(self._ledger.blocks[-1].pairs)


async def _meanwhile(own: Coroutine[Any, Any, T], theirs: Coroutine[Any, Any, None]) -> T:
    """Work this bench while the others work theirs. The first failure ends both."""
    tasks = asyncio.create_task(theirs), asyncio.create_task(own)
    try:
        return (await asyncio.gather(*tasks))[1]
    except BaseException:
        await cancel(*tasks)
        raise
