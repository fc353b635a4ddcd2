"""The whole proof for a case: the solver's side of `findings`."""

from dataclasses import dataclass, replace

import numpy as np

from framefree.evidence.findings import Case, Findings
from framefree.evidence.witness.certificate import Proof
from framefree.evidence.witness.prover import Prover
from framefree.quantum.pauli import Reals

_MOST_POINTS = 60


@dataclass(frozen=True)
class Brief:
    case: Case
    proof: Proof
    rivals: list[Reals]  # for each pair, the separable state that explains its counts best

    @property
    def rival(self) -> Reals:
        """For two parties. Before any counts it is white noise."""
        return self.rivals[0] if self.rivals else np.eye(16)[0]

    def findings(self) -> Findings:
        return Findings(self.case, self.proof)

    def full_proof(self, of_detectors: bool) -> Proof:
        """With the certificates that bound the negativity and the devices' errors."""
        provers = (Prover(data, self.case.pair_standard) for data in self.case.pair_data.values())
        return tuple(
            prover.with_margins(proof, of_detectors)
            for prover, proof in zip(provers, self.proof, strict=True)
        )


def growth_of(case: Case) -> list[float | None]:
    """log₁₀ of the evidence after each block. Each takes a solve, so a long run skips some."""
    stride = 1 + len(case.blocks) // _MOST_POINTS
    return [
        None
        if end % stride
        else brief_for(replace(case, blocks=case.blocks[:end])).findings().log10_evidence
        for end in range(1, len(case.blocks) + 1)
    ]


def brief_for(case: Case) -> Brief:
    proved = [Prover(data, case.pair_standard).prove() for data in case.pair_data.values()]
    return Brief(case, tuple(proof for proof, _ in proved), [rival for _, rival in proved])
