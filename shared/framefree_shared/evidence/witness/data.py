"""The two kinds of two-qubit data, each with its check of a certificate and of a fit.

For counts n, true chances q and any weights w ≥ 0, the logarithm's concavity gives
Σ n·ln q ≤ Σ n·ln(n/w) + N·ln(Σ w·q / N). So it is enough to bound the linear Σ w·q.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.devices import EVENTS, DeviceErrors
from framefree_shared.evidence.parameters import TestParameters, detector_delta
from framefree_shared.evidence.ratios import BlockRatios, detected
from framefree_shared.evidence.witness.boxes import BoxTest, Witnesses, boxes_of
from framefree_shared.evidence.witness.certificate import (
    Allowed,
    Certificate,
    Overlap,
    StateFit,
    packed,
    unpacked,
)
from framefree_shared.quantum.pauli import TRANSPOSE, Reals, coordinates_of, matrix_of

_FIT_SLACK = 1e-8
MAX_WITNESSES = 64
_FIT_LEVEL = 1e-3  # the chance that the true state is found not to fit
# With few counts of an outcome, twice the misfit has a mean of up to this times χ²'s.
_FEW_COUNTS, _SPARSE_EXCESS = 10, 1.25


def largest_mean(
    rows: Reals,
    weights: Reals,
    root: bytes,
    negativity: float = 0.0,
    overlap: Overlap | None = None,
) -> float:
    """Return an upper bound on Σ w·tr(ρΠ), for every state ρ of at most this negativity.

    Adding Q^Γ can only raise a separable state's mean, since tr(Q^Γ ρ) = tr(Q ρ^Γ) ≥ 0. With an
    `overlap`, the bound is for those states instead, whose mean any multiple of its row raises.
    """
    factor = unpacked(root, 4, 8).view(np.complex128)
    dual = coordinates_of(factor @ factor.conj().T)
    added = 4 * dual[0] * overlap.row if overlap else dual * TRANSPOSE
    eigenvalues = np.linalg.eigvalsh(matrix_of(4 * weights.ravel() @ rows.reshape(-1, 16) + added))
    # The last term covers rounding, however large the numbers that a peer has chosen.
    rounding = 4e-15 * (np.abs(weights).sum() + dual[0])
    return float(eigenvalues[-1] + negativity * dual[0] + rounding)


@dataclass(frozen=True, eq=False, kw_only=True)
class PairData(ABC):
    """Counts of one pair of parties, with the probability that the forecaster gave them."""

    rows: Reals  # (groups, outcomes, 16)
    counts: Reals  # (groups, outcomes)
    log_forecast: float
    parties: int  # whose detectors all had to click
    has_flat_errors: bool = False  # as in `DeviceErrors.is_flat`

    @cached_property
    def rounding(self) -> float:
        """A margin for float64 rounding, here and in the forecaster's log-gamma functions."""
        total = float(self.counts.sum())
        return 4e-15 * total * math.log(total + 2)

    @abstractmethod
    def saturated(self) -> float:
        """Return the largest log likelihood of any chances at all."""

    @abstractmethod
    def observed(self) -> Reals:
        """Return the chances that reach the saturated likelihood, in the form that a fit has."""

    @abstractmethod
    def _bound(self, certificate: Certificate) -> float:
        """Return an upper bound on the log likelihood of all that the certificate allows."""

    @abstractmethod
    def _reachable(self, ideal: Reals, chances: Reals, fit: StateFit) -> Reals | None:
        """Return the multinomial's chances, if the fit's devices can turn `ideal` into them."""

    @abstractmethod
    def _multinomials(self) -> Reals:
        """Return the counts with a row for each multinomial."""

    def fit_level(self, parameters: TestParameters) -> float:
        """Return the log likelihood above which a state fits the counts.

        The verdict's own level would be too lenient, since it includes the forecaster's regret.
        So the state must also pass a χ² test. Nothing is taken off the degrees of freedom for the
        fitted state, which may lie on the edge of all states. A stricter fit costs no alpha.
        """
        from scipy.special import chdtri  # slow to import, and the source never needs it

        not_excluded = self.log_forecast - parameters.log_threshold
        if not parameters.rules.fits_by_chi_squared:
            return not_excluded
        counts = self._multinomials()
        excesses = np.where(counts.min(axis=1) < _FEW_COUNTS, _SPARSE_EXCESS, 1)
        misfit = chdtri(excesses.sum() * max(counts.shape[1] - 1, 1), _FIT_LEVEL) / 2
        return max(not_excluded, self.saturated() - float(misfit) - self.rounding)

    def rows_in(self, allowed: Allowed) -> Reals:
        """Return the rows that give a state's probabilities, in the frames that `allowed` has."""
        return self.rows * TRANSPOSE if allowed.mirrored else self.rows

    def upper_bound(self, certificate: Certificate) -> float:
        """Check a certificate, and return the log likelihood that nothing it allows can exceed."""
        return min(self._bound(certificate), self.saturated()) + self.rounding

    def log_evidence(self, certificate: Certificate) -> float:
        """Check a certificate, and return the log evidence against all that it allows."""
        return self.log_forecast - self.upper_bound(certificate)

    def lower_bound(self, fit: StateFit) -> float:
        """Check a fit, and return its log likelihood. Raise BadMessage if it is not physical."""
        state = unpacked(fit.state, 16)
        chances = self._reachable(
            self.rows_in(fit.allowed) @ state, unpacked(fit.chances, *self.counts.shape), fit
        )
        is_state = (
            abs(state[0] - 1) < _FIT_SLACK and np.linalg.eigvalsh(matrix_of(state))[0] > -1e-12
        )
        if not is_state or chances is None or not (chances >= 0).all():
            raise BadMessage("its fit is not one that a quantum state and these devices can give")
        return self.log_likelihood(chances)

    def log_likelihood(self, chances: Reals) -> float:
        """Return the log likelihood of the counts under these outcome probabilities."""
        return float((self.counts * np.log(np.maximum(chances, 1e-300))).sum())

    def _weights(self, data: bytes) -> Reals:
        weights = unpacked(data, *self.rows.shape[:2])
        if (weights <= 1e-30).any():
            raise BadMessage("its certificate has a weight that is not positive")
        return weights

    def _anchor(self, data: bytes) -> Reals:
        # Under the flat bound, every anchor gives the same tangent.
        return np.eye(16)[0] if self.has_flat_errors else unpacked(data, 16)


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockData(PairData):
    """Data in which each group is a block with four outcomes, and a multinomial of its own.

    A fifth column of counts holds the pairs with a double click, if there are any. Each of those
    may stand for any outcome, so it gets the least weight and the least efficiency. That assumes
    that several photons are detected equally often along every axis, as equal detectors ensure.
    """

    ratios: BlockRatios | None = None  # if the detector ratios are unknown

    @cached_property
    def ranges(self) -> Reals:
        """The lowest and the highest of each unknown log ratio."""
        return self.ratios.ranges(self.counts) if self.ratios else np.zeros((2, 0))

    @cached_property
    def box_test(self) -> BoxTest:
        assert self.ratios is not None
        return BoxTest(self.counts, self.ratios)

    def errors(self, allowed: Allowed) -> DeviceErrors:
        """Return what the allowed devices can do to one block's probabilities."""
        if self.has_flat_errors:
            delta = allowed.axis_delta + detector_delta(allowed.detector_ratio, self.parties)
            return DeviceErrors(delta, is_flat=True)
        return DeviceErrors(allowed.axis_delta, allowed.detector_ratio**self.parties)

    def saturated(self) -> float:
        return self.log_likelihood(self.observed())

    def observed(self) -> Reals:
        return np.asarray(self.counts / self.counts.sum(axis=1, keepdims=True))

    def _multinomials(self) -> Reals:
        return self.counts

    def design_at(self, log_ratios: Reals) -> Reals:
        """Return the array that turns log ratios near these into each count's log efficiency."""
        assert self.ratios is not None
        design = self.ratios.design
        if self.counts.shape[1] == 4:
            return design
        weakest = (design @ log_ratios).argmin(axis=1)
        return np.concatenate([design, design[np.arange(len(design)), weakest, np.newaxis]], axis=1)

    def witnesses(self, certificate: Certificate) -> Witnesses:
        """Check the witnesses of a certificate for unknown ratios."""
        count = len(certificate.root) // 256
        if not 0 < count <= MAX_WITNESSES:
            raise BadMessage("its certificate has no witness, or too many")
        expected = unpacked(certificate.expected, count, *self.counts.shape)
        if (expected <= 1e-30).any():
            raise BadMessage("its certificate expects an outcome never to occur")
        arrays = zip(
            unpacked(certificate.weights, count, 4 * len(self.rows)),
            unpacked(certificate.root, count, 32),
            unpacked(certificate.anchor, count, 16),
            strict=True,
        )
        checked = [self._witness(certificate.allowed, *map(packed, parts)) for parts in arrays]
        weights, mosts = map(np.array, zip(*checked, strict=True))
        return Witnesses(weights, mosts, expected)

    def _witness(
        self, allowed: Allowed, packed_weights: bytes, root: bytes, anchor: bytes
    ) -> tuple[Reals, float]:
        """Return the weights w of the counts, and a bound on Σ w·q for all that is allowed."""
        weights = self._weights(packed_weights)
        rows = self.rows_in(allowed)
        # Σ w·q is a sum over nested events: the heaviest outcome, the two heaviest, and so on.
        ranked = np.sort(weights, axis=1)
        steps = np.diff(ranked, axis=1)
        events = weights[:, np.newaxis] >= ranked[:, 1:, np.newaxis]
        anchors = (events * (rows @ self._anchor(anchor))[:, np.newaxis]).sum(axis=2)
        offsets, slopes = self.errors(allowed).tangents(anchors)
        tilted = weights + (events * (steps * slopes)[:, :, np.newaxis]).sum(axis=1)
        ideal = largest_mean(rows, tilted, root, allowed.negativity, allowed.overlap)
        # Large weights can cancel each other in `tilted`, and so hide their rounding from it.
        ideal += 0 if self.has_flat_errors else 1e-15 * weights.sum()
        if self.counts.shape[1] > 4:
            weights = np.c_[weights, ranked[:, 0]]
        return weights, float(ideal + np.sum(steps * offsets))

    def _bound(self, certificate: Certificate) -> float:
        if self.ratios is not None:
            return self._bound_over_ratios(certificate)
        weights, most = self._witness(
            certificate.allowed, certificate.weights, certificate.root, certificate.anchor
        )
        total = float(self.counts.sum())
        return self.log_likelihood(self.counts / weights) + total * math.log(most / total)

    def _bound_over_ratios(self, certificate: Certificate) -> float:
        test, witnesses = self.box_test, self.witnesses(certificate)
        boxes, choices = boxes_of(certificate, self.ranges, len(witnesses.mosts), test.most_boxes)
        least = float(test.least_in(boxes, witnesses.chosen(choices)).min())
        return self.saturated() - least if math.isfinite(least) else math.inf

    def _reachable(self, ideal: Reals, chances: Reals, fit: StateFit) -> Reals | None:
        events = ideal @ EVENTS.T
        most = events + self.errors(fit.allowed).rise(events).size
        near = (chances[:, :4] @ EVENTS.T <= most + _FIT_SLACK).all()
        if not near or (np.abs(chances.sum(axis=1) - 1) >= _FIT_SLACK).any():
            return None
        if self.ratios is None:
            return chances
        log_ratios = unpacked(fit.log_ratios, self.ranges.shape[1])
        if np.abs(np.clip(log_ratios, *self.ranges) - log_ratios).max() > _FIT_SLACK:
            return None
        return detected(chances, self.design_at(log_ratios) @ log_ratios)


@dataclass(frozen=True, eq=False, kw_only=True)
class ProjectionData(PairData):
    """Data in which each group is one projection.

    All form one multinomial, which assumes a steady source.
    """

    exposures: Reals  # (groups, 1), adding up to 4, so that white noise has chances of sum 1

    def least_gain(self, allowed: Allowed) -> float:
        """Return the lowest efficiency that one row may have, relative to the highest."""
        return allowed.detector_ratio**self.parties

    def saturated(self) -> float:
        return self.log_likelihood(self.counts / self.counts.sum())

    def observed(self) -> Reals:
        rates = self.counts / self.exposures
        return np.asarray(rates / rates.max())

    def _multinomials(self) -> Reals:
        return self.counts.T

    def _bound(self, certificate: Certificate) -> float:
        # The brightness is unknown, so the certificate must show Σ (w/N − 1)·q ≤ 0 outright.
        allowed, weights = certificate.allowed, self._weights(certificate.weights)
        rows = self.rows_in(allowed)
        excess = self.exposures * (weights - self.counts.sum())
        excess = np.maximum(excess, self.least_gain(allowed) * excess)
        # A row of negative weight gains when its chance falls, that is, when the opposite rises.
        anchors, falls = rows @ self._anchor(certificate.anchor), excess < 0
        offsets, slopes = DeviceErrors(allowed.axis_delta).tangents(
            np.where(falls, 1 - anchors, anchors)
        )
        ideal = largest_mean(
            rows, excess * (1 + slopes), certificate.root, allowed.negativity, allowed.overlap
        )
        is_shown = ideal + np.sum(np.abs(excess) * (offsets + falls * slopes)) <= 0
        return self.log_likelihood(self.counts / weights) if is_shown else math.inf

    def _reachable(self, ideal: Reals, chances: Reals, fit: StateFit) -> Reals | None:
        errors = DeviceErrors(fit.allowed.axis_delta)
        least = self.least_gain(fit.allowed) * (ideal - errors.rise(1 - ideal).size)
        most = ideal + errors.rise(ideal).size
        near = (least - _FIT_SLACK <= chances) & (chances <= most + _FIT_SLACK)
        rates = self.exposures * chances
        return rates / rates.sum() if near.all() else None
