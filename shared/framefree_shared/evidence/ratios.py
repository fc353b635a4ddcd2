"""Detector ratios that nobody has measured, as unknown constants of a two-party run.

Each is held as the logarithm of the + detector's efficiency over the − detector's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.parameters import (
    LEAST_UNKNOWN_RATIO,
    MOST_BASES,
    Detectors,
    TestParameters,
)
from framefree_shared.quantum.pauli import Reals

Numbers = NDArray[np.intp]

# For each outcome of a pair, and each party: whether it is + or −.
SIGNS = np.array([[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]])

_USUAL_REACH = -math.log(LEAST_UNKNOWN_RATIO)
_FURTHEST_REACH = math.log(5)
_KNOWN_REACH = 1e-6  # not 0, so that the solver has an interior


@dataclass(frozen=True)
class RatioModel:
    """The map from settings to the unknown ratios that act on them. Alice's are numbered first."""

    detectors: tuple[Detectors, ...]

    @cached_property
    def owners(self) -> list[int]:
        """The party that each ratio belongs to."""
        counts = [max(len(detectors.bases), 1) for detectors in self.detectors]
        return [party for party, count in enumerate(counts) for _ in range(count)]

    def numbers(self, settings: ArrayLike) -> Numbers:
        """Return the number of each party's ratio at each setting."""
        axes = np.asarray(settings, dtype=np.float64).reshape(-1, 2, 3)
        numbers = np.zeros((len(axes), 2), dtype=np.intp)
        for party, detectors in enumerate(self.detectors):
            numbers[:, party] = self.owners.index(party)
            if detectors.bases:
                overlaps = np.abs(axes[:, party] @ np.transpose(detectors.bases))
                numbers[:, party] += overlaps.argmax(axis=1)
        return numbers

    def at(self, settings: ArrayLike, swapped: ArrayLike = False) -> "BlockRatios":
        """Return how the ratios act on blocks at these settings.

        `swapped` says, for each setting and party, whether the − detector gave outcome +.
        """
        numbers = self.numbers(settings)
        sides = np.broadcast_to(np.where(swapped, -1.0, 1.0), numbers.shape)
        is_unknown = np.array([self.detectors[party].unknown for party in self.owners])
        return BlockRatios(numbers, SIGNS * sides[:, np.newaxis], is_unknown)


@dataclass(frozen=True, eq=False)
class BlockRatios:
    """The unknown ratios as they act on a list of blocks."""

    numbers: Numbers  # (blocks, parties)
    signs: Reals  # (blocks, outcomes, parties): +1 where that party's + detector clicks, else −1
    is_unknown: NDArray[np.bool_]  # for each ratio; a party with a known ratio has a placeholder

    @cached_property
    def design(self) -> Reals:
        """The (blocks, outcomes, ratios) array that turns log ratios into log efficiencies."""
        return np.asarray(self.signs @ np.eye(len(self.is_unknown))[self.numbers] / 2)

    def imbalances(self, counts: Reals) -> Reals:
        """Return the log ratios that would explain the counts if the light were unpolarised."""
        plus, minus = (
            np.einsum("bo,bor->r", counts[:, :4], side * self.design > 0) for side in (1, -1)
        )
        return np.asarray(np.log((plus + 2) / (minus + 2)))

    def ranges(self, counts: Reals) -> Reals:
        """Return the lowest and the highest log ratios that a proof has to cover.

        The usual range is stretched to hold the imbalance that the counts show. A wider range
        can only lower the evidence, so it may depend on the data.
        """
        seen = np.clip(self.imbalances(counts), -_FURTHEST_REACH, _FURTHEST_REACH)
        stretched = np.array([np.minimum(seen, -_USUAL_REACH), np.maximum(seen, _USUAL_REACH)])
        return np.where(self.is_unknown, stretched, [[-_KNOWN_REACH], [_KNOWN_REACH]])


def detectors_by_basis(blocks: Sequence[Block]) -> tuple[Detectors, ...]:
    """Return the detectors of two passive receivers that gave these blocks, or () if none could."""
    bases = [tuple(dict.fromkeys(block.axes[party] for block in blocks)) for party in range(2)]
    if not all(0 < len(axes) <= MOST_BASES for axes in bases):
        return ()
    return tuple(Detectors(bases=axes) for axes in bases)


def detected(chances: Reals, log_efficiencies: Reals) -> Reals:
    """Return the outcomes' probabilities among the pairs that are detected, on the last axis."""
    rates = chances * np.exp(log_efficiencies)
    return np.asarray(rates / rates.sum(axis=-1, keepdims=True))


def ratios_of(blocks: Sequence[Block], parameters: TestParameters) -> BlockRatios | None:
    """Return how the unknown detector ratios act on these blocks, or None if all are known."""
    if not parameters.detectors:
        return None
    swapped = [block.swapped or (False, False) for block in blocks]
    return RatioModel(parameters.detectors).at([block.axes for block in blocks], swapped)
