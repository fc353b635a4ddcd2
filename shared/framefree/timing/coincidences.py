"""Which clicks belong together. Only times go in, so outcomes cannot sway the choice."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from framefree.timing.clicks import Times

Indices = NDArray[np.intp]

WINDOW_PS = 1000


def coincidences(streams: Sequence[Times], window_ps: int = WINDOW_PS) -> list[Indices]:
    """For each stream, the ascending indices of its clicks that all streams share.

    Each click of the first stream takes the nearest click of every other, if that lies within
    half the window. A click that several want goes to the earliest, so none is used twice.
    """
    first, *others = streams
    found = [np.arange(len(first))]
    for times in others:
        kept, partners = _partners(first[found[0]], times, window_ps)
        found = [*(indices[kept] for indices in found), partners]
    return found


def _partners(a: Times, b: Times, window_ps: int) -> tuple[Indices, Indices]:
    if len(b) == 0:
        return np.arange(0), np.arange(0)
    after = np.minimum(np.searchsorted(b, a), len(b) - 1)
    before = np.maximum(after - 1, 0)
    nearest = np.where(a - b[before] < b[after] - a, before, after)
    close = np.flatnonzero(np.abs(b[nearest] - a) <= window_ps // 2)
    unclaimed = np.diff(nearest[close], prepend=-1) > 0
    return close[unclaimed], nearest[close][unclaimed]
