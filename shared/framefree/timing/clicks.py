"""One party's clicks, and their form on the wire."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from framefree.errors import BadMessage

PS_PER_S = 10**12

Times = NDArray[np.int64]
Bits = NDArray[np.bool_]


@dataclass(frozen=True)
class Clicks:
    times_ps: Times  # ascending
    minus: Bits  # which of the two detectors fired


def pack_times(times_ps: Times, start_ps: int) -> bytes:
    """The gaps between clicks, little-endian, in as few bytes each as the longest needs."""
    gaps = (times_ps - np.concatenate(([start_ps], times_ps[:-1]))).astype("<u8")
    width = max(1, (int(gaps.max(initial=0)).bit_length() + 7) // 8)
    return gaps.view(np.uint8).reshape(-1, 8)[:, :width].tobytes()


def unpack_times(data: bytes, count: int, start_ps: int, stop_ps: int) -> Times:
    width = len(data) // count if count else 1
    if len(data) != width * count or not 1 <= width <= 8:
        raise BadMessage(f"{len(data)} bytes cannot hold {count} click times")
    # Read eight bytes at each gap's place, and mask off those of the following gaps.
    words = np.ndarray(count, dtype="<u8", buffer=data + bytes(8), strides=width)
    gaps = words & np.uint64(256**width - 1)
    # The first test keeps the sum in the second from wrapping round.
    span_ps = stop_ps - start_ps
    if int(gaps.max(initial=0)) >= span_ps or int(gaps.sum()) >= span_ps:
        raise BadMessage("a click lies outside the time that was asked for")
    return np.cumsum(gaps, dtype=np.int64) + start_ps


def pack_bits(bits: Bits) -> bytes:
    return np.packbits(bits).tobytes()


def unpack_bits(data: bytes, count: int) -> Bits:
    if len(data) != (count + 7) // 8:
        raise BadMessage(f"{len(data)} bytes are the wrong size for {count} bits")
    return np.unpackbits(np.frombuffer(data, dtype=np.uint8), count=count).astype(np.bool_)
