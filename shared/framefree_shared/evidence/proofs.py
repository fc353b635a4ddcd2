"""Makes the whole proof for a data set, which `findings` then checks."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from framefree_shared.evidence.findings import DataSet, Findings
from framefree_shared.evidence.mixture_solver import mixture_proof
from framefree_shared.evidence.parameters import LEAST_UNKNOWN_RATIO
from framefree_shared.evidence.ratios import RatioModel
from framefree_shared.evidence.state.certifying import state_proof
from framefree_shared.evidence.witness.certificate import PairProof, Proof
from framefree_shared.evidence.witness.check import declared
from framefree_shared.evidence.witness.cover import QUICK, THOROUGH
from framefree_shared.evidence.witness.prover import Prover
from framefree_shared.quantum.pauli import Reals

_MOST_POINTS = 60


@dataclass(frozen=True)
class Solution:
    """A data set with the proof of its verdict, and the closest separable state."""

    data_set: DataSet
    proof: Proof
    # For two parties under `witness`. Before any counts it is white noise.
    closest_separable: Reals = field(default_factory=lambda: np.eye(16)[0])
    closest_log_ratios: Reals | None = None

    def findings(self) -> Findings:
        """Check the proof, and return the outcome of the tests."""
        return Findings(self.data_set, self.proof)

    def full_proof(self, of_detectors: bool) -> Proof:
        """Return the proof with the certificates that bound the negativity and the device errors.

        With `of_detectors`, these also bound the detector mismatch that the verdict survives.
        """
        return with_figures(self.data_set, self._with_margins(of_detectors))

    def _with_margins(self, of_detectors: bool) -> Proof:
        provers = _provers(self.data_set)
        if self.data_set.parameters.criterion == "squares":
            return self.proof or tuple(PairProof(fit=prover.first_fit()) for prover in provers)
        proofs = self.proof
        # So far, the evidence was refined only as far as needed.
        if self.data_set.parameters.detectors:
            proofs = tuple(prover.prove(THOROUGH)[0] for prover in provers)
        return tuple(
            prover.with_margins(proof, of_detectors)
            for prover, proof in zip(provers, proofs, strict=True)
        )


def with_figures(data_set: DataSet, proof: Proof) -> Proof:
    """Return the proof with the bounds on the figures for a paper, if those are wanted."""
    if not (data_set.parameters.figures and proof) or data_set.parties > 3:
        return proof
    more: dict[str, object] = {}
    if data_set.parties == 2:
        more["state"] = state_proof(_provers(data_set)[0], proof[0].fit)
    elif Findings(data_set, proof).may_be_genuine:
        more["mixtures"] = mixture_proof(data_set.triples)
    return proof[0].model_copy(update=more), *proof[1:]


def growth_of(data_set: DataSet) -> list[float | None]:
    """Return log₁₀ of the evidence after each block.

    Each value takes a solve, so a long run skips some, which are None.
    """
    stride = 1 + len(data_set.blocks) // _MOST_POINTS
    return [
        None
        if end % stride
        else solution_for(replace(data_set, blocks=data_set.blocks[:end])).findings().log10_evidence
        for end in range(1, len(data_set.blocks) + 1)
    ]


def solution_for(data_set: DataSet) -> Solution:
    """Solve a data set, with only as much proof as its verdict needs."""
    if data_set.parameters.criterion == "squares":
        # Only a sum that passes needs the states which show that its counts are possible.
        provers = _provers(data_set) if data_set.squares.entangled else []
        return Solution(data_set, tuple(PairProof(fit=prover.first_fit()) for prover in provers))
    proved = [prover.prove(QUICK) for prover in _provers(data_set)]
    if not proved:
        return Solution(data_set, ())
    closest_separable = proved[0][1]
    return Solution(
        data_set,
        tuple(proof for proof, _ in proved),
        closest_separable.state,
        closest_separable.log_ratios,
    )


def may_be_separable(data_set: DataSet) -> bool:
    """Return whether a local search finds a separable source that two parties' counts allow.

    It is much quicker than a proof over all unknown ratios, and proves nothing if it finds none.
    """
    (prover,) = _provers(data_set)
    allowed = declared(data_set.parameters)
    reach = -math.log(LEAST_UNKNOWN_RATIO)
    signs = np.array(
        [2 * party - 1.0 for party in RatioModel(data_set.parameters.detectors).owners]
    )
    starts = (reach * start for start in (0 * signs, signs, -signs, signs**2, -(signs**2)))
    return not all(prover.excludes(prover.likeliest(allowed, start)) for start in starts)


def _provers(data_set: DataSet) -> list[Prover]:
    return [Prover(data, data_set.pair_parameters) for data in data_set.pair_data.values()]
