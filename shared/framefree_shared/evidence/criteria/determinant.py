"""Criterion `determinant`: no separable state has |det T| above 1/27, whatever the fixed axes.

It runs beside `witness` if a misalignment is declared, and needs no certificate of its own.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from framefree_shared.evidence.criteria.base import Criterion, Solver
from framefree_shared.evidence.criteria.witness import Witness
from framefree_shared.evidence.data_set import DataSet, block_data
from framefree_shared.evidence.fixed_axes import (
    SEPARABLE_DETERMINANT,
    FixedAxes,
    can_use_repetition,
    fidelity_for,
    fixed_axes_of,
)
from framefree_shared.evidence.forecast import log_default, log_doubles
from framefree_shared.evidence.guards import Guards
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.witness.certificate import Proof, declared
from framefree_shared.quantum.pauli import Reals

_HALVINGS = 14
_MOST_TOLERANCE_DEG = 20.0


class Determinant(Criterion):
    """The test of the determinant of nine correlations, which fixed errors cannot raise."""

    name = "determinant"
    title = "the determinant of the correlations"
    method = "a likelihood-ratio test of the determinant of the correlation matrix"
    weight = 1 / 9  # a tenth of alpha, since most runs end before they have nine settings
    allows_unknown_ratios = True

    @classmethod
    def applies(cls, parameters: TestParameters, parties: int) -> bool:
        return Witness.applies(parameters, parties) and can_use_repetition(parameters, parties)

    @classmethod
    def uses_proof(cls, parameters: TestParameters) -> bool:
        return True

    @classmethod
    def prove(
        cls, data_set: DataSet, parameters: TestParameters, solver: Solver, proof: Proof
    ) -> Proof:
        """Add a state that fits, if this test passes and the witness has not needed one."""
        axes = fixed_axes_of(data_set, parameters)
        if axes is None or proof[0].fit or not (axes.fits and cls(axes).entangled):
            return proof
        fit = solver.fits()[0].fit
        if fit is None or not declared(parameters).covers(fit.allowed):
            return proof
        return (proof[0].model_copy(update={"fit": fit}),)

    @classmethod
    def finish(cls, parameters: TestParameters, solver: Solver, proof: Proof) -> Proof:
        # The witness may have made its proof afresh, without the fit.
        return cls.prove(solver.data_set, parameters, solver, proof)

    @classmethod
    def check(cls, data_set: DataSet, parameters: TestParameters, guards: Guards) -> list[Self]:
        axes = fixed_axes_of(data_set, parameters)
        if axes is None or guards.broken or not axes.fits:
            return []
        test = cls(axes)
        return [] if test.entangled and guards.pair_proofs()[0, 1].fit is None else [test]

    def __init__(self, axes: FixedAxes) -> None:
        self.parameters, self._axes = axes.parameters, axes
        self._regret = _regret(axes)
        self._needed_misfit = self._regret + self.parameters.log_threshold

    @cached_property
    def log_evidence(self) -> float:
        def excludes(log_misfit: float) -> bool:
            return self._axes.least_determinant(math.exp(log_misfit)) > SEPARABLE_DETERMINANT

        if not excludes(0):
            return -self._regret
        most = math.log(float(self._axes.singles.sum()))
        return math.exp(_furthest(excludes, 0, most)) - self._regret

    def reason(self, shortfall: str | None, passing_tolerance_deg: float | None) -> str:
        return "A separable state can have a determinant as large as these counts show."

    @property
    def fidelity_low(self) -> float:
        """The lower bound on the fidelity at this test's share of alpha, or 0 if it has none."""
        return fidelity_for(self._axes.least_determinant(self._needed_misfit))

    @property
    def negativity_low(self) -> float | None:
        return max(self.fidelity_low - 0.5, 0.0) if self.entangled else None

    @cached_property
    def max_tolerance_deg(self) -> float | None:
        if not self.entangled:
            return None
        whole_deg = self.parameters.tolerance_deg
        most_deg = whole_deg + _MOST_TOLERANCE_DEG
        return _furthest(lambda deg: self._passes(tolerance_deg=deg), whole_deg, most_deg)

    @cached_property
    def min_detector_ratio(self) -> float:
        ratio = self.parameters.detector_ratio
        return _furthest(lambda worse: self._passes(detector_ratio=worse), ratio, ratio / 2)

    def _passes(self, **errors: float) -> bool:
        axes = self._axes.with_devices(**errors)
        return axes.least_determinant(self._needed_misfit) > SEPARABLE_DETERMINANT


def _regret(axes: FixedAxes) -> float:
    """Return how far the forecaster's log likelihood lies below the best of any chances.

    Equal detectors need only the products of the outcomes, which are much cheaper to forecast.
    """
    data = block_data(axes.blocks, 2, (0, 1), axes.parameters)
    assert data is not None
    if axes.parameters.detectors or axes.parameters.detector_ratio < 1:
        return data.saturated() + data.rounding - data.log_forecast

    def parities(counts: Reals) -> Reals:
        even, odd = counts[:, 0] + counts[:, 3], counts[:, 1] + counts[:, 2]
        return np.column_stack([even, odd, counts[:, 4:]])

    counts = parities(data.counts)
    log_forecast = log_default(parities(axes.pooled(axes.singles).reshape(9, 4)))
    if axes.blocks[0].doubles is not None:
        log_forecast += log_doubles(counts[:, 2:].sum(axis=1), counts.sum(axis=1))
    shares = counts / counts.sum(axis=1, keepdims=True)
    return float(np.sum(counts * np.log(np.maximum(shares, 1e-300)))) + data.rounding - log_forecast


def _furthest(holds: Callable[[float], bool], start: float, end: float) -> float:
    """Return a value, nearly the furthest from `start` towards `end`, at which a claim holds.

    A fixed number of halvings gives the same value on every machine.
    """
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        start, end = (middle, end) if holds(middle) else (start, middle)
    return start
