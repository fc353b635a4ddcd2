"""Finds a certificate that holds for every unknown detector ratio, by branch and bound.

It keeps a list of boxes and a few witnesses. A box that is not good enough is halved if some
witness serves its centre well. Otherwise the solver makes a new witness there.
"""

from typing import NamedTuple

import numpy as np

from framefree_shared.evidence.ratios import Numbers
from framefree_shared.evidence.witness.boxes import Witnesses, halved
from framefree_shared.evidence.witness.certificate import Certificate
from framefree_shared.evidence.witness.data import BlockData
from framefree_shared.evidence.witness.solver import Optimum, solve
from framefree_shared.quantum.pauli import Reals

_PRECISION = 4e-3
# Beyond what the verdict needs, the bound is refined to this share of the misfit.
_GAP = 0.05
# With more blocks than this, the effort falls, so that a proof stays quick and fits a message.
_USUAL_BLOCKS = 40
_MOST_AT_ONCE = 20_000  # boxes times witnesses times blocks, which bounds the memory


class Size(NamedTuple):
    """How large a certificate may grow."""

    witnesses: int
    boxes: int


class Effort(NamedTuple):
    """The work that may go into a certificate."""

    deciding: Size  # while more work could still exclude the sources
    refining: Size  # once it can only improve the figure for the evidence


_LARGEST = Size(32, 2048)
QUICK = Effort(_LARGEST, Size(1, 16))
THOROUGH = Effort(_LARGEST, Size(10, 256))
FOR_A_MARGIN = Effort(Size(14, 512), Size(1, 1))


def cover(
    data: BlockData, start: Optimum, needed_misfit: float, effort: Effort
) -> tuple[Certificate, Optimum]:
    """Return a certificate for all ratios, and the likeliest source that turned up.

    It works hardest to show `needed_misfit`, unless a source turns up that fits better than that.
    """
    boxes, closest_separable = _Boxes(data, start), start
    crowding = max(1.0, len(data.counts) / _USUAL_BLOCKS)
    while True:
        least = data.saturated() - closest_separable.log_likelihood
        aim, size = (1 - _GAP) * least - 0.5, effort.refining
        if least > needed_misfit > boxes.misfits.min():
            aim, size = needed_misfit, effort.deciding
        weak = np.argsort(boxes.misfits)[: np.count_nonzero(boxes.misfits < aim)]
        if not len(weak):
            break
        worst = weak[np.argmin(boxes.centre_misfits[weak])]
        is_unserved = boxes.centre_misfits[worst] < aim + (least - aim) / 4
        room = min(int(size.boxes / crowding), data.box_test.most_boxes) - len(boxes.misfits)
        if is_unserved and len(boxes.witnesses) < size.witnesses / crowding**0.25:
            optimum = solve(data, start.certificate.allowed, _PRECISION, boxes.centres([worst])[0])
            if optimum.log_likelihood > closest_separable.log_likelihood:
                closest_separable = optimum
            boxes.add_witness(optimum.certificate, weak)
        elif room > 0 and (size == effort.refining or boxes.centre_misfits[worst] > aim):
            boxes.halve(weak[:room], aim)
        else:
            break
    return boxes.certificate(), closest_separable


class _Boxes:
    """Boxes that cover all ratios, each with the least misfit that its best witness shows."""

    def __init__(self, data: BlockData, start: Optimum) -> None:
        self._data, self._test = data, data.box_test
        self.witnesses = [start.certificate]
        self._checked = data.witnesses(start.certificate)
        self._cuts: list[tuple[int, int]] = []
        self._boxes, self._choices = data.ranges[np.newaxis].copy(), np.zeros(1, np.intp)
        self.misfits = self._test.least_in(self._boxes, self._checked)
        self.centre_misfits = self._test.least_at(self.centres([0]), self._checked)

    def centres(self, numbers: Numbers | list[int]) -> Reals:
        return np.asarray(self._boxes[numbers].mean(axis=1))

    def add_witness(self, witness: Certificate, numbers: Numbers) -> None:
        """Offer a new witness to these boxes."""
        checked = self._data.witnesses(witness)
        self._checked = Witnesses(*map(np.concatenate, zip(self._checked, checked, strict=True)))
        at_centres = self._test.least_at(self.centres(numbers), checked)
        self.centre_misfits[numbers] = np.maximum(self.centre_misfits[numbers], at_centres)
        hopeful = numbers[at_centres > self.misfits[numbers]]
        self._offer(hopeful, np.full_like(hopeful, len(self.witnesses)))
        self.witnesses.append(witness)

    def halve(self, numbers: Numbers, aim: float) -> None:
        """Cut each of these boxes across the ratio that costs it most."""
        weights = self._checked.weights[self._choices[numbers]]
        ratios = self._test.chord_errors(self._boxes[numbers], weights).argmax(axis=1)
        uppers = []
        for number, ratio in zip(numbers.tolist(), ratios.tolist(), strict=True):
            self._boxes[number], upper = halved(self._boxes[number], ratio)
            self._cuts.append((number, ratio))
            uppers.append(upper)
        halves = np.r_[numbers, len(self._boxes) + np.arange(len(numbers))]
        self._boxes = np.concatenate([self._boxes, uppers])
        self._choices, self.misfits, self.centre_misfits = (
            np.r_[array, array[numbers]]
            for array in (self._choices, self.misfits, self.centre_misfits)
        )
        # The best witness at the centre may fall off steeply, so the inherited one goes first.
        self.misfits[halves] = -np.inf
        self._offer(halves, self._choices[halves])
        self.centre_misfits[halves] = self.misfits[halves]
        if len(weak := halves[self.misfits[halves] < aim]):
            at_centres = self._at_centres(weak)
            self.centre_misfits[weak], best = at_centres.max(axis=1), at_centres.argmax(axis=1)
            is_other = best != self._choices[weak]
            self._offer(weak[is_other], best[is_other])

    def certificate(self) -> Certificate:
        """Return the boxes as one certificate, without the witnesses that none of them uses."""
        used, choices = np.unique(self._choices, return_inverse=True)
        witnesses = [self.witnesses[number] for number in used]
        return Certificate(
            allowed=witnesses[0].allowed,
            weights=b"".join(witness.weights for witness in witnesses),
            root=b"".join(witness.root for witness in witnesses),
            anchor=b"".join(witness.anchor for witness in witnesses),
            expected=b"".join(witness.expected for witness in witnesses),
            cuts=np.array(self._cuts, "<u2").tobytes(),
            choices=choices.astype(np.uint8).tobytes(),
        )

    def _at_centres(self, numbers: Numbers) -> Reals:
        """Return what each witness shows at the centre of each of these boxes."""
        count = len(self.witnesses)
        misfits, batches = [], 1 + len(numbers) * count * len(self._data.counts) // _MOST_AT_ONCE
        for batch in np.array_split(numbers, min(batches, len(numbers))):
            points = np.repeat(self.centres(batch), count, axis=0)
            each = self._checked.chosen(np.tile(np.arange(count), len(batch)))
            misfits.append(self._test.least_at(points, each).reshape(-1, count))
        return np.concatenate(misfits)

    def _offer(self, numbers: Numbers, choices: Numbers) -> None:
        """Give these boxes these witnesses, where that shows more."""
        if len(numbers):
            shown = self._test.least_in(self._boxes[numbers], self._checked.chosen(choices))
            better = shown > self.misfits[numbers]
            self.misfits[numbers[better]] = shown[better]
            self._choices[numbers[better]] = choices[better]
