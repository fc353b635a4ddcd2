"""Packs a party's side of the pairs that were picked, for `Pairs` and `Outcomes`."""

from typing import TypedDict

import numpy as np

from framefree_shared.protocol.terms import Capabilities
from framefree_shared.timing.clicks import Clicks, pack_bits, pack_channels, pack_doubles


class PackedOutcomes(TypedDict):
    """The fields that both messages share."""

    outcomes: bytes
    doubles: bytes
    bases: bytes


def packed_outcomes(paired: Clicks, bench: Capabilities, all_bases: bool) -> PackedOutcomes:
    """Return each pair's outcome, whether it is a double click and, if need be, its basis."""
    bases = (
        pack_channels(paired.channels >> np.uint8(1), bench.bases)
        if all_bases and bench.passive
        else b""
    )
    minus = pack_bits(paired.channels & 1 == 1)
    return {"outcomes": minus, "doubles": pack_doubles(paired), "bases": bases}
