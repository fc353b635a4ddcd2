"""Keeps one sender's flood from taking a node away from its other links."""

from collections import Counter

from framefree_shared.limits import MAX_BYTES_PER_S, MAX_MESSAGES_PER_S


class Throttle:
    """Limits the messages and bytes that each sender may deliver in a second.

    What it refuses counts as lost, and an honest sender sends that again.
    """

    def __init__(self) -> None:
        self._second = 0
        self._messages: Counter[str] = Counter()
        self._bytes: Counter[str] = Counter()

    def admits(self, sender: str, size: int, now_s: float) -> bool:
        """Count one message of `size` bytes, and return whether its sender is within the limits."""
        if int(now_s) != self._second:
            self._second = int(now_s)
            self._messages.clear()
            self._bytes.clear()
        self._messages[sender] += 1
        self._bytes[sender] += size
        few = self._messages[sender] <= MAX_MESSAGES_PER_S
        return few and self._bytes[sender] <= MAX_BYTES_PER_S
