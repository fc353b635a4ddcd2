"""Answering runs: check the terms, work the bench, count along, and sign the verdict."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from itertools import count
from typing import NoReturn

from framefree_bob.policy import check_bench, check_terms
from framefree_bob.requests import answer_requests
from framefree_shared.bench.base import Bench
from framefree_shared.bench.receiver import Receiver
from framefree_shared.channel.connection import Connection
from framefree_shared.channel.dispatcher import Dispatcher
from framefree_shared.channel.run_channel import Recorder, no_record, open_run_channel
from framefree_shared.config.node import Policy
from framefree_shared.errors import LinkError
from framefree_shared.evidence.result import Result
from framefree_shared.protocol import messages as m
from framefree_shared.protocol.report import result_of


@dataclass
class Follower:
    """A party that answers the runs which leaders start on its links."""

    dispatcher: Dispatcher
    bench: Bench
    links: Collection[tuple[str, ...]]  # the parties of each
    policy: Policy = field(default_factory=Policy)
    recorder: Recorder = no_record
    on_result: Callable[[Result], None] | None = None

    def __post_init__(self) -> None:
        self._calls = count()
        self._newest: dict[tuple[str, ...], tuple[int, Connection]] = {}

    async def serve(self) -> NoReturn:
        """Answer runs until cancelled."""
        await self.dispatcher.serve(self.links, self._answer)

    async def _answer(self, connection: Connection) -> None:
        call, parties = next(self._calls), connection.parties
        async with open_run_channel(connection, self.recorder) as channel:
            # The proposal answers our nonce. Until it has, the call may be a replay.
            await channel.hear()
            self._take_over(call, connection)
            async with (
                self.bench.lock.take(connection) as claim,
                self.bench.hold(connection.run, parties) as lease,
            ):
                referee = channel.referee
                check_bench(lease.capabilities, referee.benches[0])
                parameters = referee.terms.parameters([*referee.benches, lease.capabilities])
                check_terms(self.policy, referee.terms, parameters)
                await channel.say(m.Accept(bench=lease.capabilities))
                claim.has_all_benches = True
                await answer_requests(channel, Receiver(lease), parties.index(connection.name))
                await channel.say(referee.conclusion())
        if self.on_result:
            self.on_result(channel.with_record_warning(result_of(channel.referee)))

    def _take_over(self, call: int, connection: Connection) -> None:
        """End any older run on this link, or raise LinkError if a newer one has begun.

        A leader that was restarted then need not wait for its dead run to time out.
        """
        superseded = LinkError(f"{connection.parties[0]} has begun a newer run.")
        if connection.parties in self._newest:
            newest_call, running = self._newest[connection.parties]
            if newest_call > call:
                raise superseded
            if not running.closed:
                running.fail(superseded)
        self._newest[connection.parties] = call, connection
