"""Tells a torn record, which breaks off early, from an altered one.

A write that is cut off leaves the beginning of the record. After a power cut, zeros may follow.
"""

from collections.abc import Callable
from contextlib import suppress

from framefree_shared.errors import BadMessage
from framefree_shared.limits import MIB

# By msgpack's first byte of a byte string: how many bytes give its length.
_LENGTH_WIDTHS = {b"\xc4": 1, b"\xc5": 2, b"\xc6": 4}


def only_zeros_follow(read: Callable[[int], bytes]) -> bool:
    """Read on, and return whether nothing but zeros is left."""
    while piece := read(MIB):
        if piece.strip(b"\0"):
            return False
    return True


def holds_whole_envelope(data: bytes) -> bool:
    """Return whether `data` begins with all three parts of an envelope.

    If it does and is shorter than its length says, then the length was altered.
    """
    start = stop = 1
    for _part in ("header", "body", "signature"):
        if (width := _LENGTH_WIDTHS.get(data[stop : stop + 1])) is None:
            return False
        start = stop + 1 + width
        stop = start + int.from_bytes(data[stop + 1 : start], "big")
    return stop <= len(data) and any(data[start:stop])


def is_zero_filled(
    data: bytes, read: Callable[[int], bytes], take: Callable[[bytes], None] | None
) -> bool:
    """Return whether a message failed because zeros replace its end and the rest of the record.

    `take` checks a message in its place, and raises BadMessage if that fails too.
    """
    following = read(1)
    if any(data[-1:] + following) or not only_zeros_follow(read):
        return False
    if following or not any(data[-2:]) or take is None:
        return True
    # One Ed25519 signature in 16 ends in a zero anyway. It is a tear only if another byte fits.
    for last in range(1, 256):
        with suppress(BadMessage):
            take(data[:-1] + bytes([last]))
            return True
    return False
