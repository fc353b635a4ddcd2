"""Answering runs: check the terms, work the bench, count along, and sign the verdict."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from itertools import count
from typing import NoReturn

from framefree_bob.policy import check_terms
from framefree_bob.requests import work_bench
from framefree_shared.bench.base import Bench
from framefree_shared.bench.receiver import Receiver
from framefree_shared.channel.connection import Conversation
from framefree_shared.channel.dispatcher import Post
from framefree_shared.channel.run_channel import Recorder, dialogue_in, no_record
from framefree_shared.config.node import Policy
from framefree_shared.errors import LinkError
from framefree_shared.evidence.result import Result
from framefree_shared.protocol import messages as m


@dataclass
class Follower:
    post: Post
    bench: Bench
    links: Collection[tuple[str, ...]]  # the parties of each
    policy: Policy = field(default_factory=Policy)
    recorder: Recorder = no_record
    on_result: Callable[[Result], None] | None = None

    def __post_init__(self) -> None:
        self._calls = count()
        self._newest: dict[tuple[str, ...], tuple[int, Conversation]] = {}

    async def serve(self) -> NoReturn:
        await self.post.serve(self.links, self._answer)

    async def _answer(self, conversation: Conversation) -> None:
        call, parties = next(self._calls), conversation.parties
        async with dialogue_in(conversation, self.recorder) as dialogue:
            # The proposal answers our nonce. Until it has, the call may be a replay.
            await dialogue.hear()
            self._take_over(call, conversation)
            async with (
                self.bench.turns.take(conversation) as turn,
                self.bench.hold(conversation.run, parties) as station,
            ):
                referee = dialogue.referee
                standard = referee.terms.standard([*referee.benches, station.abilities])
                check_terms(self.policy, referee.terms, standard)
                await dialogue.say(m.Accept(bench=station.abilities))
                turn.has_all_benches = True
                await work_bench(dialogue, Receiver(station), parties.index(conversation.name))
                await dialogue.say(referee.conclusion())
        if self.on_result:
            self.on_result(dialogue.with_record_warning(dialogue.referee.result()))

    def _take_over(self, call: int, conversation: Conversation) -> None:
        """A leader that was restarted need not wait for its dead run to time out."""
        superseded = LinkError(f"{conversation.parties[0]} has begun a newer run.")
        if conversation.parties in self._newest:
            newest_call, running = self._newest[conversation.parties]
            if newest_call > call:
                raise superseded
            if not running.closed:
                running.fail(superseded)
        self._newest[conversation.parties] = call, conversation
