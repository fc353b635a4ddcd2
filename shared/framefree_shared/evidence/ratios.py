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
_REACH_OF_IMBALANCE = math.log(5)
FURTHEST_RATIO = 10
_ROOM = 0.3  # that the range leaves on each side of an estimated log ratio
_KNOWN_REACH = 1e-6  # not 0, so that the solver has an interior
# The spreads that the estimate expects beforehand, of a log ratio and of a Bloch component. They
# blame lopsided counts on the detectors rather than on the light, which is the cautious choice.
_RATIO_SPREAD, _BLOCH_SPREAD = 1.5, 0.25
_MEAN_ERROR = 0.01  # of a party's mean outcome, beyond counting noise
_PASSES, _LONGEST_STEP = 8, 0.7


@dataclass(frozen=True)
class RatioModel:
    """The map from settings to the unknown ratios that act on them. Alice's are numbered first."""

    detectors: tuple[Detectors, ...]
    widens_range: bool = True  # as in `Rules.widens_ratio_range`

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
        axes = np.asarray(settings, dtype=np.float64).reshape(-1, 2, 3)
        signs = SIGNS * sides[:, np.newaxis]
        return BlockRatios(numbers, signs, is_unknown, axes, self.widens_range)


@dataclass(frozen=True, eq=False)
class BlockRatios:
    """The unknown ratios as they act on a list of blocks."""

    numbers: Numbers  # (blocks, parties)
    signs: Reals  # (blocks, outcomes, parties): +1 where that party's + detector clicks, else −1
    is_unknown: NDArray[np.bool_]  # for each ratio; a party with a known ratio has a placeholder
    axes: Reals  # (blocks, parties, 3)
    widens_range: bool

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

    def estimate(self, counts: Reals) -> Reals:
        """Return the log ratios that the counts call for, whether the light is entangled or not.

        At the true ratios, each party's mean outcome is its Bloch vector's component along its
        axis. The imbalance alone would mislead: in anticorrelated light, the two parties'
        mismatches cancel. The passes are a fixed number, so that every machine gets the same.
        """
        blocks, ratios = len(counts), len(self.is_unknown)
        pairs = counts[:, :4].sum(axis=1, keepdims=True)
        shares = (counts[:, :4] + 0.5) / (pairs + 2)
        weights = np.repeat(1 / (1 / (pairs + 1e-9) + _MEAN_ERROR**2), 2)
        # The unknowns are the log ratios, and then both Bloch vectors.
        spreads = np.r_[np.where(self.is_unknown, _RATIO_SPREAD, _KNOWN_REACH), [_BLOCH_SPREAD] * 6]
        along = np.einsum("bpk,pq->bpqk", self.axes, np.eye(2)).reshape(2 * blocks, 6)
        unknowns = np.zeros(ratios + 6)
        for _ in range(_PASSES):
            chances = detected(shares, -self.design @ unknowns[:ratios])
            centred = self.design - chances[:, np.newaxis] @ self.design
            falls = np.einsum("bo,op,bor->bpr", chances, SIGNS, centred).reshape(-1, ratios)
            seen, fitted = (chances @ SIGNS).ravel(), along @ unknowns[ratios:]
            # Taken at the seen means, the slopes would share their noise and bias the estimate.
            # The correction is small, except near ±1, where it would upset the steps.
            falls *= np.clip((1 - fitted**2) / (1 - seen**2 + 1e-9), 0.8, 1.25)[:, np.newaxis]
            slopes, residuals = np.c_[falls, along], seen - fitted
            step = np.linalg.solve(
                (slopes.T * weights) @ slopes + np.diag(spreads**-2),
                (slopes.T * weights) @ residuals - unknowns / spreads**2,
            )
            unknowns += step / max(1, np.abs(step).max() / _LONGEST_STEP)
        return unknowns[:ratios]

    def ranges(self, counts: Reals) -> Reals:
        """Return the lowest and the highest log ratios that a proof has to cover.

        The usual range is widened to hold the counts' imbalance, and their estimate with room to
        spare. The checker works that out for itself, so a prover cannot choose a narrower range.
        A wider range can only lower the evidence, so it may depend on the data.
        """
        held = [np.clip(self.imbalances(counts), -_REACH_OF_IMBALANCE, _REACH_OF_IMBALANCE)]
        if self.widens_range:
            estimate, furthest = self.estimate(counts), math.log(FURTHEST_RATIO)
            held += [np.clip(estimate + room, -furthest, furthest) for room in (-_ROOM, _ROOM)]
        lowest = np.min(held, axis=0, initial=-_USUAL_REACH)
        highest = np.max(held, axis=0, initial=_USUAL_REACH)
        return np.where(self.is_unknown, [lowest, highest], [[-_KNOWN_REACH], [_KNOWN_REACH]])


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
    model = RatioModel(parameters.detectors, parameters.rules.widens_ratio_range)
    return model.at([block.axes for block in blocks], swapped)
