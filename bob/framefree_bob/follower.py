"""Answering runs: check the terms, work the bench, count along, and sign the verdict."""

import asyncio
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from typing import NoReturn

from framefree.bench.base import Bench, Station
from framefree.channel.conversation import Conversation
from framefree.channel.dialogue import Dialogue, Recorder, dialogue_in, no_record
from framefree.channel.post import Post
from framefree.errors import LinkError
from framefree.evidence.result import Result
from framefree.files.config import Policy
from framefree.protocol import messages as m
from framefree.timing.clicks import pack_bits, pack_times
from framefree_bob.policy import check_terms


@dataclass
class Follower:
    post: Post
    bench: Bench
    parties: tuple[str, ...]
    policy: Policy = field(default_factory=Policy)
    recorder: Recorder = no_record
    on_result: Callable[[Result], None] | None = None

    def __post_init__(self) -> None:
        self._bench_lock = asyncio.Lock()
        self._calls = count()
        self._newest: tuple[int, Conversation] | None = None

    async def serve(self) -> NoReturn:
        await self.post.serve([self.parties], self._answer)

    async def _answer(self, conversation: Conversation) -> None:
        call = next(self._calls)
        async with dialogue_in(conversation, self.recorder) as dialogue:
            # The proposal answers our nonce. Until it has, the call may be a replay.
            await dialogue.hear()
            self._take_over(call, conversation)
            async with self._bench_lock, self.bench.hold(conversation.run) as station:
                referee = dialogue.referee
                standard = referee.terms.standard([*referee.benches, station.abilities])
                check_terms(self.policy, referee.terms, standard)
                await dialogue.say(m.Accept(bench=station.abilities))
                await self._measure(dialogue, station)
                await dialogue.say(referee.conclusion())
        if self.on_result:
            self.on_result(dialogue.referee.result())

    def _take_over(self, call: int, conversation: Conversation) -> None:
        """A leader that was restarted need not wait for its dead run to time out."""
        superseded = LinkError(f"{self.parties[0]} has begun a newer run.")
        if self._newest:
            newest_call, running = self._newest
            if newest_call > call:
                raise superseded
            if not running.closed:
                running.fail(superseded)
        self._newest = call, conversation

    async def _measure(self, dialogue: Dialogue, station: Station) -> None:
        """Answer until the leader concludes. The referee has checked each request."""
        party = self.parties.index(self.post.identity.name)
        while not isinstance(request := await dialogue.hear(), m.Conclude):
            if isinstance(request, m.Point):
                filtered = request.filtered and party == 1
                if filtered and not station.abilities.has_filter:
                    raise LinkError("This bench has no filter. Use --strategy tree.")
                if not station.abilities.offers(request.axes[party]):
                    raise LinkError("This bench does not offer that axis.")
                at_ps = await station.point(request.axes[party], filtered)
                await dialogue.say(m.Settled(at_ps=at_ps))
            elif isinstance(request, m.Wager):
                await dialogue.say(m.Coin(nonce=secrets.token_bytes(16)))
            elif isinstance(request, m.Count):
                start_ps, stop_ps = request.windows_ps[party - 1]
                clicks = await station.count(start_ps, stop_ps)
                gaps = pack_times(clicks.times_ps, start_ps)
                await dialogue.say(m.ClickTimes(count=len(clicks.times_ps), gaps=gaps))
                # Outcomes stay here until the leader has committed to her choice of pairs.
                await dialogue.hear()
                picked = dialogue.referee.ledger.picks[party - 1]
                await dialogue.say(m.Outcomes(outcomes=pack_bits(clicks.minus[picked])))
