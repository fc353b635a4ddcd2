"""The whole proof for a case: the solver's side of `findings`."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from framefree_shared.evidence.findings import Case, Findings
from framefree_shared.evidence.parameters import LEAST_UNKNOWN_RATIO
from framefree_shared.evidence.ratios import RatioModel
from framefree_shared.evidence.witness.certificate import PairProof, Proof
from framefree_shared.evidence.witness.check import declared
from framefree_shared.evidence.witness.cover import QUICK, THOROUGH
from framefree_shared.evidence.witness.prover import Prover
from framefree_shared.quantum.pauli import Reals

_MOST_POINTS = 60


@dataclass(frozen=True)
class Brief:
    """A case with the proof of its verdict, and the separable source that explains it best."""

    case: Case
    proof: Proof
    # For two parties under `witness`. Before any counts it is white noise.
    rival: Reals = field(default_factory=lambda: np.eye(16)[0])
    rival_log_ratios: Reals | None = None

    def findings(self) -> Findings:
        return Findings(self.case, self.proof)

    def full_proof(self, of_detectors: bool) -> Proof:
        """With the certificates that bound the negativity and the devices' errors."""
        provers = _provers(self.case)
        if self.case.standard.criterion == "squares":
            return self.proof or tuple(PairProof(fit=prover.first_fit()) for prover in provers)
        proofs = self.proof
        if self.case.standard.detectors:  # so far, the evidence was refined only as far as needed
            proofs = tuple(prover.prove(THOROUGH)[0] for prover in provers)
        return tuple(
            prover.with_margins(proof, of_detectors)
            for prover, proof in zip(provers, proofs, strict=True)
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
    if case.standard.criterion == "squares":
        # Only a sum that passes needs the states which show that its counts are possible.
        provers = _provers(case) if case.squares.entangled else []
        return Brief(case, tuple(PairProof(fit=prover.first_fit()) for prover in provers))
    proved = [prover.prove(QUICK) for prover in _provers(case)]
    if not proved:
        return Brief(case, ())
    rival = proved[0][1]
    return Brief(case, tuple(proof for proof, _ in proved), rival.state, rival.log_ratios)


def may_be_separable(case: Case) -> bool:
    """Return whether a local search finds a separable source that two parties' counts allow.

    It is much quicker than a proof over all unknown ratios, and proves nothing if it finds none.
    """
    (prover,) = _provers(case)
    allowed = declared(case.standard)
    reach = -math.log(LEAST_UNKNOWN_RATIO)
    signs = np.array([2 * party - 1.0 for party in RatioModel(case.standard.detectors).owners])
    starts = (reach * start for start in (0 * signs, signs, -signs, signs**2, -(signs**2)))
    return not all(prover.excludes(prover.likeliest(allowed, start)) for start in starts)


def _provers(case: Case) -> list[Prover]:
    return [Prover(data, case.pair_standard) for data in case.pair_data.values()]
