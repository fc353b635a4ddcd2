"""Checks the bounds on a state's figures, and gives each figure with its interval."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.data_set import DataSet
from framefree_shared.evidence.findings import Findings
from framefree_shared.evidence.guards import Apparatus
from framefree_shared.evidence.link.fit import fit_blocks, fit_projections
from framefree_shared.evidence.link.norms import ONE_FORM_SIGMAS, Interval, norm_interval
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.state import measures
from framefree_shared.evidence.state.fixed_counts import confidence_data
from framefree_shared.evidence.state.likeliest import is_determined, likeliest_state
from framefree_shared.evidence.state.targets import ket_of
from framefree_shared.evidence.witness.certificate import Allowed, StateProof, tolerance_deg_of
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
        own.allowed
        for own in proof.bounds
        if own.allowed.covers(apparatus.judged)
        and own.allowed.mirrored == apparatus.mirrored
        and data.log_forecast - data.upper_bound(own) >= parameters.log_threshold
    ]
    state = likeliest_state(data, apparatus.mirrored)
    overlaps = [own.overlap for own in excluded if own.overlap]
    lows = (
        own.fidelity
        for own in overlaps
        if not own.is_above and measures.is_maximally_entangled(ket_of(own.ket))
    )
    low, high = (
        max([0.25, *lows]),
        _highest_fidelity(data_set, apparatus.judged, apparatus.mirrored),
    )
    # A bound beyond separable states would be a second verdict, with a second chance to be false.
    low = low if is_entangled else min(low, 0.5)
    fidelity = _ordered(low, measures.fidelity(state, measures.nearest_ket(state)), high)
    negativity = max((own.negativity for own in excluded if not own.overlap), default=0.0)
    least, most = (
        max(2 * negativity, 2 * low - 1) * is_entangled,
        min(fidelity.high, 4 * fidelity.high - 1),
    )
    figures: dict[str, Any] = {
        "fidelity": fidelity._asdict(),
        "concurrence": _ordered(least, measures.concurrence(state), most)._asdict(),
        "density_matrix": _matrix(state) if is_determined(data) else None,
    }
    if target := parameters.target:
        ends = [(own.is_above, own.fidelity) for own in overlaps if own.ket == target]
        low = max((value for is_above, value in ends if not is_above), default=0.0)
        separable = np.linalg.norm(ket_of(target).reshape(2, 2), 2) ** 2
        low = low if is_entangled else min(low, float(separable))
        high = min((value for is_above, value in ends if is_above), default=1.0)
        figures["target_fidelity"] = _ordered(
            low, measures.fidelity(state, ket_of(target)), high
        )._asdict()
    return figures


def _ordered(low: float, best: float, high: float) -> Interval:
    """Return the interval, widened to hold a best estimate that assumes ideal devices."""
    return Interval(min(low, best), best, min(max(high, best), 1.0))


def _matrix(state: Reals) -> dict[str, list[list[float]]]:
    matrix = matrix_of(state)
    return {"real": matrix.real.tolist(), "imag": matrix.imag.tolist()}


def _highest_fidelity(data_set: DataSet, judged: Allowed, mirrored: bool) -> float:
    """Return an upper bound on the fidelity with any maximally entangled state.

    The largest of many fidelities is not concave, so this comes from the normal approximation.
    """
    wider = {"tolerance_deg": max(tolerance_deg_of(judged), data_set.parameters.tolerance_deg)}
    parameters: TestParameters = data_set.parameters.model_copy(update=wider)
    try:
        with np.errstate(invalid="raise", divide="raise", over="raise"):
            if data_set.projections:
                fit = fit_projections(data_set.projections, parameters)
            else:
                fit = fit_blocks(data_set.blocks, parameters)
            if fit is None or not fit.known.all():
                return 1.0
            signs, sigmas = _MIRROR if mirrored else 1, -NormalDist().inv_cdf(parameters.alpha / 2)
            span = norm_interval(
                fit,
                range(9),
                lambda own: signs * measures.nearest_correlations(signs * own),
                (),
                sigmas,
            )
    except (np.linalg.LinAlgError, FloatingPointError):
        return 1.0
    return (1 + span.high) / 4


def measured_chsh(blocks: Sequence[Block]) -> dict[str, float] | None:
    """Return S with its 95% interval from counting noise, if the blocks are those of a CHSH run."""
    axes: tuple[list[Axis], list[Axis]] = ([], [])
    tallies = np.zeros((2, 2, 2))
    for block in (own for own in blocks if own.pairs and not own.filtered):
        places, is_flipped = [], False
        for known, axis in zip(axes, block.axes, strict=True):
            ends = [(same_axis(own, axis), same_axis(own, opposite(axis))) for own in known]
            places.append(next((n for n, own in enumerate(ends) if any(own)), len(known)))
            if places[-1] == 2:
                return None
            is_flipped ^= places[-1] < len(known) and ends[places[-1]][1]
            known += [axis] * (places[-1] == len(known))
        tallies[tuple(places)] += block.tally[::-1] if is_flipped else block.tally
    even, odd = tallies.reshape(4, 2).T
    if not (even + odd).all():
        return None
    # Which of the four gets the minus sign is a matter of naming the axes.
    correlations, cautious = (even - odd) / (even + odd), (even - odd) / (even + odd + 4)
    best = float(np.abs(correlations.sum() - 2 * correlations).max())
    reach = ONE_FORM_SIGMAS * math.sqrt(np.sum((1 - cautious**2) / (even + odd)))
    return Interval(max(best - reach, 0.0), best, min(best + reach, 4.0))._asdict()
