"""The test against mixtures, which shows genuine three-party entanglement after a verdict.

Allowed is every mixture of three states, each with a positive partial transpose across one cut.
That includes all biseparable states. The devices may turn the square roots of a block's
probabilities by a small angle, which bounds both their axis errors and their unequal detectors.
Checking the solver's proof takes four 8×8 eigenvalue problems.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.alpha import MIXTURES_SHARE
from framefree_shared.evidence.counts import usable
from framefree_shared.evidence.criteria.witness import Witness
from framefree_shared.evidence.data_set import DataSet
from framefree_shared.evidence.devices import DeviceErrors
from framefree_shared.evidence.forecast import log_block_forecast
from framefree_shared.evidence.numerics import pauli_basis
from framefree_shared.evidence.parameters import TestParameters, axis_delta
from framefree_shared.evidence.witness.certificate import MixtureProof, unpacked
from framefree_shared.quantum.axes import Setting
from framefree_shared.quantum.pauli import Reals

# For each party, the sign that its partial transpose gives each Pauli coordinate.
TRANSPOSES = np.where(np.indices((4, 4, 4)).reshape(3, 64) == 2, -1.0, 1.0)
_LEAST_ANGLE_RAD = 1e-3  # the solver needs some room
_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Mixtures:
    """The test of three parties against mixtures: their counts, and the forecaster's score."""

    rows: Reals  # (blocks, 8, 64): they turn a state's Pauli coordinates into probabilities
    counts: Reals  # (blocks, 8), without the events that had a double click
    doubles: Reals
    log_forecast: float
    parameters: TestParameters

    title: ClassVar[str] = "the test against mixtures"

    @staticmethod
    def applies(parameters: TestParameters, parties: int) -> bool:
        """Return whether it can follow a verdict. It needs the fits that `witness` has made."""
        return parties == 3 and Witness.applies(parameters, parties)

    @classmethod
    def of(cls, data_set: DataSet) -> Self:
        """Return the test of all unfiltered blocks, with its share of alpha."""
        parameters = data_set.parameters.spending(MIXTURES_SHARE)
        used = usable(data_set.blocks)
        doubles = np.array([block.balanced_doubles for block in used])
        counts = np.array([block.balanced for block in used])
        settings = [block.axes for block in used]
        log_forecast = log_block_forecast(used, settings, counts, doubles)
        rows = np.array([_rows(axes) for axes in settings])
        return cls(rows, counts - doubles, doubles.sum(axis=1), log_forecast, parameters)

    @cached_property
    def least_overlap(self) -> float:
        """The least Σ √(p·q) of a block's ideal and real probabilities."""
        delta = axis_delta(3 * math.radians(self.parameters.tolerance_deg))
        angle_rad = DeviceErrors(delta, self.parameters.detector_ratio**3).angle_rad
        return math.cos(min(max(angle_rad, _LEAST_ANGLE_RAD), 1.5))

    @property
    def level(self) -> float:
        """The log likelihood at and below which the counts exclude a source."""
        return self.log_forecast - self.parameters.log_threshold

    def log_likelihood(self, chances: Reals) -> float:
        """Return the log likelihood of these outcome probabilities. Double clicks fit freely."""
        shares = self.doubles / (self.doubles + self.counts.sum(axis=1))
        chances = np.c_[chances * (1 - shares[:, np.newaxis]), shares]
        return float(np.sum(np.c_[self.counts, self.doubles] * np.log(np.maximum(chances, 1e-300))))

    def upper_bound(self, weights: Reals, prices: Reals, roots: Reals) -> float:
        """Return a log likelihood that no mixture can exceed.

        For any m above a block's weights w and any λ, its Σ w·q is at most
        m − 2λ·least_overlap + Σ p·λ²/(m − w). `prices` has each block's m and λ.
        """
        tops, multipliers = prices.T
        gaps = tops[:, np.newaxis] - weights
        is_too_small = (weights <= 1e-30) | (gaps <= 1e-9 * tops[:, np.newaxis])
        if is_too_small.any() or (prices < 0).any():
            raise BadMessage("its certificate has a weight or a price out of range")
        tilted, basis = multipliers[:, np.newaxis] ** 2 / gaps, pauli_basis(3)
        factors = roots.view(np.complex128)
        duals = np.einsum("kab,pba->kp", factors @ factors.conj().swapaxes(1, 2), basis).real
        operators = 8 * (np.tensordot(tilted, self.rows, 2) + duals * TRANSPOSES)
        most = np.linalg.eigvalsh(np.tensordot(operators, basis, 1)).max()
        most += np.sum(tops - 2 * multipliers * self.least_overlap)
        most += 1e-13 * (tilted.sum() + prices.sum() + 8 * duals[:, 0].sum())  # for rounding
        # A double click may stand for any outcome, so it gets the least weight.
        counts, weights = np.c_[self.counts, self.doubles], np.c_[weights, weights.min(axis=1)]
        total, logs = counts.sum(), np.log(np.maximum(counts, 1e-300) / weights)
        rounding = 4e-15 * total * math.log(total + 2)
        return float(np.sum(counts * logs) + total * math.log(max(most, 1e-300) / total) + rounding)

    def is_explained_by(self, state: Reals, chances: Reals) -> bool:
        """Return whether this state, with these real probabilities, is one that is not excluded."""
        matrix = np.tensordot(state, pauli_basis(3), 1)
        is_state = state[0] <= 1 and np.linalg.eigvalsh(matrix)[0] > -_SLACK
        if not is_state or (chances < 0).any() or (chances.sum(axis=1) > 1 + _SLACK).any():
            return False
        overlaps = np.sqrt(np.maximum(self.rows @ state, 0) * chances).sum(axis=1)
        is_near = (overlaps >= self.least_overlap - _SLACK).all()
        return bool(is_near) and self.log_likelihood(chances) > self.level - 0.01

    def excludes_mixtures(self, proof: MixtureProof) -> bool:
        """Return whether the proof excludes every mixture, and shows a state that is not excluded.

        Counts that no state explains would exclude the mixtures too, and prove nothing.
        """
        blocks = len(self.counts)
        arrays = unpacked(proof.weights, blocks, 8), unpacked(proof.prices, blocks, 2)
        is_excluded = self.upper_bound(*arrays, unpacked(proof.roots, 3, 8, 16)) <= self.level
        return is_excluded and self.is_explained_by(
            unpacked(proof.state, 64), unpacked(proof.chances, blocks, 8)
        )


def _rows(axes: Setting) -> Reals:
    ends = [np.c_[[1, 1], np.outer([1, -1], axis)] / 2 for axis in axes]
    return np.asarray(np.kron(ends[0], np.kron(ends[1], ends[2])))
