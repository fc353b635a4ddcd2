"""The in-memory twin of a broker."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass


class MemoryBroker:
    def __init__(self) -> None:
        self.inboxes: defaultdict[str, asyncio.Queue[bytes]] = defaultdict(asyncio.Queue)

    def carry(self, sender: str, recipient: str, data: bytes) -> None:
        """A subclass can put faults here."""
        self.inboxes[recipient].put_nowait(data)


@dataclass
class MemoryTransport:
    broker: MemoryBroker
    name: str
    connected: bool = True

    def send(self, recipient: str, data: bytes) -> None:
        self.broker.carry(self.name, recipient, data)

    async def receive(self) -> bytes:
        return await self.broker.inboxes[self.name].get()

    def advice(self, peer: str) -> str:
        return f"Check that {peer} is running."
