"""Choosing the return visits that confirm a verdict, with as few plate moves as will do.

They go back over the deciding settings in reverse order, and each reverses one party's axis.
Reversing two at once would hide that neither analyser has any effect.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from framefree_alice.strategies.plan import Lab, Measure
from framefree_alice.strategies.state_posterior import Sources
from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.criteria.squares import Squares
from framefree_shared.evidence.findings import Findings
from framefree_shared.evidence.proofs import Solution
from framefree_shared.evidence.ratios import RatioModel
from framefree_shared.evidence.visits import Comparison, Visits, pooled_counts
from framefree_shared.limits import MAX_RETURN_VISITS
from framefree_shared.quantum.axes import Axis, same_setting
from framefree_shared.quantum.pauli import Reals

# Where most settings repeat what others have shown, as in a survey, this many stand for all.
FEW_VISITS = 4
_MOST_DECIDING = 9
_LEAST_SHARE = 0.02  # of the evidence, for a setting to count as deciding
_FEWEST_PAIRS = 8
_STRONG_LOG_EVIDENCE, _LEAST_PAIRS_SHARE = 100.0, 0.25
_PAIRS_A_FRUGAL_VISIT = 100  # a run that saves pairs returns to one setting for so many
# An axis with this part circular, or linear, shows a stuck plate plainly, or too faintly to try.
_PLAIN_PART, _LEAST_PART = 0.4, 0.05
_AMPLE = 500.0  # a χ² that needs to be no larger
_AGAIN = 0.2  # the worth of a second visit to a setting, which may cost one more move
# Visits with no reversal tell an analyser's fault from a change of the link. Fewer could meet a
# turning fibre just where it was before.
_REPEATS = 3


class Visit(NamedTuple):
    """The request for a return visit to the block in this place of the run."""

    place: int
    party: int | None  # whose axis is reversed
    measure: Measure


class Returner:
    """The chooser of one run's return visits, once its last setting is measured."""

    def __init__(self, lab: Lab, solution: Solution, findings: Findings, most: float) -> None:
        """Plan at most so many visits. `findings` are the run's, before any visit."""
        self._lab, self._data_set = lab, findings.data_set
        self._claimed = findings.claimed_parties
        self._counts = _counts_by_place(self._data_set.blocks)
        # Only a large fault could imitate strong evidence, and fewer pairs show a large fault.
        log_evidence = max(findings.strongest.log_evidence, _STRONG_LOG_EVIDENCE)
        self._share = max(_STRONG_LOG_EVIDENCE / log_evidence, _LEAST_PAIRS_SHARE)
        weights = self._weights(solution, findings)
        least = _LEAST_SHARE * sum(weights.values())
        ranked = sorted(weights, key=weights.__getitem__, reverse=True)
        deciding = [place for place in ranked if weights[place] >= least] or ranked
        if lab.terms.minimize == "pairs":
            pairs = sum(block.pairs for block in self._data_set.blocks)
            most = min(most, max(lab.parties, 1 + pairs // _PAIRS_A_FRUGAL_VISIT))
        elif not lab.terms.strict and len(deciding) > (kept := int(min(most, _MOST_DECIDING))):
            # The first setting then stands for those left out, since any change came after it.
            deciding = list(dict.fromkeys([*deciding[: kept - 1], min(weights), *deciding]))
        self._planned = self._with_parties(deciding[: int(min(most, _MOST_DECIDING))], most)

    @property
    def planned(self) -> int:
        """How many visits a sound bench should need."""
        return len(self._planned)

    def next(self, made: Sequence[Block]) -> Visit | None:
        """Return the visit that follows those made so far, or None if no more is needed."""
        if len(made) == MAX_RETURN_VISITS or (made and not made[-1].pairs):
            return None
        parameters = self._lab.parameters  # a function may just have refused a reversal
        if len(made) < len(self._planned):
            place, party = self._planned[len(made)]
            return self._visit(place, party if party in parameters.reversing_parties else None)
        visits = Visits(replace(self._data_set, visits=made, parameters=parameters))
        if visits.disagree and visits.worst and not visits.repeats_differ:
            place = visits.worst.place
            if sum(visit.axes == self._data_set.blocks[place].axes for visit in made) < _REPEATS:
                return self._visit(place, None)
        if visits.withhold or not (uncleared := visits.uncleared(self._claimed)):
            return None
        # Blocks of a few pairs each say little, so the next most telling ones are added.
        visited = [visit.returns_to for visit in made]
        worths = {p: self._telling(p, uncleared[0]) / (1 + visited.count(p)) for p in self._counts}
        return self._visit(max(worths, key=worths.__getitem__), uncleared[0])

    def _weights(self, solution: Solution, findings: Findings) -> dict[int, float]:
        """Return about how much of the evidence each setting has given, by its place."""
        blocks, parameters = self._data_set.blocks, self._data_set.parameters
        closest = solution.closest_separable
        weights = {}
        for place, counts in self._counts.items():
            block = replace(blocks[place], counts=tuple(counts), exposures=None)
            same = [each for each in blocks if same_setting(each.axes, block.axes)]
            if parameters.strict:
                weights[place] = float(sum(each.pairs for each in same if each.bet))
            elif isinstance(findings.strongest, Squares):
                weights[place] = block.correlation**2 * any(each.tested for each in same)
            else:
                chances = np.full(len(counts), 1 / len(counts))
                if closest and self._lab.parties == 2:
                    ratios = RatioModel(parameters.detectors) if parameters.detectors else None
                    source = Sources(closest.state[None], closest.log_ratios[None], ratios)
                    chances = source.chances([block.axes])[0, 0]
                weights[place] = np.sum((np.sqrt(counts) - np.sqrt(block.pairs * chances)) ** 2)
        return weights

    def _with_parties(self, places: Sequence[int], most: float) -> list[tuple[int, int | None]]:
        """Return the visits to these places, latest first, each with the party to reverse there.

        The parties take turns to choose where their reversal would show best. A stuck quarter-wave
        plate shows only along a partly circular axis, and a half-wave plate along a partly linear.
        """
        parties = self._data_set.parameters.reversing_parties
        if not parties:
            return [(place, None) for place in sorted(places, reverse=True)]
        planned: list[tuple[int, int]] = []
        parts = (_circular_part, _linear_part) if most > len(parties) else (lambda axis: 1.0,)
        for part, party in product(parts, parties):
            shown = {place: part(self._data_set.blocks[place].axes[party]) for place in places}
            if any(shown[place] > _PLAIN_PART for place, other in planned if other == party):
                continue
            taken = [place for place, _ in planned]
            worths = {
                p: min(shown[p] ** 2 * self._telling(p, party), _AMPLE)
                * (_AGAIN if p in taken else 1)
                for p in places
                if shown[p] > _LEAST_PART and (p, party) not in planned
            }
            if worths:
                planned.append((max(worths, key=worths.__getitem__), party))
        for place in places:
            if all(place != taken for taken, _ in planned):
                turns = [party for _, party in planned]
                planned.append((place, min(parties, key=turns.count)))
        # If they are too many, each party keeps its first turn.
        turns = [party for _, party in planned]
        order = sorted(range(len(turns)), key=lambda index: turns[index] in turns[:index])
        kept = order[: int(min(max(most, len(parties)), MAX_RETURN_VISITS))]
        return sorted((planned[index] for index in kept), reverse=True)

    def _telling(self, place: int, party: int) -> float:
        """Return the χ² by which a visit would show that this party's analyser has no effect."""
        return float(Comparison.of(self._data_set, place, party, self._counts[place]).misfits.min())

    def _visit(self, place: int, party: int | None) -> Visit:
        block = self._data_set.blocks[place]
        # The zeros change sign too. A lab's arctan2 then turns the quarter-wave plate from R to L,
        # and so tests it. Otherwise the half-wave plate would do that reversal alone.
        axes = np.array(block.axes)
        if party is not None:
            axes[party] *= -1
        pairs = math.ceil(self._share * self._counts[place].sum())
        pairs = min(max(pairs, _FEWEST_PAIRS), self._lab.pairs)
        label = (
            f"#{place + 1} again" if party is None else f"#{place + 1}, party {party + 1} reversed"
        )
        return Visit(place, party, Measure(axes, label=label, pairs=pairs))


def _circular_part(axis: Axis) -> float:
    return abs(axis[1])


def _linear_part(axis: Axis) -> float:
    return math.hypot(axis[0], axis[2])


def _counts_by_place(blocks: Sequence[Block]) -> dict[int, Reals]:
    """Return each setting's pooled counts, by the place of its first unfiltered block."""
    counts: dict[int, Reals] = {}
    for place, block in enumerate(blocks):
        is_usable = any(block.balanced) and not block.filtered
        if is_usable and not any(same_setting(block.axes, blocks[p].axes) for p in counts):
            counts[place] = pooled_counts(blocks, block)
    return counts
