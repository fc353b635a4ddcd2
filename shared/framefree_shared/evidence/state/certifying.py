"""Proves the bounds on a state's figures. Each excludes all states beyond it."""

import math
from collections.abc import Callable

import numpy as np

from framefree_shared.evidence.guards import Apparatus
from framefree_shared.evidence.state import estimates
from framefree_shared.evidence.state.bounds import confidence_data, for_fixed_counts
from framefree_shared.evidence.state.targets import Target, ket_of, target_of
from framefree_shared.evidence.witness.certificate import (
    Allowed,
    Certificate,
    Overlap,
    StateFit,
    StateProof,
)
from framefree_shared.evidence.witness.prover import Prover
from framefree_shared.evidence.witness.solver import Optimum

_MOST_SOLVES = 8
_PRECISION, _FIRST_GAP, _SMALLEST = 0.015, 0.05, 1e-4
# A search over unknown ratios finds only a local best, so a bound may have to stand further off.
_RETREATS = (1.01, 1.1, 1.4, 2.5)


def state_proof(prover: Prover, fit: StateFit | None) -> StateProof:
    """Return the certificates for the fidelity, the concurrence and any target's fidelity."""
    fit = fit or prover.first_fit()
    apparatus = Apparatus(prover.data, prover.parameters, fit)
    data, parameters = prover.data, prover.parameters
    fixed = for_fixed_counts(data, parameters)
    if fixed is not data and confidence_data(data, parameters, fit) is data:
        closer = Prover(fixed, parameters).fit(fit.allowed, np.frombuffer(fit.log_ratios))
        fit = closer if closer and closer.allowed.mirrored == apparatus.mirrored else fit
    prover = Prover(confidence_data(data, parameters, fit), parameters)
    devices = apparatus.judged.model_copy(update={"mirrored": apparatus.mirrored})
    state = estimates.likeliest_state(prover.data, apparatus.mirrored)

    def overlap(target: Target, is_above: bool, least: float = 0.0) -> Certificate | None:
        best, sign = estimates.fidelity(state, ket_of(target)), 1 if is_above else -1

        def beyond(gap: float) -> Allowed:
            states = Overlap(ket=target, fidelity=best + sign * gap, is_above=is_above)
            return devices.model_copy(update={"overlap": states})

        return _nearest_excluded(prover, beyond, 1 - best if is_above else best - least)

    best = estimates.negativity(state)
    bounds = [
        overlap(target_of(estimates.nearest_ket(state)), is_above=False, least=0.25),
        _nearest_excluded(
            prover, lambda gap: devices.model_copy(update={"negativity": best - gap}), best
        ),
    ]
    if target := prover.parameters.target:
        bounds += [overlap(target, is_above) for is_above in (False, True)]
    return StateProof(fit=fit, bounds=tuple(filter(None, bounds)))


def _nearest_excluded(
    prover: Prover, beyond: Callable[[float], Allowed], widest: float
) -> Certificate | None:
    """Return the certificate for nearly the smallest gap beyond which all states are excluded."""
    if (widest := widest - _SMALLEST) <= 0:
        return None
    saturated = prover.data.saturated()
    goal = math.sqrt(prover.needed_misfit)
    best: Optimum | None = None
    low, high, gap, last = 0.0, math.inf, min(_FIRST_GAP, widest), (0.0, 0.0)
    for _ in range(_MOST_SOLVES):
        optimum = prover.likeliest(beyond(gap), best.log_ratios if best else None)
        if prover.excludes(optimum):
            best, high = optimum, gap
        else:
            low = gap
        # The misfit grows about as a square, so its root is nearly linear in the gap.
        root = math.sqrt(max(saturated - optimum.log_likelihood, 0))
        slope = (root - last[1]) / (gap - last[0])
        estimate = gap + (goal - root) / slope if slope > 0 else math.inf
        nearest = max(low, min(estimate, high)) if gap == high else low
        if low == widest or high - nearest <= _PRECISION * high < math.inf:
            break
        estimate *= 1 + _PRECISION / 2
        last = gap, root
        gap = estimate if low < estimate < high else (low + high) / 2
        gap = min(gap, widest, 4 * last[0])
    gaps = dict.fromkeys(min(share * high, widest) for share in _RETREATS)
    return prover.at_all_ratios(best, map(beyond, gaps)) if best else None
