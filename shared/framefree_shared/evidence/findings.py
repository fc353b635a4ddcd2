"""All the tests that the test parameters call for, and how they share alpha."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Protocol

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.counts import Block, Projection
from framefree_shared.evidence.criteria.bets import Bets
from framefree_shared.evidence.criteria.mixtures import Triples
from framefree_shared.evidence.criteria.squares import Squares
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.witness.certificate import Proof
from framefree_shared.evidence.witness.check import (
    Apparatus,
    PairTest,
    missing_fit,
    tolerance_deg_of,
)
from framefree_shared.evidence.witness.data import PairData
from framefree_shared.evidence.witness.gather import Pair, block_data, projection_data

# A mixture of three-party states that are each separable across some cut has ΣT² ≤ 3.
_BISEPARABLE_SUM = 3.0


class SeparabilityTest(Protocol):
    """What every test offers: its evidence, its verdict, and the device errors that it survives."""

    @property
    def parameters(self) -> TestParameters: ...
    @property
    def log_evidence(self) -> float: ...
    @property
    def entangled(self) -> bool: ...
    @property
    def max_tolerance_deg(self) -> float | None: ...
    @property
    def min_detector_ratio(self) -> float: ...


@dataclass(frozen=True)
class DataSet:
    """The counts, and the test parameters by which they are judged."""

    blocks: Sequence[Block]
    parties: int
    parameters: TestParameters
    projections: Sequence[Projection] = ()  # if given, `witness` uses these and not the blocks

    @cached_property
    def pair_data(self) -> dict[Pair, PairData]:
        """The counts of each pair of parties that a proof is about."""
        parameters = self.parameters
        if parameters.strict or (
            not parameters.rules.sum_needs_fit and parameters.criterion == "squares"
        ):
            return {}
        if self.projections:
            joint = projection_data(self.projections)
            return {(0, 1): joint} if joint else {}
        pairs = combinations(range(self.parties), 2)
        found = {pair: block_data(self.blocks, self.parties, pair, parameters) for pair in pairs}
        return {pair: data for pair, data in found.items() if data}

    @property
    def double_share(self) -> float | None:
        """The share of all pairs that had a double click, or None if the devices show none."""
        doubles = [sum(block.doubles) for block in self.blocks if block.doubles is not None]
        return sum(doubles) / max(sum(b.pairs for b in self.blocks), 1) if doubles else None

    @cached_property
    def squares(self) -> Squares:
        """The test of the sum, with the devices as they were declared."""
        shares_alpha = self.parameters.criterion == "witness" and self.parties > 2
        return Squares(
            self.blocks, self.parties, self.parameters.spending(0.5 if shares_alpha else 1)
        )

    @cached_property
    def triples(self) -> Triples:
        """Three parties' counts, for the test against mixtures. It shares alpha with the sum's."""
        return Triples.of(self.blocks, self.parameters.spending(0.5))

    @property
    def pair_parameters(self) -> TestParameters:
        """The test parameters for each pair of parties, with its share of alpha.

        With more than two parties, the sum gets half of alpha and the pairs share the rest.
        """
        share = 1 if self.parties == 2 else 0.5 / math.comb(self.parties, 2)
        return self.parameters.spending(share)


class Findings:
    """The outcome of all tests on a data set. Making one checks the proof, or raises BadMessage."""

    def __init__(self, data_set: DataSet, proof: Proof = ()) -> None:
        self.data_set, self.proof = data_set, proof
        parameters = data_set.parameters
        self.squares = data_set.squares
        self.wagers = Bets(data_set.blocks, parameters) if parameters.strict else None
        self.pairs: dict[Pair, PairTest] = {}
        self.apparatuses: list[Apparatus] = []
        if parameters.criterion == "squares" and not proof and not self.squares.entangled:
            return  # a sum that does not pass needs no proof
        if len(proof) != len(data_set.pair_data):
            raise BadMessage("it does not hold one proof for each pair of parties")
        for (pair, data), own in zip(data_set.pair_data.items(), proof, strict=True):
            if parameters.criterion == "witness":
                self.pairs[pair] = PairTest(data, data_set.pair_parameters, own)
                self.apparatuses.append(self.pairs[pair].apparatus)
            elif own.fit is None:
                raise missing_fit()
            else:
                self.apparatuses.append(Apparatus(data, data_set.pair_parameters, own.fit))
        if parameters.criterion == "squares" and self.misfits:
            self.squares = Squares(data_set.blocks, data_set.parties, self.judged_parameters)

    @property
    def judged_parameters(self) -> TestParameters:
        """The test parameters, with the wider limits that a broken apparatus is judged by."""
        parameters, judged = self.data_set.parameters, [each.judged for each in self.misfits]
        wider = {
            "tolerance_deg": max([parameters.tolerance_deg, *map(tolerance_deg_of, judged)]),
            "detector_ratio": min([parameters.detector_ratio, *(a.detector_ratio for a in judged)]),
        }
        return parameters.model_copy(update=wider)

    @property
    def misfits(self) -> list[Apparatus]:
        """The pairs whose counts no quantum state explains with the devices as declared."""
        return [each for each in self.apparatuses if each.broken]

    @property
    def broken(self) -> bool:
        """Whether no quantum state explains the counts with the devices as declared."""
        return bool(self.misfits) or self.squares.is_impossible

    @property
    def mirrored(self) -> bool:
        """Whether some pair's counts fit a state only if one of their frames is mirrored."""
        return any(each.mirrored and not each.broken for each in self.apparatuses) or (
            self.entangled and any(each.mirrored for each in self.apparatuses)
        )

    @cached_property
    def tests(self) -> list[SeparabilityTest]:
        """The tests that can decide the verdict."""
        if self.wagers:
            return [self.wagers]
        # The sum rests on the same tolerance that a broken apparatus has just disproved.
        if self.pairs and (self.data_set.parties == 2 or self.broken):
            return [*self.pairs.values()]
        return [self.squares, *self.pairs.values()]

    @cached_property
    def entangled(self) -> bool:
        return any(test.entangled for test in self.tests)

    @cached_property
    def log10_evidence(self) -> float:
        """The log₁₀ of the best test's evidence, once that is multiplied by its share of alpha."""
        best = max(test.log_evidence - test.parameters.log_threshold for test in self.tests)
        return best / math.log(10) - math.log10(self.data_set.parameters.alpha)

    @property
    def max_tolerance_deg(self) -> float | None:
        """The largest tolerance at which some test shows entanglement, if there is one."""
        found = (test.max_tolerance_deg for test in self.tests)
        return max((degrees for degrees in found if degrees is not None), default=None)

    @property
    def min_detector_ratio(self) -> float:
        """The worst detector mismatch that some passing test survives, or 1 if none passes."""
        return min((test.min_detector_ratio for test in self.tests if test.entangled), default=1.0)

    @property
    def entangled_pairs(self) -> list[Pair]:
        if self.data_set.parties == 2:
            return [(0, 1)] if self.entangled else []
        return [pair for pair, test in self.pairs.items() if test.entangled]

    @property
    def may_be_genuine(self) -> bool:
        """Whether three parties are entangled by `witness`, with devices that look sound."""
        return len(self.pairs) == 3 and self.entangled and not (self.broken or self.mirrored)

    @cached_property
    def genuinely_three_party(self) -> bool:
        """Whether three parties are shown to be in no mixture of states that separate somewhere."""
        if self.data_set.parties != 3:
            return False
        by_sum = self.squares in self.tests and self.squares.entangled
        if by_sum and (self.squares.sum_low or 0.0) > _BISEPARABLE_SUM:
            return True
        mixtures = self.proof[0].mixtures if self.proof and self.may_be_genuine else None
        return mixtures is not None and self.data_set.triples.excludes_mixtures(mixtures)

    @property
    def decided_by(self) -> str | None:
        """The name of the test whose evidence is the largest, if that shows entanglement."""
        best = max(self.tests, key=lambda test: test.log_evidence - test.parameters.log_threshold)
        name = "bets" if self.wagers else "squares" if best is self.squares else "witness"
        return name if self.entangled else None

    @property
    def entangled_with_rest(self) -> list[int]:
        """The parties that are shown to be entangled with all the others, taken together."""
        if self.genuinely_three_party:
            return [0, 1, 2]
        return sorted({party for pair in self.entangled_pairs for party in pair})
