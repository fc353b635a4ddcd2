"""The guards, which test the declared devices against the counts before any criterion is used."""

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.data_set import DataSet, Pair
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.witness.certificate import PairProof, Proof, StateFit, declared
from framefree_shared.evidence.witness.data import PairData

_WRONG_LENGTH = "it does not hold one proof for each pair of parties"


class Apparatus:
    """What a fit shows of a pair's devices: whether any quantum state explains their counts.

    Counts that no state explains also exclude the separable ones, and so prove nothing.
    """

    def __init__(self, data: PairData, parameters: TestParameters, fit: StateFit | None) -> None:
        self.parameters = parameters
        self.fitting = declared(parameters) if fit is None else fit.allowed
        if fit and data.lower_bound(fit) <= data.fit_level(parameters) - 0.01:
            raise BadMessage("the state in its proof does not fit the counts")
        self.broken = not declared(parameters).covers(self.fitting)
        self.mirrored = self.fitting.mirrored
        # The devices that a verdict has to allow for.
        self.judged = self.fitting.doubled(data.parties) if self.broken else declared(parameters)


class Guards:
    """What a data set and the fits in its proof say against the declared devices.

    Making one checks the fits, or raises BadMessage. Each criterion decides what a broken
    apparatus means for it: wider limits, or no test at all.
    """

    def __init__(
        self,
        data_set: DataSet,
        proof: Proof,
        pair_parameters: TestParameters,
        is_sum_impossible: bool,
    ) -> None:
        self._data_set, self._is_sum_impossible = data_set, is_sum_impossible
        self._proofs: dict[Pair, PairProof] = {}
        if proof:
            if len(proof) != len(data_set.pair_data):
                raise BadMessage(_WRONG_LENGTH)
            self._proofs = dict(zip(data_set.pair_data, proof, strict=True))
        self.apparatuses = {
            pair: Apparatus(data_set.pair_data[pair], pair_parameters, pair_proof.fit)
            for pair, pair_proof in self._proofs.items()
        }

    @property
    def misfits(self) -> list[Apparatus]:
        """The pairs whose counts no quantum state explains with the devices as declared."""
        return [apparatus for apparatus in self.apparatuses.values() if apparatus.broken]

    @property
    def broken(self) -> bool:
        """Whether no quantum state explains all counts with the devices as declared."""
        return bool(self.misfits) or self._is_sum_impossible

    def widened(self, parameters: TestParameters) -> TestParameters:
        """Return these parameters with the wider limits that a broken apparatus is judged by."""
        judged = [apparatus.judged for apparatus in self.misfits]
        wider = {
            "tolerance_deg": max([parameters.tolerance_deg, *(a.tolerance_deg for a in judged)]),
            "detector_ratio": min([parameters.detector_ratio, *(a.detector_ratio for a in judged)]),
        }
        return parameters.model_copy(update=wider)

    def pair_proofs(self) -> dict[Pair, PairProof]:
        """Return the proof of each pair of parties. Raise BadMessage if there is none."""
        if self._data_set.pair_data and not self._proofs:
            raise BadMessage(_WRONG_LENGTH)
        return self._proofs


def require_fit(proof: PairProof) -> None:
    """Raise BadMessage unless a pair's proof holds a quantum state that fits its counts."""
    if proof.fit is None:
        raise BadMessage("its proof does not show that any quantum state fits the counts")
