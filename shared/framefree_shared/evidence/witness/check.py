"""Checks a pair's proof, with a few 4×4 eigenvalue problems and no solver."""

import math

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.devices import DeviceErrors
from framefree_shared.evidence.parameters import (
    TestParameters,
    axis_delta,
    detector_delta,
    total_error_rad_for,
)
from framefree_shared.evidence.witness.certificate import Allowed, Certificate, PairProof, StateFit
from framefree_shared.evidence.witness.data import PairData


def declared(parameters: TestParameters) -> Allowed:
    """Return the separable sources, with the device errors that the test parameters allow."""
    delta = axis_delta(2 * math.radians(parameters.tolerance_deg))
    return Allowed(axis_delta=delta, detector_ratio=parameters.detector_ratio)


def declared_errors(parameters: TestParameters) -> DeviceErrors:
    """Return what the declared devices of two parties can do to a block."""
    return DeviceErrors(declared(parameters).axis_delta, parameters.detector_ratio**2)


def doubled(fitting: Allowed, parties: int) -> Allowed:
    """Return the device errors by which a broken apparatus is judged.

    They are twice the whole delta at which some state first fits it.
    """
    delta = 2 * fitting.axis_delta + detector_delta(fitting.detector_ratio, parties)
    return Allowed(axis_delta=delta, detector_ratio=fitting.detector_ratio)


def tolerance_deg_of(allowed: Allowed) -> float:
    """Return the error of each of two parties' axes that this set allows."""
    return math.degrees(total_error_rad_for(min(allowed.axis_delta, 1.0))) / 2


class Apparatus:
    """What a fit shows of a pair's devices: whether any quantum state explains their counts.

    Counts that no state explains also exclude the separable ones, and so prove nothing.
    """

    def __init__(self, data: PairData, parameters: TestParameters, fit: StateFit | None) -> None:
        self.parameters = parameters
        self.fitting = declared(parameters) if fit is None else fit.allowed
        if fit and data.log_forecast - data.lower_bound(fit) >= parameters.log_threshold + 0.01:
            raise BadMessage("the state in its proof does not fit the counts")
        self.broken = not declared(parameters).covers(self.fitting)
        self.mirrored = self.fitting.mirrored
        # The devices that a verdict has to allow for.
        self.judged = doubled(self.fitting, data.parties) if self.broken else declared(parameters)


def missing_fit() -> BadMessage:
    """Return the error for a proof that needs a fit and has none."""
    return BadMessage("its proof does not show that any quantum state fits the counts")


class PairTest:
    """The `witness` test of one pair of parties."""

    def __init__(self, data: PairData, parameters: TestParameters, proof: PairProof) -> None:
        if proof.separable is None:
            raise BadMessage("its proof has no certificate")
        if any(own.allowed.overlap for own in (proof.separable, *proof.further)):
            raise BadMessage("its certificate is about a fidelity, and not about separable states")
        self.parameters = parameters
        self._data = data
        self.judged = proof.separable.allowed
        self.log_evidence = self._log_evidence(proof.separable)
        if self.entangled and proof.fit is None:
            raise missing_fit()
        self.apparatus = Apparatus(data, parameters, proof.fit)
        if not all(map(self.judged.covers, (declared(parameters), self.apparatus.judged))):
            raise BadMessage("its certificate trusts the devices more than was agreed")
        self._excluded = [self.judged] * self.entangled + [
            certificate.allowed
            for certificate in proof.further
            if self._log_evidence(certificate) >= parameters.log_threshold
        ]

    @property
    def entangled(self) -> bool:
        return self.log_evidence >= self.parameters.log_threshold

    @property
    def negativity_low(self) -> float:
        """The lower bound on the negativity that the proof shows, or 0."""
        # In the wrong handedness no state at all fits, which would exclude every negativity.
        found = (
            allowed.negativity
            for allowed in self._excluded
            if allowed.covers(self.judged) and allowed.mirrored == self.apparatus.mirrored
        )
        return max(found, default=0.0)

    @property
    def max_tolerance_deg(self) -> float | None:
        """The largest tolerance at which the proof shows entanglement, if there is one."""
        ratio = self.parameters.detector_ratio
        found = [tolerance_deg_of(a) for a in self._excluded if a.detector_ratio <= ratio]
        return (
            max([*found, self.parameters.tolerance_deg])
            if self.entangled
            else max(found, default=None)
        )

    @property
    def min_detector_ratio(self) -> float:
        """The worst detector mismatch that the proof shows the verdict to survive."""
        found = (a.detector_ratio for a in self._excluded if a.covers(self.judged))
        return min(found, default=1.0)

    def _log_evidence(self, certificate: Certificate) -> float:
        return self._data.log_forecast - self._data.upper_bound(certificate)
