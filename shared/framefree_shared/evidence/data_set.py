"""All that a verdict is drawn from: the counts, and the test parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

from framefree_shared.evidence.counts import Block, Projection
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.witness.data import PairData
from framefree_shared.evidence.witness.gather import Pair, block_data, projection_data


@dataclass(frozen=True, eq=False)
class DataSet:
    """The counts, and the test parameters by which they are judged."""

    blocks: Sequence[Block]
    parties: int
    parameters: TestParameters
    projections: Sequence[Projection] = ()  # if given, `pair_data` holds these and not the blocks

    @cached_property
    def pair_data(self) -> dict[Pair, PairData]:
        """The counts of each pair of parties that has any, in the order of a proof."""
        if self.projections:
            joint = projection_data(self.projections)
            return {(0, 1): joint} if joint else {}
        return {
            pair: data
            for pair in combinations(range(self.parties), 2)
            if (data := block_data(self.blocks, self.parties, pair, self.parameters))
        }

    @property
    def double_share(self) -> float | None:
        """The share of all pairs that had a double click, or None if the devices show none."""
        doubles = [sum(block.doubles) for block in self.blocks if block.doubles is not None]
        return sum(doubles) / max(sum(b.pairs for b in self.blocks), 1) if doubles else None
