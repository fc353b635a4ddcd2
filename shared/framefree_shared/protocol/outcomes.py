"""Packs and unpacks a party's side of the pairs that were picked, for `Pairs` and `Outcomes`."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from framefree_shared.errors import BadMessage
from framefree_shared.protocol import messages as m
from framefree_shared.protocol.terms import Capabilities
from framefree_shared.timing.clicks import (
    Clicks,
    pack_bits,
    pack_channels,
    pack_doubles,
    unpack_bits,
    unpack_channels,
)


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


class SlicePairs:
    """The setting and the outcome of each pair of a slice, to which the parties add in turn."""

    def __init__(self, pairs: int, benches: Sequence[Capabilities], all_bases: bool) -> None:
        self.settings = np.zeros(pairs, dtype=np.intp)  # numbered among all combinations of bases
        self.outcomes = np.zeros(pairs, dtype=np.intp)  # numbered as in `Block.counts`
        self.is_double = np.zeros(pairs, dtype=np.bool_)
        self.unheard = list(benches)
        self._all_bases = all_bases

    def add_side(self, message: m.Pairs | m.Outcomes) -> None:
        """Take in the next party's outcomes, double clicks and bases."""
        bench, pairs = self.unheard.pop(0), len(self.outcomes)
        self.outcomes = 2 * self.outcomes + unpack_bits(message.outcomes, pairs)
        if message.doubles:
            self.is_double |= unpack_bits(message.doubles, pairs)
        if self._all_bases and bench.passive:
            bases = unpack_channels(message.bases, pairs, bench.bases)
            self.settings = bench.bases * self.settings + bases
        elif message.bases:
            raise BadMessage("it reports bases, though only one is being counted")
