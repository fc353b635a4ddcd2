"""Checks a pair's proof, with a few 4×4 eigenvalue problems and no solver."""

import math

from framefree.errors import BadMessage
from framefree.evidence.standard import Standard, axis_delta, detector_delta, total_error_rad_for
from framefree.evidence.witness.certificate import Allowed, Certificate, PairProof
from framefree.evidence.witness.data import Data


def declared(standard: Standard) -> Allowed:
    delta = axis_delta(2 * math.radians(standard.tolerance_deg))
    return Allowed(axis_delta=delta, detector_ratio=standard.detector_ratio)


def doubled(fitting: Allowed, parties: int) -> Allowed:
    """Twice the whole delta at which some state first fits a broken apparatus."""
    delta = 2 * fitting.axis_delta + detector_delta(fitting.detector_ratio, parties)
    return Allowed(axis_delta=delta, detector_ratio=fitting.detector_ratio)


def tolerance_deg_of(allowed: Allowed) -> float:
    return math.degrees(total_error_rad_for(min(allowed.axis_delta, 1.0))) / 2


class PairTest:
    def __init__(self, data: Data, standard: Standard, proof: PairProof) -> None:
        self.standard = standard
        self._data = data
        self.judged = proof.separable.allowed
        self.log_evidence = self._log_evidence(proof.separable)
        # Counts that no state explains also exclude the separable ones, and prove nothing.
        self.fitting = self._fitting(proof)
        needed = [declared(standard), *([doubled(self.fitting, data.parties)] * self.broken)]
        if not all(map(self.judged.covers, needed)):
            raise BadMessage("its certificate trusts the devices more than was agreed")
        self._excluded = [
            certificate.allowed
            for certificate in (proof.separable, *proof.further)
            if self._log_evidence(certificate) >= standard.log_threshold
        ]

    @property
    def entangled(self) -> bool:
        return self.log_evidence >= self.standard.log_threshold

    @property
    def broken(self) -> bool:
        """Whether no quantum state explains the counts with the devices as declared."""
        return not declared(self.standard).covers(self.fitting)

    @property
    def negativity_low(self) -> float:
        found = (allowed.negativity for allowed in self._excluded if allowed.covers(self.judged))
        return max(found, default=0.0)

    @property
    def max_tolerance_deg(self) -> float | None:
        ratio = self.standard.detector_ratio
        found = [tolerance_deg_of(a) for a in self._excluded if a.detector_ratio <= ratio]
        return (
            max([*found, self.standard.tolerance_deg])
            if self.entangled
            else max(found, default=None)
        )

    @property
    def min_detector_ratio(self) -> float:
        found = (a.detector_ratio for a in self._excluded if a.covers(self.judged))
        return min(found, default=1.0)

    def _log_evidence(self, certificate: Certificate) -> float:
        return self._data.log_forecast - self._data.upper_bound(certificate)

    def _fitting(self, proof: PairProof) -> Allowed:
        if proof.fit is None:
            if self.entangled:
                raise BadMessage("its proof does not show that any quantum state fits the counts")
            return declared(self.standard)
        misfit = self._data.log_forecast - self._data.lower_bound(proof.fit)
        if misfit >= self.standard.log_threshold + 0.01:
            raise BadMessage("the state in its proof does not fit the counts")
        return proof.fit.allowed
