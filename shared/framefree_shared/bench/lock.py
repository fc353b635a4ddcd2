"""The lock that gives a bench to one run at a time, when several links share it.

A run holds one bench while it waits for another, so two runs could wait for each other. To rule
that out, a follower lets a run wait only behind runs that have all their benches, or that have a
higher number. Otherwise it answers "busy", and the leader lets go and tries again. The numbers are
random and new each time, so nobody is always last.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from framefree_shared.channel.connection import Connection
from framefree_shared.errors import Busy
from framefree_shared.progress import doing


@dataclass(eq=False)
class BenchClaim:
    """One run's place in the queue for a bench."""

    run: bytes
    has_all_benches: bool = False
    due: asyncio.Event = field(default_factory=asyncio.Event)


class BenchLock:
    """The queue of runs that want one bench. The first in it holds the bench."""

    def __init__(self) -> None:
        self._queue: list[BenchClaim] = []

    @asynccontextmanager
    async def take(self, connection: Connection) -> AsyncIterator[BenchClaim]:
        """Wait for the bench and hold it. Raise Busy if waiting could end in a deadlock."""
        # A leader takes her own bench first. She holds nothing yet, so she can always wait.
        is_leader = connection.name == connection.parties[0]
        claim = BenchClaim(connection.run)
        could_deadlock = any(
            not ahead.has_all_benches and ahead.run < claim.run for ahead in self._queue
        )
        if not is_leader and could_deadlock:
            raise Busy("Its bench is busy with another link.")
        self._queue.append(claim)
        try:
            if len(self._queue) > 1:
                with doing("Waiting for the bench, which another run has"):
                    await connection.wait_for(claim.due)
            yield claim
        finally:
            self._queue.remove(claim)
            if self._queue:
                self._queue[0].due.set()
