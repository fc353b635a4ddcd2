"""What the solver hands over, and records keep. None of it is believed before it is checked."""

import math
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.devices import DeviceErrors
from framefree_shared.evidence.parameters import (
    TestParameters,
    axis_delta,
    detector_delta,
    total_error_rad_for,
)
from framefree_shared.evidence.state.targets import Target, ket_of
from framefree_shared.models import Model, unless_unused
from framefree_shared.options import DetectorRatio
from framefree_shared.quantum.pauli import Reals, coordinates_of

_LARGEST = 1e30  # so that no product in a check can overflow


class Overlap(Model):
    """The states whose fidelity with one pure state is below a value, or above it."""

    ket: Target
    fidelity: Annotated[float, Field(ge=0, le=1)]
    is_above: bool = False

    @property
    def row(self) -> Reals:
        """The row whose product with a state's coordinates is positive for just these states."""
        ket = ket_of(self.ket)
        excess = coordinates_of(np.outer(ket, ket.conj())) / 4 - self.fidelity * np.eye(16)[0]
        return np.asarray(excess if self.is_above else -excess)


class Allowed(Model):
    """The set of sources and device errors that a certificate or a fit is about."""

    axis_delta: Annotated[float, Field(ge=0, le=10)]
    detector_ratio: DetectorRatio
    negativity: Annotated[float, Field(ge=0, le=0.5)] = 0.0  # 0: separable; ½: every state
    mirrored: bool = False  # whether the second party's frame is left-handed
    overlap: Overlap | None = unless_unused(None)  # if given, it takes the negativity's place

    @property
    def tolerance_deg(self) -> float:
        """The error of each of two parties' axes that this set allows."""
        return math.degrees(total_error_rad_for(min(self.axis_delta, 1.0))) / 2

    def doubled(self, parties: int) -> "Allowed":
        """Return the set with twice this one's whole delta, by which a misfit is judged."""
        delta = 2 * self.axis_delta + detector_delta(self.detector_ratio, parties)
        return Allowed(axis_delta=delta, detector_ratio=self.detector_ratio)

    def covers(self, other: "Allowed") -> bool:
        """Return whether this set allows device errors at least as large as the other does."""
        # Another machine's sine may differ in its last digit.
        as_wide = self.axis_delta >= other.axis_delta * (1 - 1e-12)
        return as_wide and self.detector_ratio <= other.detector_ratio


class Certificate(Model):
    """The proof of an upper bound on the likelihood of all that is allowed.

    It holds one witness or, if the detector ratios are unknown, several in a row. Their range is
    then cut into boxes, and each box names the witness that serves it.
    """

    allowed: Allowed
    weights: bytes  # one for each outcome
    root: bytes  # a complex 4×4 matrix R. The dual matrix is RR†, and so cannot be negative
    anchor: bytes = b""  # a state, at whose probabilities the devices' errors are linearised
    expected: bytes = b""  # with unknown ratios: the detected chances at which it is tight
    cuts: bytes = b""  # for each halving, the number of the box and that of the ratio
    choices: bytes = b""  # for each box, the number of its witness


class StateFit(Model):
    """One quantum state that explains the counts, and so bounds the best likelihood from below."""

    allowed: Allowed
    state: bytes  # its Pauli coordinates
    chances: bytes  # of each outcome, as the imperfect devices give them, before unknown ratios
    log_ratios: bytes = b""  # the unknown detector ratios, if there are any


class StateProof(Model):
    """The bounds on two parties' fidelity and concurrence, with a state that fits their counts."""

    fit: StateFit
    bounds: Annotated[tuple[Certificate, ...], Field(max_length=4)]


class MixtureProof(Model):
    """The proof that three parties' counts exclude every mixture of biseparable states."""

    weights: bytes  # one for each outcome
    prices: bytes  # two for each block, which bound what the devices can add
    roots: bytes  # for each cut, a root of its dual matrix
    state: bytes  # one that fits the counts
    chances: bytes  # of each outcome, as the imperfect devices give them for that state


class PairProof(Model):
    """All that the leader proves about one pair of parties."""

    separable: Certificate | None = None  # decides the verdict under `witness`
    fit: StateFit | None = None  # needed wherever the counts exclude all separable states
    further: Annotated[tuple[Certificate, ...], Field(max_length=3)] = ()  # for the margins
    # The first pair's proof also holds any figures about all parties.
    state: StateProof | None = unless_unused(None)
    mixtures: MixtureProof | None = unless_unused(None)


Proof = tuple[PairProof, ...]  # one for each pair of parties, in order


def declared(parameters: TestParameters) -> Allowed:
    """Return the separable sources, with the device errors that the test parameters allow."""
    delta = axis_delta(2 * math.radians(parameters.tolerance_deg))
    return Allowed(axis_delta=delta, detector_ratio=parameters.detector_ratio)


def declared_errors(parameters: TestParameters) -> DeviceErrors:
    """Return what the declared devices of two parties can do to a block."""
    return DeviceErrors(declared(parameters).axis_delta, parameters.detector_ratio**2)


def packed(values: ArrayLike) -> bytes:
    """Return the values as little-endian float64 bytes."""
    return np.asarray(values, dtype="<f8").tobytes()


def unpacked(data: bytes, *shape: int) -> Reals:
    """Return the array that `packed` wrote. Raise BadMessage for a wrong size or a huge value."""
    if len(data) != 8 * math.prod(shape):
        raise BadMessage("an array in it has the wrong size")
    values = np.frombuffer(data, dtype="<f8").reshape(shape)
    if not (np.abs(values) < _LARGEST).all():
        raise BadMessage("an array in it holds a number that is not finite")
    return values
