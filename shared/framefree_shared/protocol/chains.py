"""Each party's messages form a hash chain, so none can be dropped, reordered or reused."""

from collections.abc import Iterable
from hashlib import sha256

from framefree_shared.protocol.envelope import Envelope


class Chains:
    def __init__(self, run: bytes, parties: Iterable[str]) -> None:
        self.run = run
        self.lengths = dict.fromkeys(parties, 0)
        self._heads = dict.fromkeys(self.lengths, b"")

    @property
    def greeted(self) -> bool:
        return all(self.lengths.values())

    def link(self, sender: str) -> tuple[int, bytes]:
        """The sequence number and previous hash that the sender's next message must carry."""
        return self.lengths[sender], self._heads[sender]

    def belongs(self, envelope: Envelope) -> bool:
        header = envelope.header
        return header.run == self.run and {header.sender, *header.recipients} == set(self.lengths)

    def add(self, envelope: Envelope) -> bool:
        """Extend the sender's chain if this is its next link."""
        header = envelope.header
        if header.kind != "message" or not self.belongs(envelope):
            return False
        if (header.sequence, header.previous) != self.link(header.sender):
            return False
        if header.sequence > 0 and not self.greeted:
            return False
        self.lengths[header.sender] += 1
        self._heads[header.sender] = envelope.digest
        if header.sequence == 0 and self.greeted:
            # Every chain goes on from all the greetings. Each holds a fresh nonce, so no later
            # message of an old run fits a new one.
            greetings = b"".join(self._heads[name] for name in sorted(self._heads))
            self._heads = dict.fromkeys(self._heads, sha256(greetings).digest())
        return True
