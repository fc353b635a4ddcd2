"""Checks the bounds on a state's figures, and gives each figure with its interval."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np

from framefree_shared.evidence.counts import Block, usable
from framefree_shared.evidence.criteria.determinant import Determinant
from framefree_shared.evidence.data_set import DataSet
from framefree_shared.evidence.findings import Findings
from framefree_shared.evidence.fixed_axes import fidelity_for, fixed_axes_of
from framefree_shared.evidence.guards import Apparatus
from framefree_shared.evidence.link.fit import fit_counts
from framefree_shared.evidence.link.norms import ONE_FORM_SIGMAS, Interval, norm_interval
from framefree_shared.evidence.numerics import root
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.state import estimates
from framefree_shared.evidence.state.targets import ket_of
from framefree_shared.evidence.witness.certificate import Allowed, StateFit, StateProof
from framefree_shared.evidence.witness.data import PairData, ProjectionData
from framefree_shared.quantum.axes import Axis, opposite, same_axis
from framefree_shared.quantum.pauli import Reals, matrix_of

_MIRROR = np.tile([1.0, -1.0, 1.0], 3)


def state_figures(findings: Findings, proof: StateProof) -> dict[str, Any]:
    """Return the fields of a result that are about the state. A bad proof raises BadMessage."""
    data_set, is_entangled = findings.data_set, findings.entangled
    data, parameters = data_set.pair_data[0, 1], findings.pair_parameters
    apparatus = Apparatus(data, parameters, proof.fit)
    data = confidence_data(data, parameters, proof.fit)
    excluded = [
        bound.allowed
        for bound in proof.bounds
        if bound.allowed.covers(apparatus.judged)
        and bound.allowed.mirrored == apparatus.mirrored
        and data.log_evidence(bound) >= parameters.log_threshold
    ]
    state = estimates.likeliest_state(data, apparatus.mirrored)
    overlaps = [allowed.overlap for allowed in excluded if allowed.overlap]
    lows = (
        overlap.fidelity
        for overlap in overlaps
        if not overlap.is_above and estimates.is_maximally_entangled(ket_of(overlap.ket))
    )
    fixed_low, fixed_best = _fidelity_with_fixed_axes(findings, data, apparatus)
    low = max([0.25, fixed_low, *lows])
    negativity = max(
        (allowed.negativity for allowed in excluded if not allowed.overlap), default=0.0
    )
    least = max(2 * negativity, 2 * low - 1)
    # A bound beyond separable states would be a second verdict, with a second chance to be false.
    if not is_entangled:
        low, least = min(low, 0.5), 0.0
    high = _highest_fidelity(data_set, apparatus.judged, apparatus.mirrored)
    best = max(estimates.fidelity(state, estimates.nearest_ket(state)), fixed_best)
    fidelity = _ordered(low, best, high)
    concurrence = max(estimates.concurrence(state), 2 * fixed_best - 1)
    most = min(fidelity.high, 4 * fidelity.high - 1)
    matrix = matrix_of(state)
    parts = {"real": matrix.real.tolist(), "imag": matrix.imag.tolist()}
    figures: dict[str, Any] = {
        "fidelity": fidelity._asdict(),
        "concurrence": _ordered(least, concurrence, most)._asdict(),
        "density_matrix": parts if estimates.is_determined(data) else None,
    }
    if target := parameters.target:
        ket, ends = ket_of(target), [overlap for overlap in overlaps if overlap.ket == target]
        low = max((end.fidelity for end in ends if not end.is_above), default=0.0)
        high = min((end.fidelity for end in ends if end.is_above), default=1.0)
        if not is_entangled:
            low = min(low, float(np.linalg.norm(ket.reshape(2, 2), 2) ** 2))
        figures["target_fidelity"] = _ordered(low, estimates.fidelity(state, ket), high)._asdict()
    return figures


def _fidelity_with_fixed_axes(
    findings: Findings, data: PairData, apparatus: Apparatus
) -> tuple[float, float]:
    """Return the fidelity's lower bound and estimate from the determinant, or 0 where it has none.

    One bound ranges over the same confidence set as the other figures, and so costs no alpha. The
    test of the determinant gives another, with the share of alpha that those figures leave.
    """
    parameters = findings.pair_parameters
    axes = fixed_axes_of(findings.data_set, parameters)
    if axes is None or apparatus.broken or not axes.fits:
        return 0.0, 0.0
    misfit = data.saturated() + data.rounding - data.log_forecast + parameters.log_threshold
    lows = [fidelity_for(axes.least_determinant(misfit))]
    lows += [test.fidelity_low for test in findings.passed if isinstance(test, Determinant)]
    return max(lows), fidelity_for(axes.best_determinant)


def _ordered(low: float, best: float, high: float) -> Interval:
    """Return the interval, widened to hold a best estimate that assumes ideal devices."""
    return Interval(min(low, best), best, min(max(high, best), 1.0))


def _highest_fidelity(data_set: DataSet, judged: Allowed, mirrored: bool) -> float:
    """Return an upper bound on the fidelity with any maximally entangled state.

    The largest of many fidelities is not concave, so this comes from the normal approximation.
    """
    wider = {"tolerance_deg": max(judged.tolerance_deg, data_set.parameters.tolerance_deg)}
    parameters = data_set.parameters.model_copy(update=wider)
    try:
        with np.errstate(invalid="raise", divide="raise", over="raise"):
            fit = fit_counts(data_set.blocks, data_set.projections, parameters)
            if fit is None or not fit.known.all():
                return 1.0
            signs, sigmas = _MIRROR if mirrored else 1, -NormalDist().inv_cdf(parameters.alpha / 2)

            def best_form(values: Reals) -> Reals:
                return signs * estimates.nearest_correlations(signs * values)

            return (1 + norm_interval(fit, range(9), best_form, high_sigmas=sigmas).high) / 4
    except (np.linalg.LinAlgError, FloatingPointError):
        return 1.0


def measured_chsh(blocks: Sequence[Block]) -> dict[str, float] | None:
    """Return S with its 95% interval from counting noise, if the blocks are those of a CHSH run."""
    axes_by_party: tuple[list[Axis], list[Axis]] = ([], [])
    tallies = np.zeros((2, 2, 2))
    for block in usable(blocks):
        (a, sign_a), (b, sign_b) = map(_place_among, axes_by_party, block.axes)
        if max(a, b) > 1:
            return None
        tallies[a, b] += block.tally if sign_a == sign_b else block.tally[::-1]
    even, odd = tallies.reshape(4, 2).T
    if not (even + odd).all():
        return None
    # Which of the four gets the minus sign is a matter of naming the axes.
    correlations, cautious = (even - odd) / (even + odd), (even - odd) / (even + odd + 4)
    best = float(np.abs(correlations.sum() - 2 * correlations).max())
    reach = ONE_FORM_SIGMAS * math.sqrt(np.sum((1 - cautious**2) / (even + odd)))
    return Interval(max(best - reach, 0.0), best, min(best + reach, 4.0))._asdict()


def _place_among(known: list[Axis], axis: Axis) -> tuple[int, int]:
    """Return the number of the known axis that this one lies along, and its sign. Add a new one."""
    for number, other in enumerate(known):
        if same_axis(other, axis):
            return number, 1
        if same_axis(other, opposite(axis)):
            return number, -1
    known.append(axis)
    return len(known) - 1, 1


def for_fixed_counts(data: PairData, parameters: TestParameters) -> PairData:
    """Use Agrawal's bound in place of the forecast if it gives the smaller confidence set.

    The choice goes by the numbers of settings and pairs alone, and never by the outcomes.

    Take a multinomial of k outcomes, and its log likelihood at the true probabilities. How far that
    lies below the best of all has at most the moment-generating function of a Gamma(k − 1) variable
    (R. Agrawal, IEEE Trans. Inf. Theory 66, 6297 (2020)). Chernoff's bound then gives a limit that
    does not grow with the number of pairs, as a forecaster's cost does. It holds for a table, whose
    numbers of pairs did not depend on the outcomes.
    """
    groups, threshold = len(data.counts), parameters.log_threshold
    shape = max(groups - 1, 1) if isinstance(data, ProjectionData) else 3 * groups
    most = 2 * (shape + threshold)

    def excess(misfit: float) -> float:
        return misfit - shape * (1 + math.log(misfit / shape)) - threshold

    misfit = root(excess, shape, 2 * most, 1e-3) + 0.01
    forecasters = (
        threshold + shape / 2 + min(shape, 15) / 2 * math.log1p(data.counts.sum() / groups)
    )
    if not parameters.has_fixed_counts or misfit > forecasters:
        return data
    return replace(data, log_forecast=data.saturated() - misfit + threshold)


def confidence_data(data: PairData, parameters: TestParameters, fit: StateFit) -> PairData:
    """Return the data with the smaller confidence set, unless this fit lies outside it."""
    fixed = for_fixed_counts(data, parameters)
    return fixed if fixed.log_forecast - fixed.lower_bound(fit) < parameters.log_threshold else data
