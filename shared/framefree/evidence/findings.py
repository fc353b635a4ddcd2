"""All the tests that a standard calls for, and how they share alpha."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Protocol

from framefree.errors import BadMessage
from framefree.evidence.counts import Block, Projection
from framefree.evidence.squares import Squares
from framefree.evidence.standard import Standard
from framefree.evidence.wagers import Wagers
from framefree.evidence.witness.certificate import Proof
from framefree.evidence.witness.check import PairTest
from framefree.evidence.witness.data import Data
from framefree.evidence.witness.gather import Pair, projections_of, settings_of

# A mixture of three-party states that are each separable across some cut has ΣT² ≤ 3.
_BISEPARABLE_SUM = 3.0


class Test(Protocol):
    @property
    def standard(self) -> Standard: ...
    @property
    def log_evidence(self) -> float: ...
    @property
    def entangled(self) -> bool: ...
    @property
    def max_tolerance_deg(self) -> float | None: ...
    @property
    def min_detector_ratio(self) -> float: ...


@dataclass(frozen=True)
class Case:
    """The counts, and the standard that they are held to."""

    blocks: Sequence[Block]
    parties: int
    standard: Standard
    projections: Sequence[Projection] = ()  # if given, `witness` uses these and not the blocks

    @cached_property
    def pair_data(self) -> dict[Pair, Data]:
        """What `witness` needs a proof for."""
        if self.standard.criterion != "witness" or self.standard.strict:
            return {}
        if self.projections:
            joint = projections_of(self.projections)
            return {(0, 1): joint} if joint else {}
        pairs = combinations(range(self.parties), 2)
        found = {pair: settings_of(self.blocks, self.parties, pair) for pair in pairs}
        return {pair: data for pair, data in found.items() if data}

    @property
    def pair_standard(self) -> Standard:
        """With more than two parties, the sum gets half of alpha and the pairs share the rest."""
        share = 1 if self.parties == 2 else 0.5 / math.comb(self.parties, 2)
        return self.standard.spending(share)


class Findings:
    def __init__(self, case: Case, proof: Proof = ()) -> None:
        self.case = case
        standard = case.standard
        if len(proof) != len(case.pair_data):
            raise BadMessage("it does not hold one proof for each pair of parties")
        self.pairs = {
            pair: PairTest(data, case.pair_standard, pair_proof)
            for (pair, data), pair_proof in zip(case.pair_data.items(), proof, strict=True)
        }
        shares_alpha = standard.criterion == "witness" and case.parties > 2
        self.squares = Squares(
            case.blocks, case.parties, standard.spending(0.5 if shares_alpha else 1)
        )
        self.wagers = Wagers(case.blocks, standard) if standard.strict else None

    @property
    def broken(self) -> list[PairTest]:
        return [test for test in self.pairs.values() if test.broken]

    @cached_property
    def tests(self) -> list[Test]:
        """Those that can decide."""
        if self.wagers:
            return [self.wagers]
        # The sum rests on the same tolerance that a broken apparatus has just disproved.
        if self.pairs and (self.case.parties == 2 or self.broken):
            return [*self.pairs.values()]
        return [self.squares, *self.pairs.values()]

    @property
    def entangled(self) -> bool:
        return any(test.entangled for test in self.tests)

    @property
    def log10_evidence(self) -> float:
        """The best test's, times its share of alpha."""
        best = max(test.log_evidence - test.standard.log_threshold for test in self.tests)
        return (best + self.case.standard.log_threshold) / math.log(10)

    @property
    def max_tolerance_deg(self) -> float | None:
        found = (test.max_tolerance_deg for test in self.tests)
        return max((degrees for degrees in found if degrees is not None), default=None)

    @property
    def min_detector_ratio(self) -> float:
        return min((test.min_detector_ratio for test in self.tests if test.entangled), default=1.0)

    @property
    def entangled_pairs(self) -> list[Pair]:
        if self.case.parties == 2:
            return [(0, 1)] if self.entangled else []
        return [pair for pair, test in self.pairs.items() if test.entangled]

    @property
    def genuinely_three_party(self) -> bool:
        counts = self.case.parties == 3 and self.squares in self.tests and self.squares.entangled
        return counts and (self.squares.sum_low or 0.0) > _BISEPARABLE_SUM

    @property
    def entangled_with_rest(self) -> list[int]:
        """The parties that are shown to be entangled with all the others, taken together."""
        if self.genuinely_three_party:
            return [0, 1, 2]
        return sorted({party for pair in self.entangled_pairs for party in pair})
