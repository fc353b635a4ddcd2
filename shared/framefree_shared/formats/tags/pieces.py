"""Reads fixed-size records in pieces and converts ticks, for the readers of all tag formats."""

import os
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike, NDArray

from framefree_shared.limits import MAX_TIME_PS

RECORDS_A_PIECE = 1 << 18
HEAD_BYTES = 1 << 16  # from which a file's format and encoding are recognised
FIRST_MARKER = 100  # qutools' channels from here up are no photons
_MOST_ABSURD_SHARE = 0.01


class BadTags(Exception):
    """A time-tag file is unusable.

    The message gives the cause and the cure, and the caller adds the file's name.
    """


def bytes_left(file: BinaryIO) -> int:
    return os.fstat(file.fileno()).st_size - file.tell()


def records(file: BinaryIO, kind: DTypeLike, promised: int | None = None) -> Iterator[NDArray[Any]]:
    """Yield the fixed-size records from the file's position to its end, in pieces.

    A file that is cut short is refused before any is read.
    """
    size, left = np.dtype(kind).itemsize, bytes_left(file)
    if left < 0 or left % size or left // size < (promised or 0):
        due = f"records of {size} bytes"
        if promised:
            due = f"the {promised:,} records that its header promises"
        raise BadTags(
            f"it is cut short: {max(left, 0):,} bytes are not {due}. Copy it again, whole"
        )
    while piece := file.read(size * RECORDS_A_PIECE):
        yield np.frombuffer(piece, dtype=kind)


def rises(ticks: NDArray[Any], most_falls: int = 1) -> bool:
    """Return whether these could be a recording's times.

    Most binary formats do not name themselves. But in the wrong one, a file's times do not rise.
    """
    steps = np.diff(ticks.astype(np.float64))
    return len(steps) > 3 and (steps < -1e9).sum() <= most_falls and (steps > 0).mean() > 0.6


def in_ps(ticks: NDArray[Any], tick_ps: float) -> NDArray[np.int64]:
    """Convert ticks to whole picoseconds.

    It is exact for whole ticks, however late: a float alone would lose the last digits.
    """
    if len(ticks) and not max(abs(float(ticks.min())), float(ticks.max())) * tick_ps < MAX_TIME_PS:
        is_absurd = ~(np.abs(ticks.astype(np.float64)) * tick_ps < MAX_TIME_PS)
        if is_absurd.mean() > _MOST_ABSURD_SHARE:
            raise BadTags(
                "a time is not finite, or beyond 53 days. Check the unit, or count from the start"
            )
        ticks = np.where(is_absurd, 0, ticks)  # such as an unsigned −1; it is left out as a stray
    if ticks.dtype.kind == "f":
        return np.asarray(np.rint(ticks.astype(np.float64) * tick_ps), dtype=np.int64)
    ticks = ticks.astype(np.int64)
    if tick_ps == round(tick_ps):
        return np.asarray(ticks * round(tick_ps))
    # 1024 of the usual ticks, such as 125/32 ps, make a whole number of picoseconds.
    top = 1024 * tick_ps
    whole, rest = np.divmod(ticks, 1024)
    fraction = whole * (top - round(top)) + rest * tick_ps
    return np.asarray(whole * round(top) + np.rint(fraction).astype(np.int64))
