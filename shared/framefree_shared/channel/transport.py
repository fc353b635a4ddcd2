"""What a node needs from the network. It may lose, repeat, delay or alter anything."""

from typing import Protocol


class Transport(Protocol):
    """Carries bytes between named nodes, with no promise of delivery or order."""

    @property
    def connected(self) -> bool: ...

    def send(self, recipient: str, data: bytes) -> None:
        """Hand over a message without waiting. Delivery is not promised."""

    async def receive(self) -> bytes: ...

    def advice(self, peer: str) -> str:
        """Return a sentence on what to check when `peer` is silent."""
