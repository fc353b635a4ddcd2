"""The two kinds of two-qubit data, each with its check of a certificate and of a fit.

For counts n, true chances q and any weights w ≥ 0, the logarithm's concavity gives
Σ n·ln q ≤ Σ n·ln(n/w) + N·ln(Σ w·q / N). So it is enough to bound the linear Σ w·q.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from framefree.errors import BadMessage
from framefree.evidence.standard import detector_delta
from framefree.evidence.witness.certificate import Allowed, Certificate, Fit, unpacked
from framefree.quantum.pauli import TRANSPOSE, Reals, coordinates_of, matrix_of

_FIT_SLACK = 1e-8


def largest_mean(rows: Reals, weights: Reals, root: bytes, negativity: float = 0.0) -> float:
    """At least Σ w·tr(ρΠ), for every state ρ of at most this negativity.

    Adding Q^Γ can only raise a separable state's mean, since tr(Q^Γ ρ) = tr(Q ρ^Γ) ≥ 0.
    """
    factor = unpacked(root, 4, 8).view(np.complex128)
    dual = coordinates_of(factor @ factor.conj().T)
    eigenvalues = np.linalg.eigvalsh(
        matrix_of(4 * weights.ravel() @ rows.reshape(-1, 16) + dual * TRANSPOSE)
    )
    # The last term covers rounding, however large the numbers that a peer has chosen.
    rounding = 4e-15 * (np.abs(weights).sum() + dual[0])
    return float(eigenvalues[-1] + negativity * dual[0] + rounding)


@dataclass(frozen=True, eq=False)
class Data(ABC):
    rows: Reals  # (groups, outcomes, 16)
    counts: Reals  # (groups, outcomes)
    log_forecast: float
    parties: int  # whose detectors all had to click

    @property
    def rounding(self) -> float:
        """Covers float64 rounding, here and in the forecaster's log-gamma functions."""
        total = float(self.counts.sum())
        return 4e-15 * total * math.log(total + 2)

    @abstractmethod
    def saturated(self) -> float:
        """The largest log likelihood of any chances at all."""

    @abstractmethod
    def observed(self) -> Reals:
        """The chances that reach it, as a fit gives them."""

    @abstractmethod
    def _scale(self, weights: Reals, certificate: Certificate) -> float:
        """At least Σ w·q / N for all that the certificate allows."""

    @abstractmethod
    def _reachable(self, ideal: Reals, chances: Reals, allowed: Allowed) -> Reals | None:
        """The multinomial's chances, if devices within `allowed` can turn `ideal` into them."""

    def upper_bound(self, certificate: Certificate) -> float:
        weights = unpacked(certificate.weights, *self.counts.shape)
        if (weights <= 1e-30).any():
            raise BadMessage("its certificate has a weight that is not positive")
        total = float(self.counts.sum())
        bound = self._log_likelihood(self.counts / weights)
        bound += total * math.log(self._scale(weights, certificate)) if total else 0.0
        return min(bound, self.saturated()) + self.rounding

    def lower_bound(self, fit: Fit) -> float:
        state = unpacked(fit.state, 16)
        chances = self._reachable(
            self.rows @ state, unpacked(fit.chances, *self.counts.shape), fit.allowed
        )
        is_state = (
            abs(state[0] - 1) < _FIT_SLACK and np.linalg.eigvalsh(matrix_of(state))[0] > -1e-12
        )
        if not is_state or chances is None or (chances < 0).any():
            raise BadMessage("its fit is not one that a quantum state and these devices can give")
        return self._log_likelihood(chances)

    def _log_likelihood(self, chances: Reals) -> float:
        return float(np.sum(self.counts * np.log(np.maximum(chances, 1e-300))))


@dataclass(frozen=True, eq=False)
class Settings(Data):
    """Each group is a setting with its four outcomes, and a multinomial of its own."""

    def delta(self, allowed: Allowed) -> float:
        return allowed.axis_delta + detector_delta(allowed.detector_ratio, self.parties)

    def saturated(self) -> float:
        return self._log_likelihood(self.observed())

    def observed(self) -> Reals:
        return np.asarray(self.counts / self.counts.sum(axis=1, keepdims=True))

    def _scale(self, weights: Reals, certificate: Certificate) -> float:
        allowed = certificate.allowed
        ideal = largest_mean(self.rows, weights, certificate.root, allowed.negativity)
        spread = np.ptp(weights, axis=1).sum()
        return float((ideal + self.delta(allowed) * spread) / self.counts.sum())

    def _reachable(self, ideal: Reals, chances: Reals, allowed: Allowed) -> Reals | None:
        near = np.abs(chances - ideal).sum(axis=1) / 2 <= self.delta(allowed) + _FIT_SLACK
        whole = np.abs(chances.sum(axis=1) - 1) < _FIT_SLACK
        return chances if (near & whole).all() else None


@dataclass(frozen=True, eq=False)
class Projections(Data):
    """Each group is one projection. All form one multinomial, which assumes a steady source."""

    exposures: Reals  # (groups, 1), adding up to 4, so that white noise has chances of sum 1

    def least_gain(self, allowed: Allowed) -> float:
        return allowed.detector_ratio**self.parties

    def saturated(self) -> float:
        return self._log_likelihood(self.counts / self.counts.sum())

    def observed(self) -> Reals:
        rates = self.counts / self.exposures
        return np.asarray(rates / rates.max())

    def _scale(self, weights: Reals, certificate: Certificate) -> float:
        # The brightness is unknown, so the certificate must show Σ (w/N − 1)·q ≤ 0 outright.
        allowed = certificate.allowed
        excess = self.exposures * (weights - self.counts.sum())
        excess = np.maximum(excess, self.least_gain(allowed) * excess)
        ideal = largest_mean(self.rows, excess, certificate.root, allowed.negativity)
        return 1.0 if ideal + allowed.axis_delta * np.abs(excess).sum() <= 0 else math.inf

    def _reachable(self, ideal: Reals, chances: Reals, allowed: Allowed) -> Reals | None:
        delta = allowed.axis_delta + _FIT_SLACK
        near = (self.least_gain(allowed) * (ideal - delta) <= chances) & (chances <= ideal + delta)
        rates = self.exposures * chances
        return rates / rates.sum() if near.all() else None
