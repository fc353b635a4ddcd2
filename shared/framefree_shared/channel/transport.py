"""What a node needs from the network, and a network in memory for nodes that share a process."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass
from typing import Protocol


class Transport(Protocol):
    """Carries bytes between named nodes, and may lose, repeat, delay or alter any of them."""

    @property
    def connected(self) -> bool: ...

    def send(self, recipient: str, data: bytes) -> None:
        """Hand over a message without waiting. Delivery is not promised."""

    async def receive(self) -> bytes: ...

    def advice(self, peer: str) -> str:
        """Return a sentence on what to check when `peer` is silent."""


class MemoryBroker:
    """Stands in for an MQTT broker, with one queue for each recipient."""

    def __init__(self) -> None:
        self.inboxes: defaultdict[str, asyncio.Queue[bytes]] = defaultdict(asyncio.Queue)

    def carry(self, sender: str, recipient: str, data: bytes) -> None:
        """Put a message into the recipient's queue. A subclass can override this to add faults."""
        self.inboxes[recipient].put_nowait(data)


@dataclass
class MemoryTransport:
    """One node's transport over a `MemoryBroker`."""

    broker: MemoryBroker
    name: str
    connected: bool = True

    def send(self, recipient: str, data: bytes) -> None:
        self.broker.carry(self.name, recipient, data)

    async def receive(self) -> bytes:
        return await self.broker.inboxes[self.name].get()

    def advice(self, peer: str) -> str:
        return f"Check that {peer} is running."
