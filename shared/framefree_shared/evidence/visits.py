"""Return visits, which show whether the analysers act and whether the link has stayed the same.

A return visit counts an earlier setting again, with at most one party's axis reversed. On a sound
bench that only exchanges this party's outcomes. The visits are never evidence: comparing them can
withhold a verdict but not give one, and so costs no alpha.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from framefree_shared.evidence.counts import Block, usable
from framefree_shared.evidence.data_set import DataSet
from framefree_shared.evidence.devices import DeviceErrors
from framefree_shared.evidence.parameters import SETTING_DETECTOR_RATIO, TestParameters, axis_delta
from framefree_shared.quantum.axes import same_axis, same_setting
from framefree_shared.quantum.pauli import Reals

# How often one χ² test faults a sound bench whose errors are as large as they may be.
_LEVEL = 1e-5
# By how much χ² one account of a party's analyser must beat the other: to clear it, to accuse it.
_CLEARING, _ACCUSING = 14.0, 25.0
# A reversal exchanges the detectors, and so multiplies the party's odds by their ratio squared.
# The ratio is fitted from 1/8 to 8, whatever was declared, in steps below the 1% that is allowed.
_ODDS = np.geomspace(1 / 64, 64, 501)
_SAME_ODDS = np.ones(1)
# A visit with no reversal shows a steady link if it misses by less than this share of a faulty one.
_STEADY_SHARE = 0.1
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Comparison:
    """A setting's earlier counts, beside those of the return visits that reversed one party."""

    place: int  # of the setting's block in the run
    party: int | None  # None if no axis was reversed
    earlier: Reals  # a row for each outcome of that party
    later: Reals
    allowed_rad: float  # how far the devices' errors can part the roots of their shares

    @classmethod
    def of(cls, data_set: DataSet, place: int, party: int | None, later: Reals) -> "Comparison":
        """Compare these counts with all earlier ones at the setting of the block in this place."""
        block, shape = data_set.blocks[place], (2,) * data_set.parties
        earlier, later = (
            np.moveaxis(counts.reshape(shape), party or 0, 0).reshape(2, -1)
            for counts in (pooled_counts(data_set.blocks, block), later)
        )
        return cls(place, party, earlier, later, 2 * _error_rad(block, data_set.parameters))

    @cached_property
    def misfits(self) -> Reals:
        """The χ² of a sound bench and a steady link, for each ratio of the party's detectors."""
        if self.party is None:
            return np.array([self.unmoved_misfit])
        return _misfits(self.earlier, self.later[::-1], _ODDS, self.allowed_rad)

    @cached_property
    def unmoved_misfit(self) -> float:
        """The χ² if the counts should simply repeat, as behind an analyser that has no effect."""
        return float(_misfits(self.earlier, self.later, _SAME_ODDS, self.allowed_rad)[0])

    @property
    def freedom(self) -> int:
        """The degrees of freedom, without any credit for the fitted ratio."""
        later = self.later if self.party is None else self.later[::-1]
        return max(int(np.count_nonzero(self.earlier + later)) - 1, 1)


def pooled_counts(blocks: Sequence[Block], block: Block) -> Reals:
    """Return the sum of the counts of all unfiltered blocks at this block's setting."""
    same = [each.balanced for each in usable(blocks) if same_setting(each.axes, block.axes)]
    return np.asarray(np.sum(same, axis=0), dtype=np.float64)


def _error_rad(block: Block, parameters: TestParameters) -> float:
    """Return how far the devices can turn the roots of one visit's shares."""
    parties = len(block.axes)
    # With one detector, the declared ratio stands for changes of the light between the outcomes.
    ratio = parameters.detector_ratio if block.exposures else SETTING_DETECTOR_RATIO
    delta = axis_delta(parties * math.radians(parameters.tolerance_deg))
    return DeviceErrors(delta, ratio**parties).angle_rad


def _misfits(first: Reals, second: Reals, odds: Reals, allowed_rad: float) -> Reals:
    """Return, for each of the odds, the χ² of two samples that should differ only by those odds.

    The odds are those of the upper row in the first sample, over those in the second.
    """
    seen = np.array([first, second])
    sizes, rows = seen.sum(axis=(1, 2)), seen.sum(axis=(0, 2))
    # The 2×2 table of samples and rows that has these margins and odds solves a quadratic.
    linear, constant = sizes[1] - rows[0] + odds * (sizes[0] + rows[0]), odds * sizes[0] * rows[0]
    root = np.sqrt(np.maximum(linear**2 + 4 * (1 - odds) * constant, 0))
    corner = 2 * constant / (linear + root + _TINY)
    table = np.c_[corner, sizes[0] - corner, rows[0] - corner, rows[1] - sizes[0] + corner]
    within_rows = seen.sum(axis=0) / np.maximum(rows, _TINY)[:, np.newaxis]
    expected = np.maximum(table.reshape(-1, 2, 2, 1) * within_rows, _TINY)
    # At small counts Pearson's sum has a long tail, and the deviance too large a mean.
    pearson = ((seen - expected) ** 2 / expected).sum(axis=(1, 2, 3))
    deviance = 2 * (seen * np.log(np.maximum(seen, _TINY) / expected)).sum(axis=(1, 2, 3))
    overlaps = np.sqrt(seen * expected).sum(axis=(2, 3)) / sizes
    apart_rad = np.arccos(np.minimum(overlaps, 1)).sum(axis=1)
    unexplained = np.maximum(1 - allowed_rad / np.maximum(apart_rad, _TINY), 0)
    return np.asarray(np.minimum(pearson, deviance) * unexplained**2)


def _is_too_large(misfit: float, comparisons: Iterable[Comparison]) -> bool:
    """Return whether chance cannot explain this χ² of these comparisons."""
    from scipy.special import chdtrc  # slow to import, and the source never needs it

    freedom = sum(comparison.freedom for comparison in comparisons)
    return freedom > 0 and bool(chdtrc(freedom, max(misfit, 0)) < _LEVEL)


class Visits:
    """What a run's return visits show, when they are compared with its earlier blocks."""

    def __init__(self, data_set: DataSet) -> None:
        self._parameters = data_set.parameters
        self._by_party: dict[int | None, list[Comparison]] = {}
        reversed_counts: dict[tuple[int, int], Reals] = {}
        for visit in data_set.visits:
            if (place := visit.returns_to) is None or not any(visit.balanced):
                continue
            kept = list(map(same_axis, visit.axes, data_set.blocks[place].axes))
            if all(kept):
                repeat = Comparison.of(data_set, place, None, np.array(visit.balanced))
                self._by_party.setdefault(None, []).append(repeat)
            else:  # these are pooled, or the noise of the earlier counts would count many times
                key = place, kept.index(False)
                reversed_counts[key] = np.add(reversed_counts.get(key, 0), visit.balanced)
        for (place, party), later in reversed_counts.items():
            comparison = Comparison.of(data_set, place, party, later)
            self._by_party.setdefault(party, []).append(comparison)
        # All visits that reverse one party share the ratio of its detectors.
        self._misfits: dict[Comparison, float] = {}
        for comparisons in self._by_party.values():
            best = np.argmin(np.sum([each.misfits for each in comparisons], axis=0))
            self._misfits |= {each: float(each.misfits[best]) for each in comparisons}

    @cached_property
    def disagree(self) -> bool:
        """Whether the visits differ from the earlier counts by more than chance and the devices."""
        groups = [list(self._misfits), *self._by_party.values(), *([c] for c in self._misfits)]
        return bool(self._unmoved_parties) or not all(map(self._fit, groups))

    @property
    def worst(self) -> Comparison | None:
        """The comparison with a reversal that disagrees most, if there is any."""
        reversals = [each for each in self._misfits if each.party is not None]
        return max(reversals, key=self._misfits.__getitem__, default=None)

    @cached_property
    def stuck_parties(self) -> list[int]:
        """The parties whose analysers do not follow a reversal, wholly or in part."""
        if not self.disagree or self.repeats_differ:
            return []
        if None not in self._by_party:
            return self._unmoved_parties
        failing = [
            party
            for party, group in self._by_party.items()
            if party is not None and not all(map(self._fit, [group, *([each] for each in group)]))
        ]
        return sorted({*failing, *self._unmoved_parties})

    @property
    def repeats_differ(self) -> bool:
        """Whether visits with no reversal differ too, so that a reversal is not what fails."""
        repeats = self._by_party.get(None, [])
        worst = self._misfits[self.worst] if self.worst else 0
        excess = max((self._misfits[each] - 3 * each.freedom for each in repeats), default=0)
        return not self._fit(repeats) or excess > _STEADY_SHARE * worst

    @property
    def withhold(self) -> bool:
        """Whether the visits speak against any verdict. Strict mode lets the link change."""
        return bool(self.stuck_parties) if self._parameters.strict else self.disagree

    def uncleared(self, parties: Iterable[int]) -> list[int]:
        """Return those of these parties whose analysers have yet to show that they act."""
        reversing = self._parameters.reversing_parties
        return [party for party in parties if party in reversing and self._gain(party) < _CLEARING]

    @cached_property
    def _unmoved_parties(self) -> list[int]:
        """The parties whose reversal has left the counts as they were, where it should not."""
        return sorted(
            party
            for party, group in self._by_party.items()
            if party is not None
            and self._gain(party) < -_ACCUSING
            and not _is_too_large(sum(each.unmoved_misfit for each in group), group)
        )

    def _gain(self, party: int) -> float:
        """Return by how much χ² a working analyser fits better than one that has no effect."""
        group = self._by_party.get(party, [])
        return sum(each.unmoved_misfit - self._misfits[each] for each in group)

    def _fit(self, comparisons: Sequence[Comparison]) -> bool:
        return not _is_too_large(sum(self._misfits[each] for each in comparisons), comparisons)
