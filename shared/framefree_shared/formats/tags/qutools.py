"""The binary files of qutools' quTAG, and of its quTAU, which ID Quantique sells as the ID800.

They share one layout and differ in the tick, which no documented field gives. Inputs count from 1.
"""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from framefree_shared.formats.tags.pieces import FIRST_MARKER, in_ps, records, rises
from framefree_shared.timing.clicks import Clicks

# Each format's header in bytes, and its nominal tick in picoseconds.
FORMATS = {"qutag": (40, 1), "qutag-raw": (0, 1), "id800": (40, 81), "id800-raw": (0, 81)}

_RECORD = np.dtype([("ticks", "<i8"), ("channel", "<u2")])
# No input clicks twice within 2 ns. As ticks of an ID800 this is 162 ns, which is common.
_CLOSE_TICKS = 2000
_FEWEST_CLOSE, _LEAST_CLOSE_SHARE = 10, 0.0015


def read(file: BinaryIO, tick_ps: float | None, kind: str) -> Iterator[Clicks]:
    """Yield the clicks of a file in one of `FORMATS`. A `tick_ps` replaces the nominal tick."""
    header, nominal_ps = FORMATS[kind]
    file.seek(header)
    for piece in records(file, _RECORD):
        photons = piece[piece["channel"] < FIRST_MARKER]
        times_ps = in_ps(photons["ticks"], tick_ps or nominal_ps)
        yield Clicks(times_ps, (photons["channel"] + 1).astype(np.uint8))


def binary_formats(head: bytes) -> list[str]:
    """Return the one of `FORMATS` that a file's first bytes are in, or none."""
    for suffix in ("-raw", ""):
        body = head[FORMATS[f"qutag{suffix}"][0] :]
        tags = np.frombuffer(body, _RECORD, count=len(body) // _RECORD.itemsize)
        if _is_recording(tags):
            return [("id800" if _is_too_fast_for_ps(tags) else "qutag") + suffix]
    return []


def _is_recording(tags: NDArray[Any]) -> bool:
    ticks = tags["ticks"]
    if not rises(ticks) or tags["channel"].max() >= 256:
        return False
    # A header of four records' size shows as a break at the start.
    starts_well = rises(ticks[:6], most_falls=0) and len({*ticks[:4]}) > 2
    return bool(starts_well and 0 <= ticks[0] <= ticks[-1])


def _is_too_fast_for_ps(tags: NDArray[Any]) -> bool:
    """Return whether inputs click again sooner than any could, if the ticks were picoseconds."""
    photons = tags[tags["channel"] < FIRST_MARKER]
    by_input = photons[np.argsort(photons["channel"], kind="stable")]
    gaps = np.diff(by_input["ticks"])[np.diff(by_input["channel"]) == 0]
    close = np.count_nonzero((gaps > 0) & (gaps < _CLOSE_TICKS))
    return bool(close >= max(_FEWEST_CLOSE, _LEAST_CLOSE_SHARE * len(gaps)))
