"""Criterion `witness`: the likelihood test of each pair of parties against all separable states.

The leader's solver finds a certificate. Checking it takes a few 4×4 eigenvalue problems.
"""

from typing import Self

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.criteria.base import (
    Criterion,
    Solver,
    calibration_clause,
    devices_clause,
)
from framefree_shared.evidence.data_set import DataSet, Pair
from framefree_shared.evidence.guards import Apparatus, Guards, require_fit
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.witness.certificate import PairProof, Proof, declared
from framefree_shared.evidence.witness.data import PairData


class Witness(Criterion):
    """The test of one pair of parties against all separable states."""

    name = "witness"
    title = "the test against all separable states"
    method = "a likelihood-ratio test against all separable states"
    allows_unknown_ratios = takes_loose_rows = uses_forecasts = True

    @classmethod
    def uses_proof(cls, parameters: TestParameters) -> bool:
        return True

    @classmethod
    def prove(
        cls, data_set: DataSet, parameters: TestParameters, solver: Solver, proof: Proof
    ) -> Proof:
        return solver.certificates(is_thorough=False)

    @classmethod
    def finish(cls, parameters: TestParameters, solver: Solver, proof: Proof) -> Proof:
        # With unknown ratios, the evidence was so far refined only as far as the verdict needed.
        if parameters.detectors:
            proof = solver.certificates(is_thorough=True)
        return solver.with_margins(proof)

    @classmethod
    def check(cls, data_set: DataSet, parameters: TestParameters, guards: Guards) -> list[Self]:
        return [
            cls(pair, data_set.pair_data[pair], guards.apparatuses[pair], proof)
            for pair, proof in guards.pair_proofs().items()
        ]

    def __init__(self, pair: Pair, data: PairData, apparatus: Apparatus, proof: PairProof) -> None:
        if proof.separable is None:
            raise BadMessage("its proof has no certificate")
        if any(each.allowed.overlap for each in (proof.separable, *proof.further)):
            raise BadMessage("its certificate is about a fidelity, and not about separable states")
        self.pair, self._apparatus = pair, apparatus
        self.parameters = apparatus.parameters  # the pair's part of this criterion's alpha
        self._judged = proof.separable.allowed
        self._log_evidence = data.log_evidence(proof.separable)
        if self.entangled:
            require_fit(proof)
        if not all(map(self._judged.covers, (declared(self.parameters), apparatus.judged))):
            raise BadMessage("its certificate trusts the devices more than was agreed")
        self._excluded = [
            certificate.allowed
            for certificate in proof.further
            if data.log_evidence(certificate) >= self.parameters.log_threshold
        ]
        if self.entangled:
            self._excluded.append(self._judged)

    @property
    def log_evidence(self) -> float:
        return self._log_evidence

    def reason(self, shortfall: str | None, passing_tolerance_deg: float | None) -> str:
        said = "A separable state still explains these counts"
        if passing_tolerance_deg is not None:
            cure = calibration_clause(passing_tolerance_deg)
            return f"{said}, with {devices_clause(self.parameters)}: {cure}."
        if shortfall:
            return f"{said}, but {shortfall}."
        return (
            f"{said}: the light may not be entangled; if it is, more pairs or settings are needed."
        )

    @property
    def negativity_low(self) -> float:
        # In the wrong handedness no state at all fits, which would exclude every negativity.
        # So the bound assumes the handedness of the fit, even if the other one would fit too.
        negativities = (
            allowed.negativity
            for allowed in self._excluded
            if allowed.covers(self._judged) and allowed.mirrored == self._apparatus.mirrored
        )
        return max(negativities, default=0.0)

    @property
    def max_tolerance_deg(self) -> float | None:
        ratio = self.parameters.detector_ratio
        tolerances_deg = [a.tolerance_deg for a in self._excluded if a.detector_ratio <= ratio]
        if self.entangled:
            tolerances_deg.append(self.parameters.tolerance_deg)
        return max(tolerances_deg, default=None)

    @property
    def min_detector_ratio(self) -> float:
        return min(
            (a.detector_ratio for a in self._excluded if a.covers(self._judged)), default=1.0
        )
