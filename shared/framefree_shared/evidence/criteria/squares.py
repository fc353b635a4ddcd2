"""Criterion `squares`: the paper's ΣT² > 1, as a test that holds at any stopping time."""

import math
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from typing import Self

from framefree_shared.evidence.counts import Block, mean_sign, parities
from framefree_shared.evidence.criteria.base import (
    Criterion,
    Solver,
    calibration_clause,
    devices_clause,
)
from framefree_shared.evidence.data_set import DataSet
from framefree_shared.evidence.forecast import log_parity_forecast
from framefree_shared.evidence.guards import Guards, require_fit
from framefree_shared.evidence.likelihood import Likelihood
from framefree_shared.evidence.numerics import root
from framefree_shared.evidence.parameters import (
    TestParameters,
    axis_delta,
    detector_delta,
    detector_ratio_for,
    total_error_rad_for,
)
from framefree_shared.evidence.witness.certificate import Proof
from framefree_shared.quantum.frames import triads_of

# A mixture of three-party states that are each separable across some cut has ΣT² ≤ 3.
BISEPARABLE_SUM = 3.0
_DELTA_PRECISION = 1e-6
_PAPER = "W. Laskowski et al., Phys. Rev. Lett. 108, 240501 (2012)"


class Squares(Criterion):
    """The test of ΣT² > 1 on the tested blocks. Blocks that fit no one frame give no evidence."""

    name = "squares"
    title = "the sum of squares"
    method = f"a likelihood-ratio test of the sum of squared correlations [{_PAPER}]"

    @classmethod
    def applies(cls, parameters: TestParameters, parties: int) -> bool:
        # Three parties can be entangled though no two of them are, which `witness` would miss.
        helps_witness = parameters.criterion == "witness" and parties > 2
        return (parameters.criterion == cls.name or helps_witness) and not parameters.strict

    @classmethod
    def is_complete(cls, data_set: DataSet) -> bool:
        return bool(cls.as_declared(data_set, data_set.parameters).terms >= 3**data_set.parties)

    @classmethod
    def uses_proof(cls, parameters: TestParameters) -> bool:
        return parameters.criterion == cls.name and parameters.rules.sum_needs_fit

    @classmethod
    def prove(
        cls, data_set: DataSet, parameters: TestParameters, solver: Solver, proof: Proof
    ) -> Proof:
        # Only a sum that passes needs the states which show that its counts are possible.
        return solver.fits() if cls.as_declared(data_set, parameters).entangled else proof

    @classmethod
    def finish(cls, parameters: TestParameters, solver: Solver, proof: Proof) -> Proof:
        return proof or solver.fits()

    @classmethod
    def check(cls, data_set: DataSet, parameters: TestParameters, guards: Guards) -> list[Self]:
        test = cls.as_declared(data_set, parameters)
        if parameters.criterion != cls.name:
            # The sum rests on the same tolerance that a broken apparatus has just disproved.
            return [] if guards.broken else [test]
        if cls.uses_proof(parameters) and (test.entangled or guards.apparatuses):
            for proof in guards.pair_proofs().values():
                require_fit(proof)
        if guards.misfits:
            test = cls(data_set.blocks, data_set.parties, guards.widened(parameters))
        return [test]

    @classmethod
    @lru_cache(maxsize=1)  # the proof, the guards and the check each ask for it in turn
    def as_declared(cls, data_set: DataSet, parameters: TestParameters) -> Self:
        """Return the test of a data set with the devices as declared, before any guard."""
        return cls(data_set.blocks, data_set.parties, parameters)

    def __init__(self, blocks: Sequence[Block], parties: int, parameters: TestParameters) -> None:
        self.parties = parties
        self.parameters = parameters
        tested = [block for block in blocks if block.tested and block.pairs > 0]
        triads = triads_of([block.axes for block in tested])
        self.mixes_frames = bool(tested) and triads is None

        merged: dict[tuple[int, ...], list[Block]] = {}
        if triads:
            for block in tested:
                # A second visit to a setting adds counts, not a term.
                key = tuple(t.index(axis) for t, axis in zip(triads, block.axes, strict=True))
                merged.setdefault(key, []).append(block)
        self._seen = [_total([block.tally for block in visits]) for visits in merged.values()]
        self._tallies = list(map(_charged, self._seen, merged.values()))
        self.terms = len(merged)
        self.blocks = [block for visits in merged.values() for block in visits]  # those in the sum

        # Axes that miss a right angle by a rounding are charged as one more axis error.
        self._skew_rad = sum(triad.skew_rad for triad in triads or [])
        tolerance_rad = parties * math.radians(parameters.tolerance_deg)
        self._axis_delta = axis_delta(tolerance_rad + self._skew_rad)
        self._detector_delta = detector_delta(parameters.detector_ratio, parties)
        self._likelihood = Likelihood(self._tallies, 2 * (self._axis_delta + self._detector_delta))
        self._log_forecast = log_parity_forecast(self._tallies, parties)
        if parameters.rules.charges_forecast_for_doubles:
            strongest = list(map(_credited, self._seen, merged.values()))
            if strongest != self._tallies:
                self._log_forecast = _cautious_forecast(self._tallies, strongest, parties)

    @property
    def raw_sum(self) -> float | None:
        """The observed ΣT² as the paper takes it, with no allowance for errors; None if no data."""
        return sum(mean_sign(*tally) ** 2 for tally in self._seen) if self._seen else None

    @cached_property
    def is_impossible(self) -> bool:
        """Whether the sum is shown to be above that of any state of three or more parties.

        Two parties need no such test, since their proof holds a state that fits all counts.
        """
        most = 2 ** (self.parties - 1) + (1 if self.parties % 2 == 0 else 0)
        is_suspect = (
            self.parties > 2
            and self.parameters.rules.rejects_impossible_sum
            and (self.raw_sum or 0) > most
        )
        return is_suspect and (self.sum_low or 0) > most

    @cached_property
    def log_evidence(self) -> float:
        if self.is_impossible:
            return self._log_forecast - self._likelihood.unconstrained()
        return self._log_forecast - self._likelihood.separable_bound()

    def reason(self, shortfall: str | None, passing_tolerance_deg: float | None) -> str:
        if self.mixes_frames:
            cure = "use `criterion='witness'`, or " if self.parties == 2 else ""
            return (
                "The axes of one party are not at right angles to each other, so their squared "
                f"correlations cannot be added: {cure}measure along one set of x, y and z a party."
            )
        if self.raw_sum is None:
            return f"No correlation could be tested: {shortfall or 'the data hold no pairs'}."
        said = f"The squared correlations add up to {self.raw_sum:.3f}"
        if self.raw_sum > 1:
            return (
                f"{said}, but a product state can reach that {self._excuse(passing_tolerance_deg)}."
            )
        if shortfall:
            return f"{said}, not above 1, but {shortfall}."
        is_alone = self.parameters.criterion == self.name
        cure = "try `criterion='witness'`" if is_alone else "check the source and background"
        if self.terms < 3**self.parties:
            return (
                f"{said} over {self.terms} of {3**self.parties} settings: measure more, or {cure}."
            )
        return (
            f"{said} over all {self.terms} settings, not above 1: the light is either not "
            f"entangled or too noisy for this test, so {cure}."
        )

    def _excuse(self, passing_tolerance_deg: float | None) -> str:
        """Return how a product state could give a sum above 1, with the cure."""
        if (factor := self.pairs_factor) is None:
            cure = "the light may not be entangled; if it is, calibrate better and take more pairs"
            if passing_tolerance_deg is not None:
                cure = calibration_clause(passing_tolerance_deg)
            return f"with {devices_clause(self.parameters)}: {cure}"
        times = math.ceil(1.2 * factor) if factor < 1000 else "over 1000"
        return (
            f"by counting noise: if the excess is real, {times} times as many pairs a setting "
            "should show it"
        )

    @property
    def observation(self) -> str:
        return f"the squared correlations add up to {self.raw_sum:.3f}"

    @property
    def shows_genuine(self) -> bool:
        return self.parties == 3 and self.entangled and (self.sum_low or 0) > BISEPARABLE_SUM

    @cached_property
    def sum_low(self) -> float | None:
        """A lower bound on the state's own ΣT², which fails with probability at most alpha."""
        level = self._log_forecast - self.parameters.log_threshold
        return self._likelihood.excluded_sum(level) if self._tallies else None

    @property
    def max_tolerance_deg(self) -> float | None:
        spare = self._max_delta - self._detector_delta
        total_rad = total_error_rad_for(spare) - self._skew_rad if spare >= 0 else -1.0
        if self.entangled:  # the search stops just short, which must not contradict the verdict
            return max(math.degrees(total_rad / self.parties), self.parameters.tolerance_deg)
        return math.degrees(total_rad / self.parties) if total_rad >= 0 else None

    @property
    def min_detector_ratio(self) -> float:
        return detector_ratio_for(max(self._max_delta - self._axis_delta, 0.0), self.parties)

    @property
    def pairs_factor(self) -> float | None:
        """How many times more pairs would decide if the correlations stayed as seen."""
        best = self._likelihood.unconstrained()
        gain = self.log_evidence + best - self._log_forecast
        if self._likelihood.least_sum() <= 1 or gain <= 0:
            return None
        return (self.parameters.log_threshold + best - self._log_forecast) / gain

    @cached_property
    def _max_delta(self) -> float:
        """The largest delta at which the evidence passes; negative if none does."""
        best = self._likelihood.unconstrained()
        needed = math.sqrt(max(best - self._log_forecast, 0.0) + self.parameters.log_threshold)

        @cache
        def margin(delta: float) -> float:
            # The misfit grows about as a square, so its root is found in fewer steps.
            misfit = best - Likelihood(self._tallies, 2 * delta).separable_bound()
            return math.sqrt(max(misfit, 0.0)) - needed

        if self.is_impossible or margin(0.0) < 0:
            return -1.0
        # With this delta the devices explain all that the sum has above 1, so no misfit is left.
        enough = (math.hypot(*(mean_sign(*tally) for tally in self._tallies)) - 1) / 2
        return max(0.0, root(margin, 0, min(enough, 0.5), _DELTA_PRECISION) - 2 * _DELTA_PRECISION)


def _total(tallies: Sequence[tuple[float, float]]) -> tuple[float, float]:
    return sum(even for even, _ in tallies), sum(odd for _, odd in tallies)


def _doubles(visits: Sequence[Block]) -> tuple[float, float]:
    """Return how many of a setting's even and odd pairs had a double click."""
    return _total([parities(block.balanced_doubles) for block in visits if block.doubles])


def _charged(tally: tuple[float, float], visits: Sequence[Block]) -> tuple[float, float]:
    """Return a setting's tally with every double click counted against its correlation."""
    even, odd = tally
    moved = min(_doubles(visits)[int(even < odd)], abs(even - odd) / 2) * (1 if even >= odd else -1)
    return even - moved, odd + moved


def _credited(tally: tuple[float, float], visits: Sequence[Block]) -> tuple[float, float]:
    """Return a setting's tally with every double click counted for its correlation."""
    (even, odd), (even_doubles, odd_doubles) = tally, _doubles(visits)
    ends = (even + odd_doubles, odd - odd_doubles), (even - even_doubles, odd + even_doubles)
    return max(ends, key=lambda end: abs(end[0] - end[1]))


def _cautious_forecast(
    weakest: Sequence[tuple[float, float]], strongest: Sequence[tuple[float, float]], parties: int
) -> float:
    """Return a log forecast for the weakest tallies that no parities of the double clicks undercut.

    The evidence is the forecast over the best likelihood of all, times that over the best separable
    one. The first factor falls as a correlation grows, and the second rises. Taking each at its
    worse end keeps the evidence below that of the true tallies, for which the promise holds.
    """
    best_weakest, best_strongest = (Likelihood(t, 0).unconstrained() for t in (weakest, strongest))
    return log_parity_forecast(strongest, parties) - best_strongest + best_weakest
