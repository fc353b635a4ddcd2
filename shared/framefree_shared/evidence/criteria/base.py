"""What every criterion offers, with the defaults of one that needs no proof."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol, Self

from framefree_shared.evidence.data_set import DataSet, Pair
from framefree_shared.evidence.guards import Guards
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.witness.certificate import Proof


class Conditions(NamedTuple):
    """What a run or a table can offer a criterion."""

    parties: int
    is_live: bool = False
    has_one_detector: bool = False  # at some party
    stops_at_verdict: bool = False


class Solver(Protocol):
    """What a criterion may ask of the solver, which it must not import: Bob imports criteria."""

    data_set: DataSet

    def fits(self) -> Proof:
        """Return, for each pair of parties, a quantum state that fits its counts."""

    def certificates(self, is_thorough: bool) -> Proof:
        """Return, for each pair of parties, a bound on the likelihood of separable states."""

    def with_margins(self, proof: Proof) -> Proof:
        """Return these certificates with further ones, for the negativity and the devices."""


class Criterion(ABC):
    """A test that a separable source passes with probability at most `parameters.alpha`.

    The class says when it applies, what it needs and how it is proved. An instance is one checked
    test. The `parameters` that it is given already hold its share of alpha.
    """

    name: ClassVar[str]  # as in a result's `decided_by`
    title: ClassVar[str]  # completes "Decided by …"
    method: ClassVar[str]  # completes "Entanglement was tested by …" in a paper
    excluded_source: ClassVar[str] = "a separable source"
    weight: ClassVar[float] = 1.0  # for its share of alpha, beside other criteria
    allows_unknown_ratios: ClassVar[bool] = False  # of the detectors
    takes_loose_rows: ClassVar[bool] = False  # those of a table's incomplete settings
    # Whether it gains from blocks along any axes, and from their forecasts.
    uses_forecasts: ClassVar[bool] = False

    parameters: TestParameters
    pair: Pair | None = None  # if it tests just one pair of the parties

    @classmethod
    def applies(cls, parameters: TestParameters, parties: int) -> bool:
        """Return whether it takes part in the verdict. That sets alpha, so it sees no counts."""
        return parameters.criterion == cls.name and not parameters.strict

    @classmethod
    def unmet_need(cls, parameters: TestParameters, conditions: Conditions) -> str | None:
        """Return why it cannot be used under these conditions, with the cure, or None."""
        return None

    @classmethod
    def is_complete(cls, data_set: DataSet) -> bool:
        """Return whether it has all the settings that it can use."""
        return False

    @classmethod
    def uses_proof(cls, parameters: TestParameters) -> bool:
        """Return whether it needs the solver's help. Only then are the next two methods called."""
        return False

    @classmethod
    def prove(
        cls, data_set: DataSet, parameters: TestParameters, solver: Solver, proof: Proof
    ) -> Proof:
        """Return the proof so far with what this test needs for its verdict, after each block."""
        return proof

    @classmethod
    def finish(cls, parameters: TestParameters, solver: Solver, proof: Proof) -> Proof:
        """Return the proof with whatever is worth solving only once, at the end."""
        return proof

    @classmethod
    @abstractmethod
    def check(cls, data_set: DataSet, parameters: TestParameters, guards: Guards) -> Sequence[Self]:
        """Return its tests of a data set, without the solver. A bad proof raises BadMessage."""

    @property
    @abstractmethod
    def log_evidence(self) -> float:
        """The logarithm of an e-value, which must hold whenever the run is stopped."""

    @abstractmethod
    def reason(self, shortfall: str | None, passing_tolerance_deg: float | None) -> str:
        """Return the sentence that says why the test has not passed, and what to do.

        `shortfall` says why the data stop short, if that is known. `passing_tolerance_deg` is a
        smaller tolerance at which some test would pass, if there is one.
        """

    @property
    def observation(self) -> str | None:
        """A clause on what a test that has passed has seen, for the verdict's reason."""
        return None

    @property
    def log_margin(self) -> float:
        """How far the log evidence lies above what the test needs."""
        return self.log_evidence - self.parameters.log_threshold

    @property
    def entangled(self) -> bool:
        return self.log_margin >= 0

    @property
    def shows_genuine(self) -> bool:
        """Whether it also excludes all mixtures of three parties that separate across some cut."""
        return False

    @property
    def negativity_low(self) -> float | None:
        """A lower bound on the negativity, if the test gives one."""
        return None

    @property
    def max_tolerance_deg(self) -> float | None:
        """The largest tolerance at which the test is known to pass, if there is one."""
        return self.parameters.tolerance_deg if self.entangled else None

    @property
    def min_detector_ratio(self) -> float:
        """The worst detector mismatch that a test which has passed is known to survive."""
        return self.parameters.detector_ratio


def devices_clause(parameters: TestParameters) -> str:
    """Return the device errors that a test has allowed for, such as "axis errors of 1°"."""
    axes = f"axis errors of {parameters.tolerance_deg:g}°"
    if parameters.detectors:
        return f"{axes} and unknown detector ratios"
    if parameters.detector_ratio < 1:
        return f"{axes} and a detector ratio of {parameters.detector_ratio:g}"
    return axes


def calibration_clause(passing_tolerance_deg: float) -> str:
    """Return the advice to calibrate the axes to this tolerance."""
    needed_deg = math.floor(passing_tolerance_deg * 1000) / 1000
    return f"they would show entanglement with axes calibrated to {needed_deg:g}° or better"
