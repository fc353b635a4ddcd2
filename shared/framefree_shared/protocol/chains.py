"""Each party's messages form a hash chain, so none can be dropped, reordered or reused."""

from collections.abc import Iterable
from hashlib import sha256

from framefree_shared.protocol.envelope import Envelope


class Chains:
    """The length and the latest hash of each party's chain of messages in one run."""

    def __init__(self, run: bytes, parties: Iterable[str]) -> None:
        self.run = run
        self.lengths = dict.fromkeys(parties, 0)
        self._heads = dict.fromkeys(self.lengths, b"")

    @property
    def greeted(self) -> bool:
        """Whether every party has sent its greeting."""
        return all(self.lengths.values())

    def link(self, sender: str) -> tuple[int, bytes]:
        """Return the sequence number and previous hash for the sender's next message."""
        return self.lengths[sender], self._heads[sender]

    def belongs(self, envelope: Envelope) -> bool:
        """Return whether the envelope is of this run, and among exactly its parties."""
        header = envelope.header
        return header.run == self.run and {header.sender, *header.recipients} == set(self.lengths)

    def add(self, envelope: Envelope) -> bool:
        """Extend the sender's chain if this is its next message, and return whether it was."""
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
