"""Criterion `squares`: the paper's ΣT² > 1, as a test that holds at any stopping time."""

import math
from collections.abc import Sequence
from functools import cache, cached_property

from framefree_shared.evidence.counts import Block, mean_sign, parities
from framefree_shared.evidence.forecast import log_parity_forecast
from framefree_shared.evidence.likelihood import Likelihood
from framefree_shared.evidence.numerics import root
from framefree_shared.evidence.parameters import (
    TestParameters,
    axis_delta,
    detector_delta,
    detector_ratio_for,
    total_error_rad_for,
)
from framefree_shared.quantum.frames import triads_of

_DELTA_PRECISION = 1e-6


class Squares:
    """The test of ΣT² > 1 on the tested blocks. Blocks that fit no one frame give no evidence."""

    def __init__(self, blocks: Sequence[Block], parties: int, parameters: TestParameters) -> None:
        self.parties = parties
        self.parameters = parameters
        tested = [block for block in blocks if block.tested and block.pairs > 0]
        triads = triads_of([block.axes for block in tested])
        self.mixes_frames = bool(tested) and triads is None

        merged: dict[tuple[int, ...], list[Block]] = {}
        for block in tested if triads else []:
            # A second visit to a setting adds counts, not a term.
            key = tuple(t.index(axis) for t, axis in zip(triads or [], block.axes, strict=True))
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

    @property
    def raw_sum(self) -> float | None:
        """The observed ΣT² as the paper takes it, with no allowance for errors; None if no data."""
        return sum(mean_sign(*tally) ** 2 for tally in self._seen) if self._seen else None

    @cached_property
    def is_impossible(self) -> bool:
        """Whether the sum is shown to be above that of any state of three or more parties.

        Two parties need no such test, since their proof holds a state that fits all counts.
        """
        most = 2 ** (self.parties - 1) + (self.parties % 2 == 0)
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

    @property
    def entangled(self) -> bool:
        return self.log_evidence >= self.parameters.log_threshold

    @cached_property
    def sum_low(self) -> float | None:
        """A lower bound on the state's own ΣT², which fails with probability at most alpha."""
        level = self._log_forecast - self.parameters.log_threshold
        return self._likelihood.excluded_sum(level) if self._tallies else None

    @property
    def max_tolerance_deg(self) -> float | None:
        """The largest tolerance at which these counts show entanglement, if there is one."""
        spare = self._max_delta - self._detector_delta
        total_rad = total_error_rad_for(spare) - self._skew_rad if spare >= 0 else -1.0
        if self.entangled:  # the search stops just short, which must not contradict the verdict
            return max(math.degrees(total_rad / self.parties), self.parameters.tolerance_deg)
        return math.degrees(total_rad / self.parties) if total_rad >= 0 else None

    @property
    def min_detector_ratio(self) -> float:
        """The worst detector mismatch that an `entangled` survives at its tolerance."""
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


def _charged(tally: tuple[float, float], visits: Sequence[Block]) -> tuple[float, float]:
    """Return a setting's tally with every double click counted against its correlation."""
    even, odd = tally
    doubles = _total([parities(block.balanced_doubles) for block in visits if block.doubles])
    moved = min(doubles[int(even < odd)], abs(even - odd) / 2) * (1 if even >= odd else -1)
    return even - moved, odd + moved
