"""Bounds the likelihood over a box of unknown detector ratios, given one witness.

The witness says that Σ w·q ≤ c, where q are the chances before the detectors. So the misfit, by
which a source's log likelihood falls short of the saturated one, is at least

    Σ over blocks of the least (misfit + w·q) of any q at all  −  c.

`majorant` bounds each block's term from below, at one pair of ratios. Within a box, w·q is
a logistic function of each log ratio, so the corners bound it up to a known curvature.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.ratios import BlockRatios, Numbers
from framefree_shared.evidence.witness.certificate import Certificate
from framefree_shared.evidence.witness.majorant import least_cost, majorant
from framefree_shared.quantum.pauli import Reals

# A logistic step of height 1 bends by at most 1/(6√3). A chord errs by width²/8 times that.
_CHORD_ERROR = 1 / (48 * math.sqrt(3))
_MOST_BOXES = 2048
_MOST_BOXES_TIMES_BLOCKS = 400_000  # keeps a check within seconds, and its memory small
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


class Witnesses(NamedTuple):
    """Checked witnesses, one after another on the first axis of each array."""

    weights: Reals  # w, for each block and outcome
    mosts: Reals  # c
    expected: Reals  # the detected chances near which each is tight

    def chosen(self, numbers: Numbers | list[int]) -> "Witnesses":
        """Return the witnesses with these numbers, in that order."""
        return Witnesses(*(array[numbers] for array in self))


def halved(box: Reals, ratio: int) -> tuple[Reals, Reals]:
    """Return the lower and the upper half of a box, whose two rows are its opposite corners."""
    lower, upper = box.copy(), box.copy()
    lower[1, ratio] = upper[0, ratio] = (box[0, ratio] + box[1, ratio]) / 2
    return lower, upper


def boxes_of(
    certificate: Certificate, ranges: Reals, witnesses: int, most: int
) -> tuple[Reals, list[int]]:
    """Return the certificate's boxes, and the number of each one's witness.

    Each cut keeps a box's lower half in its place and appends the upper half. So the boxes cover
    the whole range, whatever the certificate says.
    """
    malformed = BadMessage("its certificate's boxes are malformed, or too many")
    choices = list(certificate.choices)
    if len(certificate.cuts) != 4 * (len(choices) - 1) or len(choices) > most:
        raise malformed
    boxes = [ranges]
    for number, ratio in np.frombuffer(certificate.cuts, "<u2").reshape(-1, 2).tolist():
        if number >= len(boxes) or ratio >= ranges.shape[1]:
            raise malformed
        boxes[number], upper = halved(boxes[number], ratio)
        boxes.append(upper)
    if max(choices) >= witnesses:
        raise malformed
    return np.array(boxes), choices


@dataclass(frozen=True, eq=False)
class BoxTest:
    """Lower bounds on the misfit, for many boxes or points at once. Each has its own witness."""

    counts: Reals
    ratios: BlockRatios

    @property
    def most_boxes(self) -> int:
        """The most boxes that a certificate for these counts may have."""
        return min(_MOST_BOXES, _MOST_BOXES_TIMES_BLOCKS // len(self.counts))

    def least_at(self, points: Reals, witnesses: Witnesses) -> Reals:
        """Return a lower bound on the misfit at each point, which holds all the log ratios."""
        costs = self._costs(points[:, np.newaxis, self.ratios.numbers], witnesses)
        return np.asarray(costs.sum(axis=(1, 2)) - witnesses.mosts)

    def least_in(self, boxes: Reals, witnesses: Witnesses) -> Reals:
        """Return a lower bound on the misfit within each box, given by two opposite corners."""
        # A block depends on just two ratios, so four values serve all corners of the box.
        costs = self._costs(boxes[:, _CORNERS[:, np.newaxis], self.ratios.numbers], witnesses)
        least = (costs.reshape(len(boxes), -1) @ self._corner_sums).min(axis=1) - witnesses.mosts
        return np.asarray(least - self.chord_errors(boxes, witnesses.weights).sum(axis=1))

    def chord_errors(self, boxes: Reals, weights: Reals) -> Reals:
        """Return what the curvature along each ratio can hide between the corners of each box."""
        heights = np.ptp(weights, axis=-1) @ np.abs(2 * self.ratios.design[:, 0])
        return np.asarray(_CHORD_ERROR * heights * (boxes[:, 1] - boxes[:, 0]) ** 2)

    @cached_property
    def _corner_sums(self) -> Reals:
        """The matrix that adds up, for each corner of a box, the right value of each block."""
        ends = np.array(list(product((0, 1), repeat=len(self.ratios.is_unknown))))
        is_own = np.arange(4)[:, None, None] == (ends[:, self.ratios.numbers] @ (2, 1)).T
        return np.asarray(is_own, np.float64).reshape(-1, len(ends))

    def _costs(self, log_ratios: Reals, witnesses: Witnesses) -> Reals:
        """Turn (boxes, corners, blocks, parties) log ratios into a cost for each block there."""
        signs = self.ratios.signs.T[:, :, None, None]
        first, second = np.moveaxis(log_ratios, -1, 0)
        logs = (signs[0] * first + signs[1] * second) / 2
        if self.counts.shape[1] > 4:
            logs = np.concatenate([logs, logs.min(axis=0, keepdims=True)])
        weights, expected = (
            np.ascontiguousarray(np.moveaxis(array, -1, 0))[:, :, np.newaxis]
            for array in (witnesses.weights, witnesses.expected)
        )
        return least_cost(majorant(self.counts.T[:, None, None], logs, expected), weights)
