"""Whose turn it is at a bench that several links share.

A run holds one bench while it waits for another, so two runs could wait for each other. To rule
that out, a follower lets a run wait only behind runs that have all their benches, or that have a
higher number. Otherwise it answers "busy", and the leader lets go and tries again. The numbers are
random and new each time, so nobody is always last.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from framefree_shared.channel.connection import Conversation
from framefree_shared.errors import Busy


@dataclass(eq=False)
class Turn:
    run: bytes
    has_all_benches: bool = False
    due: asyncio.Event = field(default_factory=asyncio.Event)


class Turns:
    def __init__(self) -> None:
        self._queue: list[Turn] = []  # the first holds the bench

    @asynccontextmanager
    async def take(self, conversation: Conversation) -> AsyncIterator[Turn]:
        # A leader takes her own bench first. She holds nothing yet, so she can always wait.
        is_leader = conversation.name == conversation.parties[0]
        turn = Turn(conversation.run)
        if not is_leader and any(not t.has_all_benches and t.run < turn.run for t in self._queue):
            raise Busy("Its bench is busy with another link.")
        self._queue.append(turn)
        try:
            if len(self._queue) > 1:
                await conversation.wait_for(turn.due)
            yield turn
        finally:
            self._queue.remove(turn)
            if self._queue:
                self._queue[0].due.set()
